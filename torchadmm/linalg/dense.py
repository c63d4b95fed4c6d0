"""A dense matrix, multiplied in blocks of rows."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchadmm.linalg.kernels import large_product, squared_sums, take, take_columns, total
from torchadmm.linalg.threads import parallel, shares

_CACHE_ENTRIES = 1 << 19  # a block that is converted, or read twice, should stay in the CPU's cache
_DEVICE_ENTRIES = 1 << 24  # a GPU needs large blocks to repay each launch


class DenseMatrix:
    """Products take the precision of the vector, whatever that of `values`."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.device = values.device
        self.shape = (values.shape[0], values.shape[1])
        self.entries = values.numel()

    def apply(self, x: Tensor) -> Tensor:
        def product(share: slice) -> list[Tensor]:
            return [large_product(x, block.T) for _, block in self._blocks(share, x.dtype)]

        pieces = [piece for part in parallel(product, self._shares()) for piece in part]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=-1)

    def adjoint(self, y: Tensor) -> Tensor:
        def product(share: slice) -> Tensor:
            return total(large_product(y[..., rows], block) for rows, block in self._blocks(share, y.dtype))

        return total(parallel(product, self._shares()))

    def moments(self, weights: Tensor) -> Tensor:
        """Xᵀw and (X∘X)ᵀw, stacked, in one pass."""

        def both(rows: slice, block: Tensor) -> Tensor:
            return torch.stack([large_product(weights[..., rows], block), squared_sums(weights[..., rows], block)])

        def product(share: slice) -> Tensor:
            return total(both(*pair) for pair in self._blocks(share, weights.dtype, small=True))

        return total(parallel(product, self._shares()))

    def magnitudes(self, columns: Tensor) -> Tensor:
        """The largest absolute value in each of the given columns, or NaN."""
        largest = self.values.new_zeros(len(columns))
        for _, block in self._blocks(slice(0, self.shape[0]), self.values.dtype, small=True):
            largest = torch.maximum(largest, take(block, columns, 1).abs().amax(0)) if len(block) else largest
        return largest.double()

    def columns(self, indices: Tensor) -> "DenseMatrix":
        return DenseMatrix(take_columns(self.values, indices))

    def rows(self, rows: slice | Tensor) -> "DenseMatrix":
        return DenseMatrix(self.values[rows])

    def scaled(self, factors: Tensor) -> "DenseMatrix":
        return DenseMatrix(self.values * factors)

    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        """Fresh copies of the given rows, `count` at a time."""
        for part in indices.split(count):
            yield take(self.values, part, 0)

    def _shares(self) -> list[slice]:
        return shares(self.shape[0], self.entries)

    def _blocks(self, share: slice, dtype: torch.dtype, small: bool = False) -> Iterator[tuple[slice, Tensor]]:
        """The rows of a share in the given precision: whole if that needs no copy, or else in small blocks."""
        if share.start == share.stop or (dtype == self.values.dtype and not small):
            yield share, self.values[share].to(dtype)
            return
        count = max(8, (_CACHE_ENTRIES if self.values.is_cpu else _DEVICE_ENTRIES) // max(1, self.shape[1]))
        for start in range(share.start, share.stop, count):
            rows = slice(start, min(start + count, share.stop))
            yield rows, self.values[rows].to(dtype)
