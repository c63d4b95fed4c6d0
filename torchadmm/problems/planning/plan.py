"""A plan: the rates that a fit's choices were made for. The same plan gives the same choices, on any machine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torchadmm.errors import InputError, require_choice, require_number

SLOW_LINK = 8e-3  # seconds; a shorter latency is lost in an iteration's overhead and the scheduler's noise
STEP = 4.0  # between the values that a measurement is rounded to
_RATES, _LATENCIES = (1.0, 1e20), (0.0, 1e6)  # within these, no price overflows


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Bandwidths are in bytes a second. The defaults are the reference: the CPU core that the choices were tuned on."""

    data_bandwidth: float = 16e9  # a product of the rows with a vector
    gram_flops: float = 80e9  # their Gram matrix in float32, at rows × columns² flops
    algebra_bandwidth: float = 16e9  # a product with the model's own vectors, on the algebra's device
    factor_flops: float = 25e9  # a Cholesky factorisation in float64 there, at size³/3 flops
    link_bandwidth: float = 5e8  # of a long sum's payload
    latency: float = 0.0  # seconds for a short sum

    @classmethod
    def parse(cls, rates: object) -> "Plan":
        """From a user's dictionary, or a checkpoint's. A rate that it leaves out is the reference's."""
        if not isinstance(rates, Mapping):
            raise InputError(f"plan must be None or a dictionary of rates, as `result_.plan` is; got {rates!r}.")
        for name, rate in rates.items():
            require_choice("a key of plan", name, REFERENCE)
            least, most = _LATENCIES if name == "latency" else _RATES
            require_number(f"{name} in plan", rate, at_least=least, at_most=most)
        return cls(**{name: float(rate) for name, rate in rates.items() if name != "latency" or rate > SLOW_LINK})

    def rates(self) -> dict[str, float]:
        return dict(vars(self))


REFERENCE = Plan().rates()


def rounded(name: str, measured: float) -> float:
    """So coarsely that a run repeats. Within a factor of 8, which covers CPUs and their load, it is the reference."""
    if name == "latency":
        return STEP ** round(math.log(measured, STEP)) if measured > SLOW_LINK else 0.0
    steps = round(math.log(measured / REFERENCE[name], STEP))
    return REFERENCE[name] * STEP ** (steps if abs(steps) > 1 else 0)
