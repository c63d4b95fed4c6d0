"""A sparse LDLᵀ as the preconditioner of `NewtonPCG`. It is QDLDL's, so each solve goes through the host."""

import math
from dataclasses import dataclass

import qdldl
import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.clock import Clock
from torchadmm.linalg.fill import factors_within
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map
from torchadmm.linalg.sparse import SparseMatrix
from torchadmm.linalg.structure import stencil_matrix, through_host
from torchadmm.solvers.admm.inner.newton import Factors
from torchadmm.solvers.admm.inner.preconditioners import Inverse
from torchadmm.solvers.admm.inner.subproblem import Subproblem
from torchadmm.terms.operators import Combination, Gram

_MOST_FLOPS = 1e9  # half a second, which suits the time limit; a run makes a few dozen factors
_MOST_PRODUCTS = 1e8  # of entries, in forming KᵀK; one long row would make it dense
_STALE = 4  # wasted products, each of which costs a solve; a factor costs a few dozen solves, and saves more
_DAMPING = 10  # roundings, added to the diagonal so that a singular matrix has a factor


@dataclass(frozen=True)
class SparseFactor:
    """Its owner clears the memory when P changes."""

    grid: tuple[int, ...]  # the variable's shape

    def suits(self, hessian: Hessian) -> bool:
        """Whether the matrix is sparse, and its factor too."""
        if (matrix := self._assemble(hessian)) is None:
            return False
        triangle = sp.triu(matrix + sp.eye_array(matrix.shape[0]), format="csc")
        return factors_within(triangle, _MOST_FLOPS, Clock(math.inf))

    def prepare(self, hessian: Hessian, problem: Subproblem, inverse: Factors) -> tuple[Map, Factors, int]:
        if not isinstance(inverse, Inverse) or (not problem.function.quadratic and inverse.waste >= _STALE):
            matrix = self._assemble(hessian)
            inverse = Inverse(None if matrix is None else _inverse(matrix, problem.weight))
        return inverse.apply or problem.metric.solve, inverse, 0

    def _assemble(self, hessian: Hessian) -> sp.csr_array | None:
        """The matrix, if it is a sum of stencils and of the Gram matrices of sparse ones."""
        if isinstance(hessian, Combination):
            matrix = hessian.level * sp.eye_array(len(hessian.at), format="csr")
            for weight, term in hessian.terms:
                if (part := self._assemble(term)) is None:
                    return None
                matrix = matrix + weight * part
            return matrix
        if not isinstance(hessian, Gram) or (stored := hessian.factor.stored) is None:
            return stencil_matrix(hessian.apply, hessian.at, self.grid)
        if not isinstance(stored, SparseMatrix):
            return None
        rows = sp.vstack([band.values for band in stored.bands], format="csr", dtype=float)
        if ((rows.indptr[1:] - rows.indptr[:-1]) ** 2.0).sum() > _MOST_PRODUCTS:
            return None
        weights = 1.0 if hessian.weights is None else hessian.weights.double().numpy(force=True)[:, None]
        return rows.T @ rows.multiply(weights)


def _inverse(matrix: sp.csr_array, shift: Tensor) -> Map | None:
    diagonal = matrix.diagonal() + shift.double().numpy(force=True)
    added = diagonal * (1 + _DAMPING * torch.finfo(shift.dtype).eps) + (diagonal == 0) - matrix.diagonal()
    try:
        solve = qdldl.Solver(sp.triu(matrix + sp.diags_array(added), format="csc"), upper=True).solve
    except RuntimeError:  # a zero pivot
        return None
    return through_host(lambda right: solve(right.astype(float)))
