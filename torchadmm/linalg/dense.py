"""A dense matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.kernels import large_product, squared_sums, take, take_columns
from torchadmm.linalg.matrix import BLOCK_SCORES, Matrix
from torchadmm.linalg.threads import even_cuts, shares

_CACHE_ENTRIES = 1 << 20  # a block that is converted, or read twice, should stay in the CPU's cache
_DEVICE_ENTRIES = 1 << 24  # a GPU needs large blocks to repay each launch
_ROWS_PER_OUTPUT = 8  # so that reading a block outweighs summing its product
_COLUMN_RUN = 1024  # rows of a block of a matrix that is stored by column; shorter runs defeat the prefetcher


class _Block(NamedTuple):
    values: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return large_product(x, self.values.T)

    def adjoint(self, y: Tensor) -> Tensor:
        return large_product(y, self.values)

    def squared_adjoint(self, y: Tensor) -> Tensor:
        return squared_sums(y, self.values)


class DenseMatrix(Matrix):
    sparse = False
    batch_cost = 0.1  # one product waits for memory

    def __init__(self, values: Tensor) -> None:
        self.values, self.device, self.dtype = values, values.device, values.dtype
        self.shape = (values.shape[0], values.shape[1])
        self.entries = values.numel()

    def cuts(self, outputs: int, dtype: torch.dtype, reread: bool = True) -> list[slice]:
        height, width = self.shape
        threads = shares(height, self.entries)
        if dtype == self.dtype and not reread:
            return threads
        entries, scores = (_CACHE_ENTRIES, BLOCK_SCORES) if self.values.is_cpu else (_DEVICE_ENTRIES, _DEVICE_ENTRIES)
        entries //= 1 if dtype == self.dtype else 2  # the cache then holds the block and its copy
        fewest = _COLUMN_RUN if dtype == self.dtype and self.values.stride(0) == 1 else 1
        rows = max(min(max(entries // max(width, 1), fewest), scores // outputs), min(_ROWS_PER_OUTPUT * outputs, 512))
        return even_cuts(height, len(threads) * -(-height // (rows * len(threads))))

    def block(self, rows: slice, dtype: torch.dtype) -> _Block:
        values = self.values if rows.stop - rows.start == self.shape[0] else self.values[rows]
        return _Block(values if dtype == self.dtype else values.to(dtype))

    def magnitudes(self, columns: Tensor) -> Tensor:
        largest = self.values.new_zeros(len(columns))
        for rows in self.cuts(1, self.dtype) if self.shape[0] else ():
            largest = torch.maximum(largest, take(self.values[rows], columns, 1).abs().amax(0))
        return largest.double()

    def columns(self, indices: Tensor, again: bool = True) -> "DenseMatrix":
        return DenseMatrix(take_columns(self.values, indices))

    def rows(self, rows: slice | Tensor) -> "DenseMatrix":
        return DenseMatrix(self.values[rows])

    def scaled(self, factors: Tensor) -> "DenseMatrix":
        return DenseMatrix(self.values * factors)

    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        for part in indices.split(count):
            yield take(self.values, part, 0)
