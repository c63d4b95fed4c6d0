"""Positive definite models of a Hessian, corrected by the secants that a run observes."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Protocol

import torch
from torch import Tensor

from torchadmm.linalg.kernels import cholesky, cholesky_solve, dot, matmul, row_products, take
from torchadmm.linalg.pcg import Map

_PAIRS = 24


class Model(Protocol):
    """B."""

    @property
    def diagonal(self) -> Tensor: ...

    def apply(self, v: Tensor) -> Tensor: ...

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        """(B + shift)⁻¹. `repeated` says that many solves will follow, which repays more preparation."""

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        """Solve (B + shift)·d = right in the `free` coordinates, with d zero in the others."""

    def corrected(self, step: Tensor, change: Tensor) -> "Model":
        """The BFGS update, after which the model maps `step` to `change`."""


@dataclass(frozen=True)
class Assembled:
    """A matrix in float32 or float64. Vectors are float64 either way."""

    matrix: Tensor

    @property
    def diagonal(self) -> Tensor:
        return self.matrix.diagonal().double()

    def apply(self, v: Tensor) -> Tensor:
        return row_products(self.matrix, v.to(self.matrix.dtype)).double()

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return partial(solve_factored, self.factor(None, shift))

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        indices = free.nonzero()[:, 0]
        solution = solve_factored(self.factor(indices, shift), right[indices])
        return torch.zeros_like(right).index_copy_(0, indices, solution)

    def corrected(self, step: Tensor, change: Tensor) -> "Assembled":
        """It updates the matrix in place."""
        image = self.apply(step)
        if dot(step, image) > 0:
            vectors = torch.stack([change, image]).to(self.matrix.dtype)
            signed = torch.stack([change / dot(step, change), image / -dot(step, image)]).to(self.matrix.dtype)
            self.matrix.addmm_(signed.T, vectors)
        return self

    def factor(self, indices: Tensor | None, shift: Tensor) -> Tensor:
        """The Cholesky factor of B + shift, or of a principal block. The diagonal is raised if rounding needs it."""
        shift, raised = shift if indices is None else shift[indices], 0.0
        while raised < 1e6:
            block = self.matrix.clone() if indices is None else take(take(self.matrix, indices, 0), indices, 1)
            diagonal = block.diagonal()
            diagonal.add_(shift + raised * diagonal.abs().max() if raised else shift)
            if (factor := cholesky(block)) is not None:
                return factor
            raised = max(10 * raised, 100 * torch.finfo(block.dtype).eps)
        return torch.eye(len(shift), dtype=shift.dtype, device=shift.device)


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    return cholesky_solve(factor, right.to(factor.dtype)).double() if len(right) else right


@dataclass(frozen=True)
class LowRank:
    """A diagonal with the latest BFGS corrections: B = D − WᵀM⁻¹W (Byrd, Nocedal and Schnabel, 1994)."""

    diagonal: Tensor
    steps: list[Tensor] = field(default_factory=list)  # S, oldest first
    changes: list[Tensor] = field(default_factory=list)  # Y
    stretch: float = 1.0  # D ÷ the diagonal that was measured

    def apply(self, v: Tensor) -> Tensor:
        basis, middle = self.compact
        return self.diagonal * v - matmul(_solve(middle, matmul(basis, v)), basis)

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return self.woodbury(1 / (self.diagonal + shift)) if repeated else partial(self._two_loops, shift)

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        return self.woodbury(free / (self.diagonal + shift))(right)

    def corrected(self, step: Tensor, change: Tensor) -> "LowRank":
        # The diagonal is rescaled to the curvature that the secant shows, or steps overshoot on correlated columns.
        factor = (dot(change, change / self.diagonal) / dot(step, step * self.diagonal)) ** 0.5
        steps, changes = [*self.steps, step][-_PAIRS:], [*self.changes, change][-_PAIRS:]
        return LowRank(factor * self.diagonal, steps, changes, factor * self.stretch)

    def remeasured(self, diagonal: Tensor) -> "LowRank":
        return replace(self, diagonal=self.stretch * diagonal)

    def woodbury(self, inverse: Tensor) -> Map:
        """(E − WᵀM⁻¹W)⁻¹ = E⁻¹ + E⁻¹Wᵀ(M − W·E⁻¹·Wᵀ)⁻¹W·E⁻¹, given the diagonal E⁻¹."""
        basis, middle = self.compact
        scaled = basis * inverse
        core = torch.linalg.inv_ex(middle - matmul(scaled, basis.T)).inverse.nan_to_num_(0.0, 0.0, 0.0)
        return lambda right: torch.addcmul(matmul(core @ matmul(scaled, right), scaled), inverse, right)

    @cached_property
    def compact(self) -> tuple[Tensor, Tensor]:
        """W and M."""
        count = len(self.steps)
        if count == 0:
            return self.diagonal.new_zeros((0, len(self.diagonal))), self.diagonal.new_zeros((0, 0))
        steps = torch.stack(self.steps)
        basis = torch.cat([steps * self.diagonal, torch.stack(self.changes)])
        products = matmul(steps, basis.T)
        lower = products[:, count:].tril(-1)
        last = torch.cat([lower.T, -products[:, count:].diagonal().diag()], dim=1)
        return basis, torch.cat([torch.cat([products[:, :count], lower], dim=1), last])

    def _two_loops(self, shift: Tensor, right: Tensor) -> Tensor:
        """L-BFGS on the shifted secants, which never forms W: the cheap way when every coordinate is free."""
        x, terms = right.clone(), []
        for step, change in zip(reversed(self.steps), reversed(self.changes), strict=True):
            change = torch.addcmul(change, shift, step)
            energy = dot(step, change)
            terms.append((step, change, energy, dot(step, x) / energy))
            x.sub_(change, alpha=terms[-1][-1])
        x /= self.diagonal + shift
        for step, change, energy, forward in reversed(terms):
            x.add_(step, alpha=forward - dot(change, x) / energy)
        return x


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right).result.nan_to_num_(0.0, 0.0, 0.0)
