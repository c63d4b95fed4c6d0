"""Factors of a symmetric matrix [[P, Cᵀ], [C, 0]] plus a diagonal that changes from one use to the next."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from torchadmm.clock import Clock, OutOfTime
from torchadmm.linalg.fill import factors_within, row_numbers
from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.program import Indices, with_values

Solve = Callable[[Vector], Vector]

_SPARSE_RATE, _DENSE_RATE = 2e9, 2e10  # flops a second on one core, to judge a factorisation before the first is timed
_DENSE_SHARE, _DENSE_CORE = 0.2, 64  # BLAS is over ten times as fast as QDLDL, but a call has more overhead
_FILLED_CORE = range(1500, 8000)  # a smaller one does not repay an estimate of the fill, and a larger takes gigabytes
_SPARSE_BORDER = 0.02  # the share of stored entries below which a sparse product beats BLAS
_SMALL_PIVOT = 1e-4  # in scaled units; eliminating a smaller one without pivoting would swamp the other entries


class Factors:
    name: str

    def __init__(self, clock: Clock) -> None:
        self._clock, self._seconds = clock, 0.0

    def load(self, values: Vector) -> None:
        """Take new values for the matrix's stored entries."""
        raise NotImplementedError

    def factor(self, shift: Vector) -> Solve:
        """A solver for the matrix plus diag(shift), valid until the next call. Rounding can ruin its answers."""
        self._clock.require(self._seconds)
        began = time.monotonic()
        solve = self._factor(shift)
        self._seconds = time.monotonic() - began
        return solve

    def definite(self, shift: Vector) -> bool:
        """Whether the matrix plus diag(shift) is positive definite."""
        raise NotImplementedError

    def _factor(self, shift: Vector) -> Solve:
        raise NotImplementedError


class SparseFactors(Factors):
    """LDLᵀ by QDLDL. A quasi-definite matrix factors in any order, so the ordering and the pattern are found once."""

    name = "ldl"

    def __init__(self, matrix: sp.csr_array, row: Indices, clock: Clock) -> None:
        super().__init__(clock)
        self._kept = (matrix.indices <= row).nonzero()[0]
        indices = matrix.indices[self._kept]
        self._diagonal = (indices == row[self._kept]).nonzero()[0]
        pointers = np.concatenate([[0], self._diagonal + 1], dtype=indices.dtype)
        self._triangle = sp.csc_matrix((matrix.data[self._kept], indices, pointers), shape=matrix.shape)
        self._base = self._triangle.data[self._diagonal]
        self._ldl: qdldl.Solver | None = None

    def take_at_most(self, seconds: float) -> bool:
        return factors_within(self._triangle, seconds * _SPARSE_RATE, self._clock)

    def load(self, values: Vector) -> None:
        self._triangle.data = values[self._kept]
        self._base = self._triangle.data[self._diagonal]

    def definite(self, shift: Vector) -> bool:
        try:
            self.factor(shift)
        except RuntimeError:  # a zero pivot
            return False
        assert self._ldl is not None
        return bool((self._ldl.factors()[1] > 0).all())  # by Sylvester's law, the pivots have the eigenvalues' signs

    def _factor(self, shift: Vector) -> Solve:
        self._triangle.data[self._diagonal] = self._base + shift
        if self._ldl is None:
            self._ldl = qdldl.Solver(self._triangle, upper=True)
        else:
            self._ldl.update(self._triangle, upper=True)
        return self._ldl.solve


class DenseFactors(Factors):
    """LU by LAPACK of the Schur complement on `core`. The other unknowns, `loose`, form a diagonal block."""

    name = "lu"

    def __init__(self, matrix: sp.csr_array, core: Indices, loose: Indices, clock: Clock) -> None:
        super().__init__(clock)
        self._matrix, self._core, self._loose = matrix, core, loose
        self._seconds, self._order = _dense_seconds(matrix, core, loose), len(core)
        self.load(matrix.data)

    def load(self, values: Vector) -> None:
        self._clock.require(self._seconds, entries=len(values))
        matrix = with_values(self._matrix, values)
        rows, self._base = matrix[self._core], matrix.diagonal()[self._loose]
        self._block, self._border = rows[:, self._core].toarray(), rows[:, self._loose]
        if _dense_border(matrix, self._loose):
            self._border = self._border.toarray()

    def definite(self, shift: Vector) -> bool:
        pivots = self._base + shift[self._loose]
        return bool((pivots > 0).all()) and lapack.dpotrf(self._complement(shift, 1 / pivots).T, overwrite_a=1)[1] == 0

    def _factor(self, shift: Vector) -> Solve:
        pivots, size = self._base + shift[self._loose], len(self._core)
        order = abs(pivots).argsort()[:size]
        kept = order[abs(pivots[order]) < _SMALL_PIVOT]
        self._clock.require(self._seconds * ((size + len(kept)) / self._order) ** 3)
        self._order, inverses = size + len(kept), 1 / pivots
        inverses[kept] = 0
        system = self._complement(shift, inverses)
        if len(kept):
            edge = self._border[:, kept]
            edge = edge.toarray() if sp.issparse(edge) else edge
            system = np.block([[system, edge], [edge.T, np.diag(pivots[kept])]])
        lu, swaps, _ = lapack.dgetrf(system.T, overwrite_a=1)
        return partial(self._solve, lu, swaps, inverses, kept)

    def _complement(self, shift: Vector, inverses: Vector) -> Vector:
        system = self._block - (self._border * inverses) @ self._border.T
        system.flat[:: len(system) + 1] += shift[self._core]
        return system

    def _solve(self, lu: Vector, swaps: Indices, inverses: Vector, kept: Indices, right: Vector) -> Vector:
        core, loose, size = self._core, right[self._loose], len(self._core)
        reduced = np.concatenate([right[core] - self._border @ (inverses * loose), loose[kept]])
        reduced, solution = lapack.dgetrs(lu, swaps, reduced)[0], np.empty_like(right)
        solution[core] = reduced[:size]
        solution[self._loose] = inverses * (loose - reduced[:size] @ self._border)
        solution[self._loose[kept]] = reduced[size:]
        return solution


def factors_for(matrix: sp.csr_array, n: int, clock: Clock) -> Factors:
    """P is the leading n × n block. The matrix must store its whole diagonal, and have sorted indices."""
    clock.require(entries=matrix.nnz)
    row, size = row_numbers(matrix), matrix.shape[0]
    # Either the rows of C or the variables that P does not couple can be eliminated first: take the more numerous.
    free = np.bincount(row[: matrix.indptr[n]], matrix.indices[: matrix.indptr[n]] < n, size) == 1
    if np.count_nonzero(free) < size - n:
        free = np.arange(size) >= n
    core, loose = (~free).nonzero()[0], free.nonzero()[0]
    if len(core) >= _DENSE_CORE and matrix.nnz >= _DENSE_SHARE * len(core) * (2 * size - len(core)):
        return DenseFactors(matrix, core, loose, clock)
    sparse, affordable = SparseFactors(matrix, row, clock), clock.left / 2  # one factorisation alone yields nothing
    dense_seconds = _dense_seconds(matrix, core, loose) if len(core) in _FILLED_CORE else np.inf
    if sparse.take_at_most(min(dense_seconds, affordable)):
        return sparse
    if dense_seconds >= affordable:
        raise OutOfTime
    return DenseFactors(matrix, core, loose, clock)


def _dense_border(matrix: sp.csr_array, loose: Indices) -> bool:
    stored = (np.diff(matrix.indptr)[loose] - 1).sum()
    return bool(stored >= _SPARSE_BORDER * len(loose) * (matrix.shape[0] - len(loose)))


def _dense_seconds(matrix: sp.csr_array, core: Indices, loose: Indices) -> float:
    return len(core) ** 2 * (2 * len(core) / 3 + 2 * len(loose) * _dense_border(matrix, loose)) / _DENSE_RATE
