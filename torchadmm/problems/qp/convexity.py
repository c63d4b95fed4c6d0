"""The check that P is symmetric and positive semidefinite, to the precision that it was given in."""

import numpy as np
import scipy.sparse as sp

from torchadmm.clock import Clock
from torchadmm.errors import InputError
from torchadmm.linalg.fill import row_numbers
from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.kkt import factors_for
from torchadmm.problems.qp.program import largest, with_values

_NOT_CONVEX = "P is not positive semidefinite, so the problem is not convex"
# What computing P, or printing it to six digits, may have done to its entries, relatively.
_DOUBLE_ROUNDING, _SINGLE_ROUNDING, _PRINTED_ROUNDING = 1e-10, 1e-6, 5e-6


def symmetric_convex(P: sp.csr_array, clock: Clock) -> sp.csr_array:
    """P without its rounding asymmetry. It is judged with a unit diagonal, so that no variable's unit hides a fault."""
    diagonal = P.diagonal()
    if (diagonal < 0).any():
        raise InputError(f"{_NOT_CONVEX}: its diagonal holds {diagonal.min():g}.")
    if P.nnz == np.count_nonzero(diagonal):
        return P
    clock.require(entries=P.nnz)
    rounding = _rounding(P.data)
    scale = np.where(diagonal > 0, diagonal, rounding * largest(P.data)) ** -0.5
    mirror = P.tocsc()  # its arrays are those of Pᵀ by rows
    if not (np.array_equal(mirror.indices, P.indices) and np.array_equal(mirror.data, P.data)):
        skew = mirror.T - P
        if largest(_rescaled(skew, scale).data) > 10 * rounding:
            triangular = not (sp.triu(P, 1).nnz and sp.tril(P, -1).nnz)
            hint = " It is triangular: pass P + P.T - diag(P)." if triangular else ""
            raise InputError(f"P must be the full symmetric matrix.{hint}")
        P = P + skew / 2
    clock.require(entries=P.nnz)
    unit = _rescaled(P, scale)
    sums = np.bincount(unit.indices, abs(unit.data), len(scale))
    shift = np.full(len(sums), rounding * sums.max())
    if (sums <= 2 * (diagonal > 0) + shift).all():  # Gershgorin's discs
        return P
    if not diagonal.all():  # the factors need the whole diagonal stored
        unit, shift = unit + sp.diags_array(shift, format="csr"), 0 * shift
    if not factors_for(unit, len(scale), clock).definite(shift):
        raise InputError(f"{_NOT_CONVEX}.")
    return P


def _rounding(entries: Vector) -> float:
    if largest(entries) < 2**24 and (entries.round() == entries).all():
        return _DOUBLE_ROUNDING
    if (entries.astype(np.float32) == entries).all():
        return _SINGLE_ROUNDING
    sample = abs(entries[:: 1 + len(entries) // 1000])
    digits = sample / 10 ** (np.floor(np.log10(sample)) - 5)
    return _PRINTED_ROUNDING if largest(digits - digits.round()) < 1e-8 else _DOUBLE_ROUNDING


def _rescaled(matrix: sp.csr_array, scale: Vector) -> sp.csr_array:
    return with_values(matrix, matrix.data * scale[row_numbers(matrix)] * scale[matrix.indices])
