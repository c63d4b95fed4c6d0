"""Ending a linear fit on time. A step and the last survey cannot be cut short, so their cost is foreseen."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.problems.linear.cost import Costs
from torchadmm.transport.communicator import Communicator

_GRACE, _SHARE = 0.3, 0.05  # a run may end late by so many seconds, or by this share of its time
_DEAR = 0.1  # modelled seconds; a cheaper step is not worth a round to ask whether there is time for it
_SLOWNESS = 0.5, 8.0  # beyond these, a pass has timed the scheduler or a first call, and not the machine
# Passes in a certified survey, which is in float64 and moves its dual point first. Many outputs' scores are not kept.
_CLOSING, _CLOSING_OF_MANY = 2.5, 5.5
_OPENING = 3  # passes before a refinement's first product


@dataclass
class Clock:
    """The cost model, in this machine's seconds. Each rank has its own, so its opinions are summed."""

    costs: Costs  # at today's rates, as all prices that it is shown must be
    comm: Communicator
    began: float
    timed: bool  # some rank has a time limit
    slowness: float = 2.0  # seconds for each modelled one
    expanded: int = 0  # coefficients whose Hessian a survey decomposes
    wary: bool = False  # the time may be up already, on all ranks' word

    def calibrate(self, seconds: float) -> None:
        """From the time of a first survey."""
        self.slowness = min(max(seconds / self._pass, _SLOWNESS[0]), _SLOWNESS[1])

    def last_start(self, deadline: float, price: float) -> float:
        """The latest time at which work of this modelled price can start, and be surveyed in time."""
        return deadline + self._grace - self.slowness * (price + self._closing)

    def affords(self, deadline: float, *prices: float) -> list[bool]:
        """Collective. Whether every rank has time for work of each price."""
        if not (self.timed and (self.wary or max(prices) >= _DEAR + self.costs.latency)):
            return [True] * len(prices)
        late = [time.monotonic() >= self.last_start(deadline, price) for price in prices]
        return (self.comm.sum(self._tensor(late))[0] == 0).tolist()

    def spare_products(self) -> int:
        """Collective. How many a refinement may take, in a run that has been told to stop."""
        passes = math.floor((self._grace / self.slowness - self._closing) / self._pass)
        return max(int(self.comm.first(self._tensor([passes - _OPENING]))), 0)

    def _tensor(self, numbers: Sequence[float]) -> Tensor:
        return torch.tensor(numbers, dtype=torch.float64, device=self.comm.device)

    @property
    def _closing(self) -> float:
        passes = _CLOSING if self.costs.outputs == 1 else _CLOSING_OF_MANY
        return passes * self._pass + self.costs.rooted_step(self.expanded)

    @property
    def _pass(self) -> float:
        return self.costs.iteration(self.costs.features)

    @property
    def _grace(self) -> float:
        return max(_GRACE, _SHARE * (time.monotonic() - self.began))
