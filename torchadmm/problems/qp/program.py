"""A quadratic program, read from users' arrays and checked, and sparse operations without SciPy's usual overhead."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import SuperLU, splu

from torchadmm.errors import InputError
from torchadmm.linalg.operators import to_host

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Pair = tuple[Vector, Vector]  # x and y

_NOT_CONVEX = "P is not positive semidefinite, so the problem is not convex"
_INFINITE = float(np.nextafter(np.float32(1e20), 0))  # just below 1e20, in either precision
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-6, 1e-10  # what computing P may have done to its entries, relatively


@dataclass(frozen=True)
class Program:
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper."""

    P: sp.csr_array
    q: Vector
    A: sp.csr_array
    lower: Vector
    upper: Vector

    @cached_property
    def transpose(self) -> sp.csc_array:
        return self.A.T

    def dual_residual(self, x: Vector, y: Vector) -> Vector:
        """The gradient of the Lagrangian."""
        return self.P @ x + self.q + self.transpose @ y

    def bound_towards(self, direction: Vector) -> Vector:
        """Each row's upper bound where `direction` is positive, and its lower bound elsewhere."""
        return np.where(direction > 0, self.upper, self.lower)

    def objective(self, x: Vector) -> float:
        return float(x @ (self.P @ x / 2 + self.q))


def read_program(P: Any, q: Any, A: Any, lower: Any, upper: Any) -> Program:
    q = _vector("q", q)
    n = len(q)
    if n == 0 or not np.isfinite(q).all():
        raise InputError("q must hold one or more numbers, none of them NaN or infinite.")
    P = sp.csr_array((n, n)) if P is None else _matrix("P", P, n)
    if A is None and any(np.prod(_numbers("a bound", bound).shape) for bound in (lower, upper) if bound is not None):
        raise InputError("l and u bound A·x, but A is missing; to bound x itself, pass the identity.")
    A = sp.csr_array((0, n)) if A is None else _matrix("A", A, n)
    if P.shape[0] != n:
        raise InputError(f"P must have the shape {(n, n)}, as q has {n} entries; got {P.shape}.")
    lower, upper = _bound("l", lower, -np.inf, A.shape[0]), _bound("u", upper, np.inf, A.shape[0])
    if (crossed := np.flatnonzero(lower > upper)).size:
        row = crossed[0]
        raise InputError(f"l is above u in row {row}: {lower[row]} > {upper[row]}.")
    return Program(_symmetric_convex(P), q, A, lower, upper)


def _numbers(name: str, values: Any) -> Any:
    """A float64 NumPy or SciPy array, which may share the user's memory."""
    values = to_host(values)
    try:
        values = values if sp.issparse(values) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers; got values of type {values.dtype}.")
    return values.astype(np.float64, copy=False)


def _vector(name: str, values: Any) -> Vector:
    values = _numbers(name, values)
    if sum(length != 1 for length in values.shape) > 1:
        raise InputError(f"{name} must be a vector; got the shape {values.shape}.")
    return (values.toarray() if sp.issparse(values) else values).ravel()


def _matrix(name: str, values: Any, columns: int) -> sp.csr_array:
    values = _numbers(name, values)
    if values.ndim != 2 or values.shape[1] != columns:
        raise InputError(
            f"{name} must be a matrix with {columns} columns, as q has {columns} entries; got the shape {values.shape}."
        )
    matrix = sp.csr_array(values, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} holds a NaN or an infinite value.")
    return matrix


def _bound(name: str, values: Any, absent: float, rows: int) -> Vector:
    values = _numbers(name, absent if values is None else values)
    bound = np.full(rows, values) if values.ndim == 0 else _vector(name, values)
    if len(bound) != rows:
        raise InputError(f"{name} must have one entry for each of A's {rows} rows; got {len(bound)}.")
    bound = np.where(abs(bound) > _INFINITE, np.copysign(np.inf, bound), bound)
    if (bad := np.flatnonzero(np.isnan(bound) | (bound == -absent))).size:
        raise InputError(f"{name} is {bound[bad[0]]} in row {bad[0]}; an absent bound is written {absent}.")
    return bound


def _symmetric_convex(P: sp.csr_array) -> sp.csr_array:
    """P without its rounding asymmetry. It is judged with a unit diagonal, so that no variable's unit hides a fault."""
    diagonal = P.diagonal()
    if (diagonal < 0).any():
        raise InputError(f"{_NOT_CONVEX}: its diagonal holds {diagonal.min():g}.")
    if P.nnz == np.count_nonzero(diagonal):
        return P
    exact = largest(P.data) < 2**24 and (P.data.round() == P.data).all()
    rounding = _SINGLE_ROUNDING if not exact and (P.data.astype(np.float32) == P.data).all() else _DOUBLE_ROUNDING
    scale = np.where(diagonal > 0, diagonal, rounding * largest(P.data)) ** -0.5
    skew = P.T.tocsr() - P
    if skew.nnz and largest(rescaled(skew, scale, scale).data) > 10 * rounding:
        triangular = not (sp.triu(P, 1).nnz and sp.tril(P, -1).nnz)
        hint = " It is triangular: pass P + P.T - diag(P)." if triangular else ""
        raise InputError(f"P must be the full symmetric matrix.{hint}")
    if not _semidefinite(rescaled(P, scale, scale), rounding):
        raise InputError(f"{_NOT_CONVEX}.")
    return P + skew / 2 if skew.nnz else P


def _semidefinite(matrix: sp.csr_array, rounding: float) -> bool:
    sums = np.bincount(matrix.indices, abs(matrix.data), matrix.shape[0])
    shift = rounding * sums.max()
    if (sums <= 2 * matrix.diagonal() + shift).all():  # Gershgorin's discs
        return True
    # By Sylvester's law of inertia, the pivots have the signs of the eigenvalues.
    factors = symmetric_factors((matrix + shift * sp.eye_array(len(sums), format="csr")).T)
    return factors is not None and bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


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
