"""The functions that users pass: a smooth part, a proximable part, or both."""

from typing import Any, NamedTuple

from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.flat import as_penalty
from torchadmm.terms.functions import as_smooth
from torchadmm.terms.smooth import Smooth


class Term(NamedTuple):
    smooth: Smooth | None
    penalty: Penalty | None

    def value(self, x: Tensor) -> float:
        smooth = 0.0 if self.smooth is None else self.smooth.value_and_gradient(x)[0]
        return smooth + (0.0 if self.penalty is None else float(self.penalty.value(x)))


def as_term(name: str, given: Any, variable: Tensor) -> Term:
    """Sort None, a smooth function, a penalty, or a pair of the two, into its parts."""
    parts = [part for part in (given if isinstance(given, tuple | list) else [given]) if part is not None]
    penalties = [as_penalty(part, variable) for part in parts if hasattr(part, "prox")]
    smooth = [as_smooth(name, p, variable, start="the starting point") for p in parts if not hasattr(p, "prox")]
    if len(penalties) > 1 or len(smooth) > 1:
        raise InputError(f"{name} may hold one smooth function and one penalty, and no more.")
    return Term(smooth[0] if smooth else None, penalties[0] if penalties else None)
