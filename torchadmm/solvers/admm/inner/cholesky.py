"""A Cholesky factor as the preconditioner. While it is exact, PCG ends after one product."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import cholesky, cholesky_solve, matmul
from torchadmm.linalg.pcg import Map
from torchadmm.solvers.admm.inner.newton import Factors
from torchadmm.solvers.admm.inner.subproblem import Subproblem

LARGEST_FACTOR = 1 << 28  # numbers, in the matrix that is factored or in the root of a wide Hessian


@dataclass
class Factor(Factors):
    lower: Tensor | None
    root: Tensor | None  # R·P⁻¹, where the factor is that of I + R·P⁻¹·Rᵀ
    weight: Tensor


@dataclass(frozen=True)
class Cholesky:
    def prepare(self, hessian: Hessian, problem: Subproblem, factor: Factors) -> tuple[Map, Factors, int]:
        size = len(problem.center)
        price = min(size, hessian.root_rows or size) * hessian.batch_cost / 4
        stale = not problem.function.quadratic and factor.waste >= price
        if not isinstance(factor, Factor) or stale or not torch.equal(factor.weight, problem.weight):
            factor = _factorise(hessian, problem)
        lower, root = factor.lower, factor.root
        if lower is None:
            return lambda residual: residual / problem.scale, factor, 0
        if root is None:
            return lambda residual: cholesky_solve(lower, residual), factor, 0
        # The matrix inversion lemma: (P + RᵀR)⁻¹ = P⁻¹ − P⁻¹Rᵀ(I + R·P⁻¹·Rᵀ)⁻¹R·P⁻¹
        return lambda r: r / problem.weight - matmul(cholesky_solve(lower, matmul(root, r)), root), factor, 0


def _factorise(hessian: Hessian, problem: Subproblem) -> Factor:
    rows = hessian.root_rows
    if rows is not None and rows < len(problem.center) and problem.rho > 0:
        root = hessian.root()
        weighted = root / problem.weight
        kernel = matmul(weighted, root.T)
        kernel.diagonal().add_(1)
        return Factor(cholesky(kernel) if rows else None, weighted, problem.weight)
    matrix = hessian.matrix()
    matrix.diagonal().mul_(1 + 100 * torch.finfo(matrix.dtype).eps).add_(problem.weight)
    return Factor(cholesky(matrix), None, problem.weight)
