"""A matrix in a mapped file, which may be larger than memory. No large part of it is ever copied."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.devices import HOST
from torchadmm.linalg.dense import COLUMN_RUN, DenseMatrix, dense_block
from torchadmm.linalg.matrix import BLOCK_SCORES, Matrix, StoredBlock
from torchadmm.linalg.scipy_band import ScipyBand, consecutive
from torchadmm.linalg.sparse import ENTRIES_PER_COLUMN, SparseMatrix
from torchadmm.linalg.threads import even_cuts, parallel_sums, pool_size

COPIED = 1 << 26  # bytes. A matrix or a selection within this is treated as any other, which makes its products faster
_ENTRIES = 1 << 20  # of a block: it stays in the cache, and outweighs the work of selecting it

Read = Callable[[slice | Tensor], Matrix]


def is_large_and_mapped(values: Any) -> bool:
    """Whether a NumPy matrix, or a canonical CSR one, is a view of a np.memmap and too large to copy."""
    sparse = sp.issparse(values) and values.format == "csr"
    owner = values.data if sparse else values
    if not isinstance(owner, np.ndarray) or values.ndim != 2 or _bytes(owner.size, owner.itemsize, sparse) <= COPIED:
        return False
    while isinstance(owner, np.ndarray) and not (isinstance(owner, np.memmap) and owner.offset is not None):
        owner = owner.base
    return isinstance(owner, np.memmap) and (not sparse or values.has_canonical_format)


@dataclass(eq=False)
class MappedMatrix(Matrix):
    """Selections and conversions are made anew for each block, whenever it is used."""

    read: Read  # some rows, as a matrix of one block that nothing else holds
    shape: tuple[int, int]
    entries: int
    height: int  # the most rows of a block

    def __post_init__(self) -> None:
        kind = self.read(slice(0, 0))
        self.device, self.dtype, self.sparse, self.batch_cost = HOST, kind.dtype, kind.sparse, kind.batch_cost

    @classmethod
    def of_dense(cls, values: np.ndarray, convert: Callable[[np.ndarray], Matrix]) -> "MappedMatrix":
        def read(rows: slice | Tensor) -> Matrix:
            return convert(values[rows if isinstance(rows, slice) else rows.numpy()])

        height = max(_ENTRIES // values.shape[1], COLUMN_RUN if values.strides[0] == values.itemsize else 1)
        return cls(read, (values.shape[0], values.shape[1]), values.size, height)

    @classmethod
    def of_sparse(cls, values: sp.csr_array) -> "MappedMatrix":
        def read(rows: slice | Tensor) -> Matrix:
            part = consecutive(values, rows.start, rows.stop) if isinstance(rows, slice) else values[rows.numpy()]
            return SparseMatrix([ScipyBand(part if part.dtype in (np.float32, np.float64) else part.astype(float))])

        entries = max(_ENTRIES, ENTRIES_PER_COLUMN * values.shape[1])
        return cls(read, values.shape, values.nnz, max(1, entries * values.shape[0] // values.nnz))

    def cuts(self, outputs: int, dtype: torch.dtype, reread: bool = True) -> list[slice]:
        height = min(self.height, max(BLOCK_SCORES // outputs, self.shape[1] if self.sparse else 1))
        return even_cuts(self.shape[0], pool_size() * -(-self.shape[0] // (height * pool_size())))

    def block(self, rows: slice, dtype: torch.dtype) -> StoredBlock:
        if isinstance(part := self.read(rows), DenseMatrix):
            return dense_block(part.values, dtype, self.entries)
        return part.block(slice(0, rows.stop - rows.start), dtype)

    def arranged(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self.read(slice(0, 0)).arranged(x, dtype)

    def gram(self, weights: Tensor) -> Tensor:
        return parallel_sums(lambda rows: [self.read(rows).gram(weights[rows])], self.cuts(1, self.dtype))[0]

    def magnitudes(self, columns: Tensor) -> Tensor:
        return reduce(torch.maximum, (part.magnitudes(columns) for part in self._parts()))

    def columns(self, indices: Tensor, again: bool = True) -> Matrix:
        def read(rows: slice | Tensor) -> Matrix:
            return self.read(rows).columns(indices, again=False)

        return replace(self, read=read, shape=(self.shape[0], len(indices)))._copied_if_small()

    def rows(self, rows: slice | Tensor) -> Matrix:
        if not isinstance(rows, slice):
            picks = rows
            return replace(
                self, read=lambda own: self.read(picks[own]), shape=(len(picks), self.shape[1])
            )._copied_if_small()
        first, stop, _ = rows.indices(self.shape[0])
        if stop - first <= self.height:
            return self.read(slice(first, stop))

        def read(own: slice | Tensor) -> Matrix:
            return self.read(slice(first + own.start, first + own.stop) if isinstance(own, slice) else first + own)

        entries = self.entries * (stop - first) // self.shape[0]
        return replace(self, read=read, shape=(stop - first, self.shape[1]), entries=entries)

    def scaled(self, factors: Tensor) -> Matrix:
        return replace(self, read=lambda rows: self.read(rows).scaled(factors))

    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        for part in indices.split(self.height):
            yield from self.read(part).dense_rows(torch.arange(len(part), device=HOST), count)

    def arrays(self) -> Iterator[Tensor]:
        for kind in range(len(list(self.read(slice(0, 0)).arrays()))):
            yield from (list(part.arrays())[kind] for part in self._parts())

    def _parts(self) -> Iterator[Matrix]:
        return map(self.read, even_cuts(self.shape[0], -(-self.shape[0] // self.height)))

    def _copied_if_small(self) -> Matrix:
        """Of a new selection. One that is too large estimates its `entries` from the rows that showed it to be."""
        parts: list[Any] = []
        rows = entries = 0
        for part in self._parts():
            parts.append(part)
            rows, entries = rows + part.shape[0], entries + part.entries
            expected = entries * self.shape[0] // max(rows, 1)
            if _bytes(entries if self.sparse else expected, self.dtype.itemsize, self.sparse) > COPIED:
                return replace(self, entries=expected)
        if self.sparse:
            return SparseMatrix.of_scipy(sp.vstack([part.bands[0].values for part in parts], format="csr"), HOST)
        return DenseMatrix(torch.cat([part.values for part in parts]))


def _bytes(entries: int, itemsize: int, sparse: bool) -> int:
    return entries * (itemsize + 4 * sparse)
