"""What the Hessian metric remembers between iterations."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchadmm.metrics.curvature import Model

LARGEST_MATRIX = 6000  # rows and columns of an assembled model


@dataclass(frozen=True)
class Request:
    """The curvature that workers add to their next message."""

    diagonal: bool = True
    rows: int = 0  # the size of the pooled sample behind a matrix; 0 asks for no matrix
    fraction: float = 0.0  # the same, as a share of all rows
    precise: bool = False  # float64, where float32 is the rule


@dataclass(frozen=True)
class Accepted:
    """The last point that passed the line search."""

    z: Tensor
    gradient: Tensor
    violation: Tensor
    objective: float
    error: float  # the norm of the violation

    @property
    def optimal(self) -> bool:
        """Whether the error is only rounding, which a step would follow for ever where the objective is flat."""
        return self.error <= 1e-15 * abs(self.objective)


@dataclass
class NewtonState:
    request: Request | None
    fulfilled: Request | None = None  # the request behind the model
    model: Model | None = None
    age: int = 0  # iterations since the model was measured
    measured_at: float = math.inf  # the objective then
    accepted: Accepted | None = None
    rejections: int = 0  # trial points refused in a row
    contraction: float = 1.0  # of the error, over the last accepted step
    radius: float = math.inf
    secant: tuple[Tensor, Tensor] | None = None  # the latest step and change of gradient, with product 1
