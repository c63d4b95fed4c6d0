"""What proximal Newton keeps between iterations."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.penalties.regulariser import Regulariser


@dataclass(frozen=True)
class Point:
    z: Tensor
    gradient: Tensor
    violation: Tensor  # the shortest subgradient of the objective
    objective: float
    error: float  # the norm of the violation

    @classmethod
    def at(cls, penalty: Regulariser, z: Tensor, gradient: Tensor, loss: float) -> "Point":
        violation = penalty.violation(z, gradient)
        return cls(z, gradient, violation, loss + float(penalty.value(z)), float(violation.norm()))

    @property
    def optimal(self) -> bool:
        """Whether the error is only rounding, which a step would follow for ever where the objective is flat."""
        return self.error <= 1e-15 * abs(self.objective)


@dataclass
class NewtonState:
    z: Tensor  # the trial point, which the next step evaluates
    accepted: Point | None = None  # the last point that passed the line search
    model: Assembled | LimitedMemory | None = None
    age: int = 0  # iterations since the model was measured
    rejections: int = 0  # trial points refused in a row
    contraction: float = 1.0  # of the error, over the last accepted step
    radius: float = math.inf
    secant: tuple[Tensor, Tensor] | None = None  # the latest step and change of gradient, with product 1
