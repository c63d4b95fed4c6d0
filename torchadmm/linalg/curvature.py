"""Positive definite models of a Hessian, corrected by the secants that a run observes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchadmm.linalg.kernels import cholesky, cholesky_solve, dot, matmul, take

_PAIRS = 10


class Face(Protocol):
    """The system (B + shift)·d = right, in the free coordinates."""

    def solve(self, free: Tensor | None = None, pinned: Tensor | None = None) -> Tensor:
        """Its solution. Given a smaller `free`, the other coordinates keep their values in `pinned`."""


class Model(Protocol):
    def apply(self, v: Tensor) -> Tensor: ...

    def face(self, free: Tensor, shift: Tensor, right: Tensor) -> Face: ...

    def corrected(self, step: Tensor, change: Tensor) -> "Model":
        """The BFGS update, after which the model maps `step` to `change`."""


@dataclass(frozen=True)
class Assembled:
    matrix: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return matmul(self.matrix, v)

    def face(self, free: Tensor, shift: Tensor, right: Tensor) -> "_FactoredFace":
        return _FactoredFace(self, free, shift, right)

    def corrected(self, step: Tensor, change: Tensor) -> "Assembled":
        image = self.apply(step)
        if not dot(step, image) > 0:
            return self
        vectors = torch.stack([change, image])
        signed = torch.stack([change / dot(step, change), image / -dot(step, image)])
        return Assembled(torch.addmm(self.matrix, signed.T, vectors))

    def factor(self, indices: Tensor, shift: Tensor) -> Tensor:
        """The Cholesky factor of a principal block of B + shift, whose diagonal is raised if rounding needs it."""
        raised = 0.0
        while raised < 1e6:
            block = take(take(self.matrix, indices, 0), indices, 1)
            diagonal = block.diagonal()
            diagonal.add_(shift[indices] + raised * diagonal.abs().max() if raised else shift[indices])
            if (factor := cholesky(block)) is not None:
                return factor
            raised = max(100 * raised, 1e-12)
        return torch.eye(len(indices), dtype=shift.dtype, device=shift.device)


class _FactoredFace:
    def __init__(self, model: Assembled, free: Tensor, shift: Tensor, right: Tensor) -> None:
        self.model, self.shift, self.right = model, shift, right
        self._factorise(free, right)

    def _factorise(self, free: Tensor, right: Tensor) -> None:
        self.indices = free.nonzero()[:, 0]
        self.factor = self.model.factor(self.indices, self.shift)
        self.solution = cholesky_solve(self.factor, right[self.indices]) if len(self.indices) else right[:0]

    def solve(self, free: Tensor | None = None, pinned: Tensor | None = None) -> Tensor:
        if free is not None and pinned is not None:
            self._factorise(free, self.right - self.model.apply(pinned.masked_fill(free, 0.0)))
        return torch.zeros_like(self.right).index_copy_(0, self.indices, self.solution)


@dataclass(frozen=True)
class LowRank:
    """A diagonal with the latest BFGS corrections: B = D − WᵀM⁻¹W (Byrd, Nocedal and Schnabel, 1994)."""

    diagonal: Tensor
    steps: Tensor  # S, oldest first
    changes: Tensor  # Y

    @classmethod
    def of(cls, diagonal: Tensor) -> "LowRank":
        none = diagonal.new_zeros((0, len(diagonal)))
        return cls(diagonal, none, none)

    def apply(self, v: Tensor) -> Tensor:
        base, basis, middle = self.compact
        return base * v - matmul(_solve(middle, matmul(basis, v)), basis)

    def face(self, free: Tensor, shift: Tensor, right: Tensor) -> "_WoodburyFace":
        return _WoodburyFace(self, free, shift, right)

    def corrected(self, step: Tensor, change: Tensor) -> "LowRank":
        steps, changes = self.steps[1 - _PAIRS :], self.changes[1 - _PAIRS :]
        return LowRank(self.diagonal, torch.cat([steps, step[None]]), torch.cat([changes, change[None]]))

    @cached_property
    def compact(self) -> tuple[Tensor, Tensor, Tensor]:
        """D, W and M."""
        count = len(self.steps)
        base = self.diagonal
        basis = torch.cat([self.steps * base, self.changes])
        products = matmul(self.steps, basis.T)
        lower = products[:, count:].tril(-1)
        last = torch.cat([lower.T, -products[:, count:].diagonal().diag()], dim=1)
        return base, basis, torch.cat([torch.cat([products[:, :count], lower], dim=1), last])


@dataclass
class _WoodburyFace:
    model: LowRank
    free: Tensor
    shift: Tensor
    right: Tensor

    def solve(self, free: Tensor | None = None, pinned: Tensor | None = None) -> Tensor:
        right = self.right
        if free is not None and pinned is not None:
            self.free, right = free, right - self.model.apply(pinned.masked_fill(free, 0.0))
        base, basis, middle = self.model.compact
        inverse = self.free / (base + self.shift)
        scaled = basis * inverse
        return inverse * right + matmul(_solve(middle - matmul(scaled, basis.T), matmul(scaled, right)), scaled)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right).result.nan_to_num_(0.0, 0.0, 0.0)
