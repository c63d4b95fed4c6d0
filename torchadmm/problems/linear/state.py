"""What a linear fit keeps between iterations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic

from torch import Tensor

from torchadmm.problems.linear.certificate import Survey
from torchadmm.problems.linear.multipliers import Multipliers
from torchadmm.problems.linear.strategy import SolverState, Stage

ROUNDING = 1e-14  # of the objective; the gap allows for it


@dataclass
class LinearState(Generic[SolverState]):
    coordinates: Tensor  # the working set
    multipliers: Multipliers | None
    noise: float  # of the iterations' products while they are in float32, and then 0
    best: Survey = field(init=False)
    stage: Stage[SolverState] = field(init=False)
    objective: float = math.inf  # at the best point, under the present penalty
    bound: float = 0.0  # no loss is negative
    floor: float = 0.0
    slope_size: float = 0.0  # at the start
    error: float = math.inf  # where there is no gap: the largest violation of optimality at the best point
    wanted: float = 0.0  # the reduction of the error that calls for the next survey
    optimism: float = 1.0  # how many times the forecasts have understated the gap
    unsurveyed: int = 0  # iterations since the last survey
    hope: float = math.inf  # the gap expected of a refinement that has failed since the last ordinary survey
    carried: Sequence[Tensor] = ()  # the sums of a survey that rode in the latest step
    anchor: Tensor | None = None  # where float32 products only correct those of one pass in float64
    thorough: bool = False  # products are in float64 on centred columns, and surveys settle all of them

    @property
    def excess(self) -> float:
        """How far the objective may be above the optimum, with the allowance for rounding."""
        blur = self.best.blur if self.objective else 0.0  # zero is that of a constant target
        return max(self.objective + blur - self.bound, 0.0) + ROUNDING * self.objective

    @property
    def gap(self) -> float:
        return self.excess / max(self.bound, self.floor, 1e-300)

    def at_rounding(self, tol: float) -> bool:
        """Whether most of the gap is the allowance for rounding, which alone exceeds the tolerance."""
        blur = self.best.blur
        return self.objective - self.bound <= 1.5 * blur and 2 * blur > tol * max(self.bound, self.floor)
