"""Pooled means and deviations of columns, at any scale. They take one round unless a column is unusual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.errors import InputError, refusal
from torchadmm.linalg.design import Design
from torchadmm.linalg.kernels import matmul, total
from torchadmm.linalg.matrix import Matrix
from torchadmm.transport.communicator import Communicator

_EXTREME = 1e80  # beyond this, or below its inverse, squares and their products leave the range of float64
_FEW_EMPTY = 100  # columns that a rank checks alone, which spares a round; more would cost a pass over the data
_OFF_CENTRE = 1e3  # mean ÷ deviation, above which a column is centred explicitly


@dataclass(frozen=True)
class Standardised:
    """Each shard's view of (X − mean) ÷ deviation. A constant column has deviation 0, and is all zero in the view."""

    designs: Callable[[], list[Design]]  # which uploads to the rows' device
    inverse: Tensor  # that of the designs
    mean: Tensor
    deviation: Tensor
    weight: float  # of all rows
    off_centre: float  # the largest mean ÷ deviation of a column that is not patched


def column_sums(matrices: Sequence[Matrix], weights: Sequence[Tensor]) -> Tensor:
    """Each column's weighted sum and sum of squares."""
    return total(torch.stack([*matrix.moments(w)]) for matrix, w in zip(matrices, weights, strict=True))


def moments(matrices: Sequence[Matrix], sums: Tensor, weight: float) -> Tensor:
    """The `column_sums`, with one more column.

    That holds the total weight, and whether a column whose squares sum to zero may hold values that underflow.
    """
    doubt = False
    if any(matrix.dtype == torch.float64 for matrix in matrices):  # no other type's squares can underflow in float64
        empty = (sums[1] == 0).nonzero()[:, 0]
        doubt = len(empty) > _FEW_EMPTY or (len(empty) > 0 and bool(_magnitudes(matrices, empty).any()))
    return torch.cat([sums, sums.new_tensor([[weight], [doubt]])], dim=1)


def standardise(
    name: str, matrices: Sequence[Matrix], weights: Sequence[Tensor], sums: Tensor, centre: bool, comm: Communicator
) -> Standardised:
    """`sums` is `moments`, summed over the ranks. Without `centre`, the means and the last column are zero."""
    weight, rows_device = sums[0, -1], matrices[0].device
    if not weight > 0:
        raise InputError("there is nothing to fit: no rank has a row with a weight above zero.")
    mean, square = sums[:, :-1] / weight
    unit = _units(name, matrices, square if sums[1, -1] else square.masked_fill(square == 0, 1.0), comm)
    if unit is not None:
        matrices = [matrix.scaled((1 / unit).to(rows_device)) for matrix in matrices]
        mean, square = comm.sum(column_sums(matrices, weights).to(sums.device))[0] / weight
    off_centre = (mean * (square - mean * mean).rsqrt()).abs_().nan_to_num_(0.0, 0.0)
    mean = mean if centre else torch.zeros_like(mean)
    variance = square - mean * mean
    patched = (mean * mean > _OFF_CENTRE**2 * variance).nonzero()[:, 0]
    patches = [w.new_zeros((0, len(w))) for w in weights]
    inverse = variance.rsqrt().nan_to_num_(0.0, 0.0).index_fill_(0, patched, 0.0)
    if len(patched):
        columns, centres = moved([patched, mean[patched, None]], rows_device)
        patches = [matrix.dense_columns(columns) - centres for matrix in matrices]
        sums = total(matmul(torch.stack([p, p * p]), w) for p, w in zip(patches, weights, strict=True))
        drift, spread = comm.sum(sums.to(mean.device))[0] / weight
        spread = spread - drift * drift
        varies = spread > (1e-15 * mean[patched]) ** 2
        mean[patched] += drift
        variance[patched] = spread * varies
        kept, drift, scale = moved([varies.nonzero()[:, 0], drift[:, None], spread.rsqrt()[:, None]], rows_device)
        patched, patches = patched[varies], [((p - drift) * scale)[kept] for p in patches]

    def designs() -> list[Design]:
        centres, scales, columns = moved([mean, inverse, patched], rows_device)
        return [Design(m, centres, scales, columns, p, float(centre)) for m, p in zip(matrices, patches, strict=True)]

    factor = 1.0 if unit is None else unit
    return Standardised(
        designs,
        inverse,
        mean * factor,
        variance.sqrt() * factor,
        float(weight),
        float(off_centre.index_fill_(0, patched, 0.0).max()),
    )


def _magnitudes(matrices: Sequence[Matrix], columns: Tensor) -> Tensor:
    placed = columns.to(matrices[0].device)
    return torch.stack([matrix.magnitudes(placed) for matrix in matrices]).amax(0).to(columns.device)


def _units(name: str, matrices: Sequence[Matrix], square: Tensor, comm: Communicator) -> Tensor | None:
    """Powers of two that bring extreme columns into range, or None if there are none. Refuses NaN and infinity."""
    odd = (~((square > _EXTREME**-2) & (square < _EXTREME**2))).nonzero()[:, 0]
    if len(odd) == 0:
        return None
    local = _magnitudes(matrices, odd)
    (magnitude,) = comm.sum(local / comm.size)
    if not magnitude.isfinite().all():
        comm.agree(lambda: _refuse_missing(name, matrices, odd[~local.isfinite()][:1]))
    if not magnitude.any():
        return None
    exponent = torch.where(magnitude > 0, magnitude.log2().floor().clamp(-1000, 1000), 0.0)
    return torch.ones_like(square).index_copy_(0, odd, exponent.exp2())


def _refuse_missing(name: str, matrices: Sequence[Matrix], column: Tensor) -> None:
    if len(column):
        values = torch.cat([matrix.dense_columns(column.to(matrix.device))[0] for matrix in matrices])
        row = int((~values.isfinite()).nonzero()[0])
        kind = "NaN" if values[row].isnan() else "infinity"
        cause = f"{name} contains {kind}"
        raise refusal(f"{cause} in row {row}, column {int(column)} (counting from 0).", cause)
