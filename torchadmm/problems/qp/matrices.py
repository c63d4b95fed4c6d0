"""Operations on SciPy's sparse matrices, without the overhead of its general ones."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import SuperLU, splu

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]


def largest(values: Vector) -> float:
    return float(abs(values).max(initial=0.0))


def row_numbers(matrix: sp.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def rescaled(matrix: sp.csr_array, rows: Vector, columns: Vector) -> sp.csr_array:
    """diag(rows)·matrix·diag(columns)."""
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def symmetric_factors(matrix: sp.csc_array, *, ordered: bool = False) -> SuperLU | None:
    """LU factors with pivots on the diagonal, which makes them LDLᵀ, or None if the matrix is singular."""
    # Panels of columns only repay their set-up where the columns are long.
    panel = 8 if matrix.nnz > 30 * matrix.shape[0] else 1
    ordering = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    try:
        return splu(matrix, ordering, diag_pivot_thresh=0, relax=1, panel_size=panel, options={"SymmetricMode": True})
    except RuntimeError:
        return None
