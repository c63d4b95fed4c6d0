"""A sparse matrix, held as bands of rows.

The structure stays in SciPy on the host. Products run there too, a band to a thread, or else on torch copies of each
band and of its transpose: torch multiplies by a transposed CSR matrix a hundred times more slowly.
"""

import warnings
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.linalg.kernels import on_host, total
from torchadmm.linalg.threads import parallel, shares

_BAND_ENTRIES = 1 << 21  # bounds the temporaries of a product, and keeps a transposition in cache

Band: TypeAlias = sp.csr_array | sp.csc_array


class SparseMatrix:
    def __init__(self, bands: list[Band], device: torch.device) -> None:
        self.bands = bands
        self.device = device
        self._edges = [0, *accumulate(band.shape[0] for band in bands)]
        self.shape = (self._edges[-1], bands[0].shape[1])

    @classmethod
    def of(cls, matrix: sp.sparray | sp.spmatrix, device: torch.device) -> "SparseMatrix":
        """Bands that share the memory of a canonical CSR matrix of floats."""
        rows = matrix.tocsr()
        if rows.dtype not in (np.float32, np.float64):
            rows = rows.astype(np.float64)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        height, width = rows.shape
        threads = len(shares(height, 2 * rows.nnz))
        count = threads * max(1, rows.nnz // (threads * max(_BAND_ENTRIES // 2, 8 * width)))
        cuts = [0, *np.searchsorted(rows.indptr, np.arange(1, count) * (rows.nnz / count)).tolist(), height]
        return cls([_band(rows, start, stop) for start, stop in pairwise(cuts)], device)

    @property
    def entries(self) -> int:
        """How many numbers a product reads."""
        return sum(band.nnz for band in self.bands)

    def apply(self, x: Tensor) -> Tensor:
        if on_host(x):
            columns = np.ascontiguousarray(x.numpy().T)
            pieces = parallel(lambda band: torch.from_numpy((band @ columns).T), self.bands)
        else:
            pieces = [_device_product(band, x) for band in self._device_bands]
        return torch.cat(pieces, dim=-1).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(y, squared=False)

    def moments(self, weights: Tensor) -> Tensor:
        """Xᵀw and (X∘X)ᵀw, stacked."""
        return torch.stack([self.adjoint(weights), self._adjoint(weights, squared=True)])

    def magnitudes(self, columns: Tensor) -> Tensor:
        """The largest absolute value in each of the given columns, or NaN."""
        picks = columns.cpu().numpy()
        largest, wanted = np.zeros(self.shape[1]), np.zeros(self.shape[1], dtype=bool)
        wanted[picks] = True
        for band in self.bands:
            rows = band.tocsr()
            found = wanted.take(rows.indices).nonzero()
            with np.errstate(invalid="ignore"):
                np.maximum.at(largest, rows.indices[found], np.abs(rows.data[found]))
        return torch.from_numpy(largest[picks]).to(self.device)

    def columns(self, indices: Tensor) -> "SparseMatrix":
        picks = indices.cpu().numpy()
        if len(picks) == 0:
            return SparseMatrix([sp.csc_array((self.shape[0], 0))], self.device)
        return SparseMatrix(parallel(lambda band: band[:, picks], self._by_column), self.device)

    def rows(self, rows: slice | Tensor) -> "SparseMatrix":
        picks = np.arange(self.shape[0])[rows] if isinstance(rows, slice) else rows.cpu().numpy()
        return SparseMatrix.of(sp.vstack(list(self._take_rows(picks)), format="csr"), self.device)

    def scaled(self, factors: Tensor) -> "SparseMatrix":
        diagonal = sp.diags_array(factors.cpu().numpy())
        return SparseMatrix([band.astype(np.float64) @ diagonal for band in self.bands], self.device)

    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        """Fresh dense copies of the given rows, which are in ascending order, at most `count` at a time."""
        for taken in self._take_rows(indices.cpu().numpy()):
            for start in range(0, taken.shape[0], count):
                block = _band(taken, start, min(start + count, taken.shape[0]))
                yield torch.from_numpy(block.toarray()).to(self.device)

    def _take_rows(self, picks: np.ndarray) -> Iterator[sp.csr_array]:
        parts = np.split(picks, np.searchsorted(picks, self._edges[1:-1]))
        for band, start, part in zip(self.bands, self._edges, parts, strict=False):
            yield (band if len(part) == band.shape[0] else band[part - start]).tocsr()

    def _adjoint(self, y: Tensor, squared: bool) -> Tensor:
        def on_cpu(band: Band, part: Tensor) -> Tensor:
            return torch.from_numpy(((_squared(band) if squared else band) @ part.numpy().T).T)

        def on_device(band: Tensor, part: Tensor) -> Tensor:
            return _device_product(band.double() * band.double() if squared else band, part)

        parts = [y[..., start:stop] for start, stop in pairwise(self._edges)]
        if on_host(y):
            pieces = parallel(lambda pair: on_cpu(*pair), list(zip(self._transposes, parts, strict=True)))
        else:
            pieces = list(map(on_device, self._device_transposes, parts))
        return total(pieces).to(y.dtype).contiguous()

    @cached_property
    def _by_column(self) -> list[sp.csc_array]:
        return parallel(lambda band: band.tocsc(), self.bands)

    @cached_property
    def _transposes(self) -> list[Band]:
        kinds = {"csr": sp.csc_array, "csc": sp.csr_array}
        return [
            _view(kinds[band.format], band.data, band.indices, band.indptr, band.shape[::-1]) for band in self.bands
        ]

    @cached_property
    def _device_bands(self) -> list[Tensor]:
        return [_upload(band, self.device) for band in self.bands]

    @cached_property
    def _device_transposes(self) -> list[Tensor]:
        return [_upload(band, self.device) for band in self._transposes]


def _view(kind: type, data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, shape: tuple[int, int]) -> Band:
    """SciPy's constructor copies a slice of a much larger array, so fill an empty matrix instead."""
    band = kind(shape, dtype=data.dtype)
    band.data, band.indices, band.indptr = data, indices, pointers
    return band


def _band(rows: sp.csr_array, start: int, stop: int) -> sp.csr_array:
    first, last = rows.indptr[start], rows.indptr[stop]
    index = np.int32 if max(last - first, *rows.shape) < 2**31 else np.int64  # int32 doubles the speed
    indices, pointers = rows.indices[first:last], rows.indptr[start : stop + 1] - first
    shape = (stop - start, rows.shape[1])
    return _view(sp.csr_array, rows.data[first:last], indices.astype(index, copy=False), pointers.astype(index), shape)


def _squared(band: Band) -> Band:
    with np.errstate(all="ignore"):
        return _view(type(band), np.square(band.data, dtype=np.float64), band.indices, band.indptr, band.shape)


def _upload(band: Band, device: torch.device) -> Tensor:
    rows = band.tocsr()
    pointers, indices, data = (torch.tensor(part, device=device) for part in (rows.indptr, rows.indices, rows.data))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta
        return torch.sparse_csr_tensor(pointers, indices, data, rows.shape, device=device, check_invariants=False)


def _device_product(band: Tensor, x: Tensor) -> Tensor:
    return (band.to(x.dtype) @ torch.atleast_2d(x).T).T.reshape(*x.shape[:-1], band.shape[0])
