"""A band of sparse rows in SciPy, whose kernels are the faster ones on the CPU."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchadmm.devices import HOST
from torchadmm.linalg.band import Band, Compressed
from torchadmm.linalg.csr import CSR
from torchadmm.linalg.kernels import on_host
from torchadmm.linalg.threads import parallel, shares, unlocked_cache

_WIDE = 1 << 18  # columns; transposing more misses the cache, and takes as long as two selections by row


class ScipyBand(Band):
    device = HOST

    def __init__(self, values: Compressed) -> None:
        self.values, self.shape, self.entries = values, values.shape, values.nnz
        self.dtype = torch.float32 if values.data.itemsize == 4 else torch.float64

    def block(self, dtype: torch.dtype) -> "ScipyBand":
        return self._narrowed if dtype.itemsize < self.dtype.itemsize else self

    def apply(self, x: Tensor) -> Tensor:
        if not on_host(x):
            return self._in_torch.cast(x.dtype).apply(x)
        if x.ndim == 2 and x.dtype == torch.float32 and self.values.format == "csr" and self.entries:
            # torch's kernel for embeddings is this product, and is three times as fast as SciPy's.
            rows, table = self._in_torch, x.T.contiguous()
            return embedding_bag(
                rows.indices, table, rows.pointers, mode="sum", per_sample_weights=rows.values, include_last_offset=True
            ).T
        return torch.from_numpy((self.values @ x.numpy().T).T).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed_for(y).apply(y)

    def squared_adjoint(self, y: Tensor) -> Tensor:
        band = self._transposed_for(y)
        with np.errstate(all="ignore"):
            return band._with(np.square(band.values.data, dtype=f"f{y.element_size()}")).apply(y)

    def gram(self, weights: Tensor) -> Tensor:
        rows = self.values.tocsr()
        data = rows.data * np.repeat(weights.double().sqrt().numpy(force=True), np.diff(rows.indptr))
        root = _view(sp.csr_array, data, rows.indices, rows.indptr, rows.shape)
        return torch.from_numpy((root.T.tocsr() @ root).toarray())

    def magnitudes(self, columns: Tensor) -> Tensor:
        rows, largest, wanted = self.values.tocsr(), np.zeros(self.shape[1]), np.zeros(self.shape[1], dtype=bool)
        wanted[columns.numpy()] = True
        found = wanted.take(rows.indices).nonzero()
        with np.errstate(invalid="ignore"):
            np.maximum.at(largest, rows.indices[found], np.abs(rows.data[found]))
        return torch.from_numpy(largest[columns.numpy()])

    def columns(self, indices: Tensor, again: bool) -> "ScipyBand":
        if len(indices) == 0:
            return ScipyBand(sp.csc_array((self.shape[0], 0)))
        return ScipyBand((self._by_column if again and self.shape[1] <= _WIDE else self.values)[:, indices.numpy()])

    def rows(self, indices: Tensor) -> "ScipyBand":
        picks = indices.numpy()
        whole = len(picks) == self.shape[0] and (np.diff(picks) > 0).all()
        return ScipyBand((self.values if whole else self.values[picks]).tocsr())

    def split(self, edges: Sequence[int]) -> list["ScipyBand"]:
        rows = self.values.tocsr()
        return [ScipyBand(consecutive(rows, start, stop)) for start, stop in pairwise(edges)]

    def scaled(self, factors: Tensor) -> "ScipyBand":
        return ScipyBand(self.values.astype(np.float64) @ sp.diags_array(factors.numpy()))

    def dense(self) -> Tensor:
        return torch.from_numpy(self.values.toarray())

    def arrays(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._in_torch.values, self._in_torch.indices, self._in_torch.pointers.diff()

    @classmethod
    def regrouped(cls, bands: list["ScipyBand"]) -> list["ScipyBand"]:
        """One for each thread."""
        groups = [bands[cut] for cut in shares(len(bands), 2 * sum(band.entries for band in bands))]
        return parallel(lambda group: cls(sp.vstack([band.values for band in group], format="csr")), groups)

    def _transposed_for(self, y: Tensor) -> "ScipyBand":
        return self._transposed_rows if y.ndim == 2 and y.dtype == torch.float32 else self._transposed

    def _with(self, data: np.ndarray) -> "ScipyBand":
        values = self.values
        return ScipyBand(_view(type(values), data, values.indices, values.indptr, values.shape))

    @unlocked_cache
    def _by_column(self) -> sp.csc_array:
        return self.values.tocsc()

    @unlocked_cache
    def _narrowed(self) -> "ScipyBand":
        return self._with(self.values.data.astype(np.float32))

    @unlocked_cache
    def _transposed(self) -> "ScipyBand":
        values, kind = self.values, sp.csc_array if self.values.format == "csr" else sp.csr_array
        return ScipyBand(_view(kind, values.data, values.indices, values.indptr, values.shape[::-1]))

    @unlocked_cache
    def _transposed_rows(self) -> "ScipyBand":
        """The transpose as CSR, which repays its memory in products with many vectors."""
        return ScipyBand(self._by_column)._transposed

    @unlocked_cache
    def _in_torch(self) -> CSR:
        return CSR.of_scipy(self.values.tocsr())


def consecutive(rows: sp.csr_array, start: int, stop: int) -> sp.csr_array:
    """rows[start:stop], in the memory of their values."""
    first, last = rows.indptr[start], rows.indptr[stop]
    index = np.int32 if max(last - first, *rows.shape) < 2**31 else np.int64  # int32 doubles the speed
    indices = rows.indices[first:last].astype(index, copy=False)
    pointers = (rows.indptr[start : stop + 1] - first).astype(index, copy=False)
    return _view(sp.csr_array, rows.data[first:last], indices, pointers, (stop - start, rows.shape[1]))


def _view(
    kind: type, data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, shape: tuple[int, int]
) -> Compressed:
    """SciPy's constructor copies a slice of a much larger array, so fill an empty matrix instead."""
    values = kind(shape, dtype=data.dtype)
    values.data, values.indices, values.indptr = data, indices, pointers
    return values
