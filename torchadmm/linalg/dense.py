"""A dense matrix, which stays in the type that it came in."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchadmm.linalg.kernels import large_product, squared_sums, take, take_columns, total
from torchadmm.linalg.matrix import BLOCK_SCORES, DEVICE_BYTES, Matrix, block_scores
from torchadmm.linalg.threads import even_cuts, shares

_CACHE_ENTRIES = 1 << 20  # a block that is converted, or read twice, should stay in the CPU's cache
_ALIGNMENT = 64  # bytes, as torch has it: the rounding of a product may depend on it
_MANY_BLOCKS = 16 * _CACHE_ENTRIES  # entries. The copies of fewer would take little memory, even if none were reused
_ROWS_PER_OUTPUT = 8  # so that reading a block outweighs summing its product
COLUMN_RUN = 1024  # rows of a block of a matrix that is stored by column; shorter runs defeat the prefetcher


class _Block(NamedTuple):
    values: Tensor
    copied: bool

    def apply(self, x: Tensor) -> Tensor:
        return large_product(x, self.values.T)

    def adjoint(self, y: Tensor) -> Tensor:
        return large_product(y, self.values)

    def squared_adjoint(self, y: Tensor) -> Tensor:
        if self.copied or self.values.is_cpu:
            return squared_sums(y, self.values, overwrite=self.copied)
        rows = _device_rows(self.values, self.values.dtype)
        return total(map(squared_sums, y.split(rows, -1), self.values.split(rows)))


class DenseMatrix(Matrix):
    sparse = False
    batch_cost = 0.1  # one product waits for memory

    def __init__(self, values: Tensor) -> None:
        self.values, self.device, self.dtype = values, values.device, values.dtype
        self.shape = (values.shape[0], values.shape[1])
        self.entries = values.numel()

    def cuts(self, outputs: int, dtype: torch.dtype, reread: bool = True) -> list[slice]:
        height, width = self.shape
        if not self.values.is_cpu:  # there is no cache to stay in, so only the temporaries bound a block
            rows = max(1, block_scores(self.device) // outputs if reread else height)
            rows = rows if dtype == self.dtype else min(rows, _device_rows(self.values, dtype))
            return even_cuts(height, -(-height // rows))
        threads = shares(height, self.entries)
        if dtype == self.dtype and not reread:
            return threads
        entries = _CACHE_ENTRIES // (1 if dtype == self.dtype else 2)  # the cache then holds the block and its copy
        fewest = COLUMN_RUN if dtype == self.dtype and self.values.stride(0) == 1 else 1
        rows = min(max(entries // max(width, 1), fewest), BLOCK_SCORES // outputs)
        rows = max(rows, min(_ROWS_PER_OUTPUT * outputs, 512))
        return even_cuts(height, len(threads) * -(-height // (rows * len(threads))))

    def block(self, rows: slice, dtype: torch.dtype) -> _Block:
        values = self.values if rows.stop - rows.start == self.shape[0] else self.values[rows]
        return dense_block(values, dtype, self.entries)

    def magnitudes(self, columns: Tensor) -> Tensor:
        largest = self.values.new_zeros(len(columns), dtype=torch.float64)
        entries = _CACHE_ENTRIES if self.values.is_cpu else DEVICE_BYTES // 16  # in float64, and their absolute values
        for block in self.values.split(max(1, entries // max(1, len(columns)))) if self.shape[0] else ():
            largest = torch.maximum(largest, take(block, columns, 1).double().abs_().amax(0))
        return largest

    def columns(self, indices: Tensor, again: bool = True) -> "DenseMatrix":
        return DenseMatrix(take_columns(self.values, indices))

    def rows(self, rows: slice | Tensor) -> "DenseMatrix":
        return DenseMatrix(self.values[rows])

    def scaled(self, factors: Tensor) -> "DenseMatrix":
        return DenseMatrix(self.values * factors)

    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        for part in indices.split(count):
            yield take(self.values, part, 0)

    def arrays(self) -> Iterator[Tensor]:
        yield self.values


def dense_block(values: Tensor, dtype: torch.dtype, entries: int) -> _Block:
    """Some rows of a matrix of so many `entries`, in that type."""
    if dtype == values.dtype:
        return _Block(values, False)
    return _Block(_converted(values, dtype) if values.is_cpu and entries > _MANY_BLOCKS else values.to(dtype), True)


def _converted(values: Tensor, dtype: torch.dtype) -> Tensor:
    """In NumPy's memory. glibc may fail to reuse torch's aligned blocks, and then grows by one at each call."""
    if not values.numel():
        return values.to(dtype)
    size = values.numel() * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    room = torch.from_numpy(memory[-memory.ctypes.data % _ALIGNMENT :][:size]).view(dtype)
    by_column = values.stride(0) < values.stride(1)
    return (room.view(values.shape[::-1]).T if by_column else room.view(values.shape)).copy_(values)


def _device_rows(values: Tensor, dtype: torch.dtype) -> int:
    """The rows of a temporary copy. It takes half the matrix's memory at most, unless that is too little to matter."""
    size = min(max(values.nbytes // 2, DEVICE_BYTES // 4), DEVICE_BYTES)
    return max(1, size // max(1, values.shape[1] * dtype.itemsize))
