"""A quadratic program as the user gave it, read into float64 arrays and checked."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from torchadmm.errors import InputError
from torchadmm.linalg.operators import to_host

Vector = NDArray[np.float64]

_INFINITE = float(np.nextafter(np.float32(1e20), 0))  # just below 1e20, in either precision
_LARGEST_ENTRY = 1e150


class Inputs(NamedTuple):
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper."""

    P: sp.csr_array
    q: Vector
    A: sp.csr_array
    lower: Vector
    upper: Vector
    precision: float  # of the data, if any came in less than float64, and otherwise zero


def read_inputs(P: Any, q: Any, A: Any, lower: Any, upper: Any) -> Inputs:
    precision = max(map(_precision, (P, q, A, lower, upper)))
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
    for name, values in ("P", P.data), ("q", q), ("A", A.data):
        if abs(values).max(initial=0) > _LARGEST_ENTRY:
            raise InputError(f"{name} holds an entry beyond ±{_LARGEST_ENTRY:g}, whose square float64 cannot hold.")
    lower, upper = _bound("l", lower, -np.inf, A.shape[0]), _bound("u", upper, np.inf, A.shape[0])
    if (crossed := np.flatnonzero(lower > upper)).size:
        row = crossed[0]
        raise InputError(f"l is above u in row {row}: {lower[row]} > {upper[row]}.")
    return Inputs(P, q, A, lower, upper, precision)


def _precision(values: Any) -> float:
    """Half precision counts as single: constraints that conflict by more than that are reported as infeasible."""
    coarse = str(getattr(values, "dtype", "")).endswith(("float32", "float16"))
    return 2 * float(np.finfo(np.float32).eps) if coarse else 0.0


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
    if sp.issparse(values):
        matrix = sp.csr_array(values, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:  # SciPy's own conversion takes five times as long
        stored = values != 0
        indices = np.broadcast_to(np.arange(columns, dtype=np.intc), values.shape)[stored]
        pointers = np.concatenate([[0], stored.sum(1).cumsum()], dtype=np.intc if values.size < 2**31 else np.intp)
        matrix = sp.csr_array((values[stored], indices, pointers), shape=values.shape)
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
