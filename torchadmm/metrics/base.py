"""What every metric offers, and the two that need no factorisation of their own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchadmm.linalg.iterative import Map


class Metric(ABC):
    """A positive definite matrix B."""

    if TYPE_CHECKING:

        @property
        def diagonal(self) -> Tensor:
            """B's diagonal, without any part of low rank."""

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """B·v for a vector, or for each row of a matrix."""

    @abstractmethod
    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        """(B + shift)⁻¹. `repeated` says that many solves will follow, which repays more preparation."""

    @abstractmethod
    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        """Solve (B + shift)·d = right in the `free` coordinates, with d zero in the others."""

    def solve(self, right: Tensor) -> Tensor:
        return self._inverse(right)

    def scaled(self, factor: float) -> "Metric":
        return self if factor == 1 else Scaled(self, factor)

    @cached_property
    def _inverse(self) -> Map:
        return self.solver(torch.zeros_like(self.diagonal), repeated=True)


@dataclass(frozen=True)
class Diagonal(Metric):
    diagonal: Tensor  # one number, or one for each coordinate

    def apply(self, v: Tensor) -> Tensor:
        return self.diagonal * v

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return Diagonal(self.diagonal + shift).solve

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        return free * right / (self.diagonal + shift)

    def solve(self, right: Tensor) -> Tensor:
        return right / self.diagonal

    def scaled(self, factor: float) -> "Diagonal":
        return self if factor == 1 else Diagonal(factor * self.diagonal)


class Identity(Diagonal):
    """A `Diagonal` of 1, which spares the passes over a long vector. Its products are their arguments, not copies."""

    def apply(self, v: Tensor) -> Tensor:
        return v

    def solve(self, right: Tensor) -> Tensor:
        return right


@dataclass(frozen=True)
class Scaled(Metric):
    """A multiple of another metric, whose factorisation it shares."""

    metric: Metric
    factor: float

    @property
    def diagonal(self) -> Tensor:
        return self.factor * self.metric.diagonal

    def apply(self, v: Tensor) -> Tensor:
        return self.factor * self.metric.apply(v)

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        solve = self.metric.solver(shift / self.factor, repeated=repeated)
        return lambda right: solve(right) / self.factor

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        return self.metric.solve_free(free, shift / self.factor, right) / self.factor

    def solve(self, right: Tensor) -> Tensor:
        return self.metric.solve(right) / self.factor
