"""A sparse matrix, held as bands of rows."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.linalg.band import Band
from torchadmm.linalg.csr import CSR
from torchadmm.linalg.kernels import is_host
from torchadmm.linalg.matrix import DEVICE_BYTES, Matrix, StoredBlock, block_scores
from torchadmm.linalg.scipy_band import ScipyBand
from torchadmm.linalg.threads import even_cuts, parallel, parallel_sums, shares
from torchadmm.linalg.torch_band import TorchBand

_BAND_ENTRIES = 1 << 20  # on the CPU; bounds the temporaries of a product, and keeps a transposition in cache
ENTRIES_PER_COLUMN = 4  # at least, or summing the bands' products would outweigh making them


class SparseMatrix(Matrix):
    sparse = True
    batch_cost = 0.5

    def __init__(self, bands: Sequence[Band]) -> None:
        self.bands, self.device, self.dtype = bands, bands[0].device, bands[0].dtype
        self._edges = [0, *accumulate(band.shape[0] for band in bands)]
        self._spans = dict(zip(pairwise(self._edges), bands, strict=True))
        self.shape, self.entries = (self._edges[-1], bands[0].shape[1]), sum(band.entries for band in bands)

    @classmethod
    def of_scipy(cls, matrix: sp.sparray | sp.spmatrix, device: torch.device) -> "SparseMatrix":
        """On the CPU, its bands share the memory of a canonical CSR matrix of floats."""
        rows = matrix.tocsr()
        if rows.dtype not in (np.float32, np.float64):
            rows = rows.astype(np.float64)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        if not is_host(device):
            return cls.of_csr(CSR.of_scipy(rows), device)
        return cls(ScipyBand(rows).split(_band_edges(CSR.of_scipy(rows), device)))

    @classmethod
    def of_csr(cls, rows: CSR, device: torch.device) -> "SparseMatrix":
        if is_host(device):
            return cls.of_scipy(rows.to_scipy(), device)
        return cls([TorchBand(part.to(device)) for part in rows.split(_band_edges(rows, device))])

    def for_outputs(self, outputs: int) -> "SparseMatrix":
        """A band's scores are few, or no more than the coefficients."""
        most, bands = max(block_scores(self.device) // outputs, self.shape[1]), []
        for band in self.bands:
            bands += band.split([0, *(rows.stop for rows in even_cuts(band.shape[0], -(-band.shape[0] // most)))])
        return SparseMatrix(bands)

    def arranged(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return x.to(dtype).t().contiguous().t()

    def cuts(self, outputs: int, dtype: torch.dtype, reread: bool = True) -> list[slice]:
        return [slice(*span) for span in self._spans]

    def block(self, rows: slice, dtype: torch.dtype) -> StoredBlock:
        return self._spans[rows.start, rows.stop].block(dtype)

    def gram(self, weights: Tensor) -> Tensor:
        return parallel_sums(lambda span: [self._spans[span].gram(weights[slice(*span)])], list(self._spans))[0]

    def magnitudes(self, columns: Tensor) -> Tensor:
        return reduce(torch.maximum, (band.magnitudes(columns) for band in self.bands))

    def columns(self, indices: Tensor, again: bool = True) -> "SparseMatrix":
        return SparseMatrix(parallel(lambda band: band.columns(indices, again), self.bands))

    def rows(self, rows: slice | Tensor) -> "SparseMatrix":
        if isinstance(rows, slice):
            if (rows.start, rows.stop) in self._spans:
                return SparseMatrix([self._spans[rows.start, rows.stop]])
            rows = torch.arange(*rows.indices(self.shape[0]), device=self.device)
        return SparseMatrix(self.bands[0].regrouped(self._take_rows(rows)))

    def scaled(self, factors: Tensor) -> "SparseMatrix":
        return SparseMatrix([band.scaled(factors) for band in self.bands])

    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        for taken in self._take_rows(indices):
            if height := taken.shape[0]:
                yield from (part.dense() for part in taken.split([*range(0, height, count), height]))

    def arrays(self) -> Iterator[Tensor]:
        for kind in zip(*(band.arrays() for band in self.bands), strict=True):
            yield from kind

    def _take_rows(self, indices: Tensor) -> list[Band]:
        parts = indices.tensor_split(_places(indices, self._edges[1:-1]))
        return parallel(lambda k: self.bands[k].rows(parts[k] - self._edges[k]), range(len(parts)))


def _band_edges(rows: CSR, device: torch.device) -> list[int]:
    """The first rows of bands with equally many entries, and the height."""
    (height, width), entries = rows.shape, len(rows.values)
    threads, size = (
        (len(shares(height, 2 * entries)), _BAND_ENTRIES) if device.type == "cpu" else (1, DEVICE_BYTES // 8)
    )
    count = threads * max(1, entries // (threads * max(size, ENTRIES_PER_COLUMN * width)))
    return [0, *_places(rows.pointers, [-(-entries * k // count) for k in range(1, count)]), height]


def _places(ascending: Tensor, numbers: list[int]) -> list[int]:
    """How many entries are below each number."""
    if not numbers:
        return []
    if ascending.is_cpu:
        return np.searchsorted(ascending.numpy(), numbers).tolist()
    return torch.stack([torch.searchsorted(ascending.contiguous(), n) for n in numbers]).tolist()
