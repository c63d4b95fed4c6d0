"""What proximal Newton keeps between iterations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.implicit import Implicit
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.metrics.quasi_newton import QuasiNewton
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.transport.slices import WHOLE, Slices


@dataclass(frozen=True)
class Point:
    """Its vectors are this rank's slices, and its numbers are those of the whole."""

    z: Tensor
    gradient: Tensor
    violation: Tensor  # the shortest subgradient of the objective
    penalty: float
    objective: float
    error: float  # the norm of the violation

    @classmethod
    def at(cls, penalty: Regulariser, z: Tensor, gradient: Tensor, loss: float, slices: Slices = WHOLE) -> "Point":
        violation = penalty.violation(z, gradient)
        value, square = slices.total(torch.stack([penalty.value(z), torch.dot(violation, violation)])).tolist()
        return cls(z, gradient, violation, value, loss + value, math.sqrt(square))

    @property
    def optimal(self) -> bool:
        """Whether the error is only rounding, which a step would follow for ever where the objective is flat."""
        return self.error <= 1e-15 * abs(self.objective)


@dataclass
class NewtonState:
    z: Tensor  # the trial point, which the next step evaluates
    origin: Tensor  # the last point that passed the line search
    accepted: Point | None = None  # what is known there
    model: Assembled | LimitedMemory | QuasiNewton | Implicit | None = None
    age: int = 0  # iterations since the model was measured
    rejections: int = 0  # trial points refused in a row
    contraction: float = 1.0  # of the error, over the last accepted step
    radius: float = math.inf
    secant: tuple[Tensor, Tensor] | None = None  # the latest step and change of gradient, with product 1
