"""A diagonal with a correction of low rank: from a Nyström sketch, or from the secants that a run observes."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchadmm.linalg.iterative import Map
from torchadmm.linalg.kernels import dot, matmul
from torchadmm.metrics.base import Diagonal, Metric
from torchadmm.metrics.secants import Secants

_PAIRS = 24  # about as many as a fit takes steps on one working set


@dataclass(frozen=True)
class LowRank(Metric):
    """B = D − WᵀM⁻¹W."""

    diagonal: Tensor

    @property
    @abstractmethod
    def compact(self) -> tuple[Tensor, Tensor]:
        """W and M."""

    def apply(self, v: Tensor) -> Tensor:
        basis = self.compact[0]
        return self.diagonal * v - matmul(matmul(v, basis.T) @ self._middle_inverse, basis)

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return self._woodbury(1 / (self.diagonal + shift))

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        return self._woodbury(free / (self.diagonal + shift))(right)

    def _woodbury(self, inverse: Tensor) -> Map:
        """(E − WᵀM⁻¹W)⁻¹ = E⁻¹ + E⁻¹Wᵀ(M − W·E⁻¹·Wᵀ)⁻¹W·E⁻¹, given the diagonal E⁻¹."""
        basis, middle = self.compact
        scaled = basis * inverse
        core = _inverted(middle - matmul(scaled, basis.T))
        return lambda right: torch.addcmul(matmul(core @ matmul(scaled, right), scaled), inverse, right)

    @cached_property
    def _middle_inverse(self) -> Tensor:
        return _inverted(self.compact[1])


@dataclass(frozen=True)
class Sketched(LowRank):
    """B = D + rootᵀ·root."""

    root: Tensor

    @cached_property
    def compact(self) -> tuple[Tensor, Tensor]:
        return self.root, -self.root.new_ones(len(self.root)).diag()


@dataclass(frozen=True)
class LimitedMemory(LowRank):
    """D after the BFGS updates of the latest secants."""

    secants: Secants
    stretch: float = 1.0  # D ÷ the diagonal that was measured

    @classmethod
    def of(cls, diagonal: Tensor, stretch: float = 1.0) -> "LimitedMemory":
        return cls(diagonal, Secants.none(diagonal, _PAIRS), stretch)

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        if repeated:
            return super().solver(shift)
        return partial(self.secants.shifted(Diagonal(shift).apply).solve, initial=Diagonal(self.diagonal + shift).solve)

    def corrected(self, step: Tensor, change: Tensor) -> "LimitedMemory":
        """It takes over the secants, and adds one."""
        # The diagonal is rescaled to the curvature that the secant shows, or steps overshoot on correlated columns.
        factor = (dot(change, change / self.diagonal) / dot(step, step * self.diagonal)) ** 0.5
        self.secants.add(step, change)
        return LimitedMemory(factor * self.diagonal, self.secants, factor * self.stretch)

    def remeasured(self, diagonal: Tensor) -> "LimitedMemory":
        return replace(self, diagonal=self.stretch * diagonal)

    def carried(self, move: Map, diagonal: Tensor) -> "LimitedMemory":
        """On other coordinates, with those secants that keep most of their curvature."""
        carried, (steps, changes) = LimitedMemory.of(diagonal, self.stretch), self.secants.pairs
        for row in range(self.secants.oldest - len(steps), self.secants.oldest):
            step, change = move(steps[row]), move(changes[row])
            if dot(step, change) > dot(steps[row], changes[row]) / 2:
                carried.secants.add(step, change)
        return carried

    @cached_property
    def compact(self) -> tuple[Tensor, Tensor]:
        (steps, changes), count, first = self.secants.pairs, len(self.secants), self.secants.oldest
        basis = torch.cat([steps * self.diagonal, changes])
        products = matmul(steps, basis.T)
        lower = products[:, count:].roll((-first, -first), (0, 1)).tril(-1).roll((first, first), (0, 1))
        last = torch.cat([lower.T, -products[:, count:].diagonal().diag()], dim=1)
        return basis, torch.cat([torch.cat([products[:, :count], lower], dim=1), last])


def _inverted(matrix: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matrix).inverse.nan_to_num_(0.0, 0.0, 0.0)
