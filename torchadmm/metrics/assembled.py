"""The whole matrix."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchadmm.linalg.iterative import Map
from torchadmm.linalg.kernels import cholesky, cholesky_solve, dot, matmul, take
from torchadmm.metrics.base import Metric

LARGEST_MATRIX = 6000  # rows and columns; 144 MB in float32, of which a step holds a few copies


@dataclass(frozen=True)
class Assembled(Metric):
    """The matrix may be in float32, whatever the precision of the vectors."""

    matrix: Tensor

    @property
    def diagonal(self) -> Tensor:
        return self.matrix.diagonal().double()

    def apply(self, v: Tensor) -> Tensor:
        return matmul(v.to(self.matrix.dtype), self.matrix).to(v.dtype)

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return partial(solve_factored, self.factor(None, shift))

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        indices = free.nonzero()[:, 0]
        solution = solve_factored(self.factor(indices, shift), right[indices])
        return torch.zeros_like(right).index_copy_(0, indices, solution)

    def corrected(self, step: Tensor, change: Tensor) -> "Assembled":
        """The BFGS update, in place, after which the matrix maps `step` to `change`."""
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
    return cholesky_solve(factor, right.to(factor.dtype)).to(right.dtype) if len(right) else right
