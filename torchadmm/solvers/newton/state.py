"""What proximal Newton keeps between iterations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg import reproducible
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.implicit import Implicit
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.metrics.quasi_newton import QuasiNewton
from torchadmm.penalties.regulariser import Regulariser

Inner = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Point:
    """Its vectors are this rank's slices, and its numbers are those of the whole."""

    z: Tensor
    gradient: Tensor
    violation: Tensor  # the shortest subgradient of the objective
    penalty: float
    objective: float
    error: float  # the norm of the violation
    excess: float  # Σ violation² ÷ 2·curvature of g, which bounds the objective's error if g is smooth

    @classmethod
    def at(cls, penalty: Regulariser, z: Tensor, gradient: Tensor, loss: float) -> "Point":
        violation = penalty.violation(z, gradient)
        return cls.of(z, gradient, violation, loss, torch.stack(cls.terms(penalty, z, violation)).tolist())

    @staticmethod
    def terms(penalty: Regulariser, z: Tensor, violation: Tensor, inner: Inner = reproducible.inner) -> list[Tensor]:
        """This slice's part of the `sums` that `of` takes."""
        square = inner(violation, violation)
        return [
            penalty.value(z),
            square,
            inner(violation * penalty.inverse_curvature, violation) if penalty.smooth else square,
        ]

    @classmethod
    def of(cls, z: Tensor, gradient: Tensor, violation: Tensor, loss: float, sums: Sequence[float]) -> "Point":
        return cls(z, gradient, violation, sums[0], loss + sums[0], math.sqrt(sums[1]), sums[2] / 2)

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
