"""A sparse matrix, held as bands of rows."""

from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.linalg.band import Band
from torchadmm.linalg.matrix import BLOCK_SCORES, Matrix
from torchadmm.linalg.threads import even_cuts, parallel, parallel_sums, shares

_BAND_ENTRIES = 1 << 20  # bounds the temporaries of a product, and keeps a transposition in cache
_WIDE = 1 << 18  # columns; transposing more misses the cache, and takes as long as two selections by row
_ENTRIES_PER_COLUMN = 4  # at least, or summing the bands' products would outweigh making them


class SparseMatrix(Matrix):
    sparse = True
    batch_cost = 0.5

    def __init__(self, bands: list[Band]) -> None:
        self.bands, self.device, first = bands, bands[0].device, bands[0].values
        self.dtype = torch.float32 if first.dtype == np.float32 else torch.float64
        self._edges = [0, *accumulate(band.values.shape[0] for band in bands)]
        self._spans = dict(zip(pairwise(self._edges), bands, strict=True))
        self.shape, self.entries = (self._edges[-1], first.shape[1]), sum(band.values.nnz for band in bands)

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
        count = threads * max(1, rows.nnz // (threads * max(_BAND_ENTRIES, _ENTRIES_PER_COLUMN * width)))
        edges = [0, *np.searchsorted(rows.indptr, np.arange(1, count) * (rows.nnz / count)).tolist(), height]
        return cls([Band.cut(rows, start, stop, device) for start, stop in pairwise(edges)])

    def for_outputs(self, outputs: int) -> "SparseMatrix":
        """A band's scores are few, or no more than the coefficients."""
        most, bands = max(BLOCK_SCORES // outputs, self.shape[1]), []
        for band in self.bands:
            cuts = even_cuts(band.values.shape[0], -(-band.values.shape[0] // most))
            bands += [Band.cut(band.values.tocsr(), rows.start, rows.stop, self.device) for rows in cuts]
        return SparseMatrix(bands)

    def arranged(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return x.to(dtype).t().contiguous().t()

    def cuts(self, outputs: int, dtype: torch.dtype, reread: bool = True) -> list[slice]:
        return [slice(*span) for span in self._spans]

    def block(self, rows: slice, dtype: torch.dtype) -> Band:
        band = self._spans[rows.start, rows.stop]
        return band.single if dtype == torch.float32 else band

    def gram(self, weights: Tensor) -> Tensor:
        """XᵀWX. It takes the square of each row's entries, so it suits rows that have few."""
        return parallel_sums(
            lambda rows: [self.block(rows, torch.float64).gram(weights[rows])], self.cuts(1, self.dtype)
        )[0]

    def magnitudes(self, columns: Tensor) -> Tensor:
        picks = columns.cpu().numpy()
        largest, wanted = np.zeros(self.shape[1]), np.zeros(self.shape[1], dtype=bool)
        wanted[picks] = True
        for band in self.bands:
            rows = band.values.tocsr()
            found = wanted.take(rows.indices).nonzero()
            with np.errstate(invalid="ignore"):
                np.maximum.at(largest, rows.indices[found], np.abs(rows.data[found]))
        return torch.from_numpy(largest[picks]).to(self.device)

    def columns(self, indices: Tensor, again: bool = True) -> "SparseMatrix":
        picks, by_column = indices.cpu().numpy(), again and self.shape[1] <= _WIDE

        def select(band: Band) -> Band:
            if len(picks) == 0:
                return Band(sp.csc_array((band.values.shape[0], 0)), self.device)
            return Band((band.by_column if by_column else band.values)[:, picks], self.device)

        return SparseMatrix(parallel(select, self.bands))

    def rows(self, rows: slice | Tensor) -> "SparseMatrix":
        if isinstance(rows, slice) and (rows.start, rows.stop) in self._spans:
            return SparseMatrix([self._spans[rows.start, rows.stop]])
        picks = np.arange(self.shape[0])[rows] if isinstance(rows, slice) else rows.cpu().numpy()
        taken = self._take_rows(picks)
        groups = [taken[cut] for cut in shares(len(taken), 2 * sum(part.nnz for part in taken))]
        return SparseMatrix(parallel(lambda group: Band(sp.vstack(group, format="csr"), self.device), groups))

    def scaled(self, factors: Tensor) -> "SparseMatrix":
        diagonal = sp.diags_array(factors.cpu().numpy())
        return SparseMatrix([Band(band.values.astype(np.float64) @ diagonal, self.device) for band in self.bands])

    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        for taken in self._take_rows(indices.cpu().numpy()):
            for start in range(0, taken.shape[0], count):
                block = Band.cut(taken, start, min(start + count, taken.shape[0]), self.device)
                yield torch.from_numpy(block.values.toarray()).to(self.device)

    def _take_rows(self, picks: np.ndarray) -> list[sp.csr_array]:
        parts = np.split(picks, np.searchsorted(picks, self._edges[1:-1]))

        def take(k: int) -> sp.csr_array:
            values = self.bands[k].values
            return (values if len(parts[k]) == values.shape[0] else values[parts[k] - self._edges[k]]).tocsr()

        return parallel(take, range(len(parts)))
