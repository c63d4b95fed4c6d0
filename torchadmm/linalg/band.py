"""Consecutive rows of a sparse matrix, and their products.

The structure stays in SciPy on the host. Products run there too, or else on torch copies of the band and of its
transpose: torch multiplies by a transposed CSR matrix a hundred times more slowly.
"""

import warnings
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchadmm.linalg.kernels import on_host
from torchadmm.linalg.threads import unlocked_cache

Compressed: TypeAlias = sp.csr_array | sp.csc_array


class Band:
    def __init__(self, values: Compressed, device: torch.device) -> None:
        self.values, self.device = values, device

    @classmethod
    def cut(cls, rows: sp.csr_array, start: int, stop: int, device: torch.device) -> "Band":
        """It shares the memory of `rows`."""
        first, last = rows.indptr[start], rows.indptr[stop]
        index = np.int32 if max(last - first, *rows.shape) < 2**31 else np.int64  # int32 doubles the speed
        indices = rows.indices[first:last].astype(index, copy=False)
        pointers = (rows.indptr[start : stop + 1] - first).astype(index, copy=False)
        return cls(_view(sp.csr_array, rows.data[first:last], indices, pointers, (stop - start, rows.shape[1])), device)

    @property
    def single(self) -> "Band":
        """With values in float32."""
        return self if self.values.dtype == np.float32 else self._narrowed

    @unlocked_cache
    def by_column(self) -> sp.csc_array:
        return self.values.tocsc()

    def apply(self, x: Tensor) -> Tensor:
        if not on_host(x):
            return _product(self._uploaded.to(x.dtype), x)
        if x.ndim == 2 and x.dtype == torch.float32 and self.values.format == "csr" and self.values.nnz:
            # torch's kernel for embeddings is this product, and is three times as fast as SciPy's.
            pointers, indices, data = self._arrays
            table = x.T.contiguous()
            return embedding_bag(
                indices, table, pointers, mode="sum", per_sample_weights=data, include_last_offset=True
            ).T
        return torch.from_numpy((self.values @ x.numpy().T).T).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed_for(y).apply(y)

    def squared_adjoint(self, y: Tensor) -> Tensor:
        band = self._transposed_for(y)
        if not on_host(y):
            return _product(band._uploaded.to(y.dtype) * band._uploaded.to(y.dtype), y)
        with np.errstate(all="ignore"):
            return band._with(np.square(band.values.data, dtype=y.numpy().dtype)).apply(y)

    def gram(self, weights: Tensor) -> Tensor:
        """XᵀWX, by a sparse product on the host."""
        rows = self.values.tocsr()
        data = rows.data * np.repeat(weights.sqrt().numpy(force=True), np.diff(rows.indptr))
        root = _view(sp.csr_array, data, rows.indices, rows.indptr, rows.shape)
        return torch.from_numpy((root.T.tocsr() @ root).toarray()).to(self.device)

    def _transposed_for(self, y: Tensor) -> "Band":
        return self._transposed_rows if y.ndim == 2 and y.dtype == torch.float32 else self._transposed

    def _with(self, data: np.ndarray) -> "Band":
        values = self.values
        return Band(_view(type(values), data, values.indices, values.indptr, values.shape), self.device)

    @unlocked_cache
    def _narrowed(self) -> "Band":
        return self._with(self.values.data.astype(np.float32))

    @unlocked_cache
    def _transposed(self) -> "Band":
        values, kind = self.values, sp.csc_array if self.values.format == "csr" else sp.csr_array
        return Band(_view(kind, values.data, values.indices, values.indptr, values.shape[::-1]), self.device)

    @unlocked_cache
    def _transposed_rows(self) -> "Band":
        """The transpose as CSR, which repays its memory in products with many vectors."""
        return Band(self.by_column, self.device)._transposed

    @unlocked_cache
    def _arrays(self) -> list[Tensor]:
        rows = self.values.tocsr()
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they may be read-only
            return [torch.from_numpy(part).to(self.device) for part in (rows.indptr, rows.indices, rows.data)]

    @unlocked_cache
    def _uploaded(self) -> Tensor:
        pointers, indices, data = self._arrays
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta
            shape = self.values.shape
            return torch.sparse_csr_tensor(pointers, indices, data, shape, device=self.device, check_invariants=False)


def _product(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ torch.atleast_2d(x).T).T.reshape(*x.shape[:-1], matrix.shape[0])


def _view(
    kind: type, data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, shape: tuple[int, int]
) -> Compressed:
    """SciPy's constructor copies a slice of a much larger array, so fill an empty matrix instead."""
    values = kind(shape, dtype=data.dtype)
    values.data, values.indices, values.indptr = data, indices, pointers
    return values
