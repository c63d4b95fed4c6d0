"""Compressed sparse rows as three dense tensors, which torch can select from on any device.

Its own sparse tensors serve only for products: they have no kernels that select rows.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchadmm.errors import InputError
from torchadmm.linalg.kernels import shared, without_autocast
from torchadmm.linalg.threads import unlocked_cache


@dataclass(frozen=True, eq=False)
class CSR:
    """The columns of each row ascend. Nothing is read from the device but the sizes that `take` and `split` need."""

    pointers: Tensor
    indices: Tensor
    values: Tensor
    width: int

    @classmethod
    def of_scipy(cls, rows: sp.csr_array) -> "CSR":
        arrays = rows.indptr, rows.indices[: rows.nnz], rows.data[: rows.nnz]
        pointers, indices, values = (shared(np.ascontiguousarray(array)) for array in arrays)
        return cls(pointers, indices, values, rows.shape[1])

    @classmethod
    def of_tensor(cls, matrix: Tensor) -> "CSR":
        """It shares the memory of a well-formed CSR tensor. torch does not check its sparse tensors, so this does."""
        if matrix.layout == torch.sparse_csc:
            parts = matrix.ccol_indices(), matrix.row_indices(), matrix.values()
            return cls._of_compressed(*parts, matrix.shape[0]).transposed()
        if matrix.layout == torch.sparse_csr:
            return cls._of_compressed(matrix.crow_indices(), matrix.col_indices(), matrix.values(), matrix.shape[1])
        entries = matrix.to_sparse_coo()
        return cls._of_entries(entries._indices(), entries._values(), (matrix.shape[0], matrix.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pointers) - 1, self.width

    def to(self, device: torch.device) -> "CSR":
        """With indices in int32 where they fit, which makes products faster."""
        index = _index_type(len(self.values), *self.shape)
        pointers, indices = (part.to(index).to(device) for part in (self.pointers, self.indices))
        return CSR(pointers, indices, self.values.to(device), self.width)

    def to_scipy(self) -> sp.csr_array:
        values = _widened(self.values.cpu())
        return sp.csr_array((values.numpy(), self.indices.cpu().numpy(), self.pointers.cpu().numpy()), self.shape)

    def cast(self, dtype: torch.dtype) -> "CSR":
        return self if dtype == self.values.dtype else replace(self, values=self.values.to(dtype))

    def apply(self, x: Tensor) -> Tensor:
        if not (len(self.values) and x.numel()):
            return x.new_zeros((*x.shape[:-1], self.shape[0]))
        with without_autocast(x.device):
            return (self._tensor @ x.t()).t()

    def entry_rows(self) -> Tensor:
        return torch.repeat_interleave(self.pointers.diff(), output_size=len(self.values))

    def transposed(self) -> "CSR":
        columns, order = self.indices.sort(stable=True)
        pointers = _pointers(columns, self.width)
        return CSR(pointers, self.entry_rows()[order], self.values[order], self.shape[0])

    def take(self, rows: Tensor) -> "CSR":
        starts = self.pointers[rows]
        lengths = self.pointers[rows + 1] - starts
        pointers = pad(lengths.cumsum(0), (1, 0))
        count = int(pointers[-1])
        pointers = pointers.to(_index_type(count, len(self.values), len(rows), self.width))
        places = (starts - pointers[:-1]).repeat_interleave(lengths, output_size=count)
        places += torch.arange(count, dtype=places.dtype, device=places.device)
        return CSR(pointers, self.indices[places].to(pointers.dtype), self.values[places], self.width)

    def split(self, edges: Sequence[int]) -> list["CSR"]:
        if len(edges) == 2:
            return [self]
        offsets = torch.stack([self.pointers[edge] for edge in edges]).tolist()
        return [
            CSR(self.pointers[start : stop + 1] - first, self.indices[first:last], self.values[first:last], self.width)
            for (start, stop), (first, last) in zip(pairwise(edges), pairwise(offsets), strict=True)
        ]

    def dense(self) -> Tensor:
        return self.values.new_zeros(self.shape).index_put_((self.entry_rows(), self.indices), self.values)

    @unlocked_cache
    def _tensor(self) -> Tensor:
        parts, device = (self.pointers, self.indices, self.values), self.values.device
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta
            return torch.sparse_csr_tensor(*parts, self.shape, device=device, check_invariants=False)

    @classmethod
    def _of_compressed(cls, pointers: Tensor, indices: Tensor, values: Tensor, width: int) -> "CSR":
        rows, count = cls(pointers.contiguous(), indices.contiguous(), values.contiguous(), width), len(values)
        sound = (pointers[0] == 0) & (pointers[-1] == count) & (pointers.diff() >= 0).all()
        ascends = pad(indices[1:] > indices[:-1], (1, 1), value=True)
        ascends.index_fill_(0, pointers.clamp(0, len(indices)).long(), True)  # a row may begin anywhere
        sound, ordered = torch.stack([sound & _within(indices, width), ascends.all()]).tolist()
        _require(sound and len(indices) == count)
        if ordered:
            return rows
        return cls._of_entries(torch.stack([rows.entry_rows(), indices]).long(), values, rows.shape)

    @classmethod
    def _of_entries(cls, positions: Tensor, values: Tensor, shape: tuple[int, int]) -> "CSR":
        """Values at one position add up, and the matrix is then in float32 at least."""
        _require(bool(_within(positions[0], shape[0]) & _within(positions[1], shape[1])))
        wide = _widened(values)
        entries = torch.sparse_coo_tensor(positions, wide, shape, device=values.device, check_invariants=False)
        entries = entries.coalesce()
        (rows, columns), sums = entries.indices().contiguous(), entries.values()
        sums = sums.to(values.dtype) if len(sums) == len(values) else sums
        return cls(_pointers(rows, shape[0]), columns, sums, shape[1])


def _widened(values: Tensor) -> Tensor:
    return values.float() if values.dtype in (torch.float16, torch.bfloat16) else values


def _index_type(*sizes: int) -> torch.dtype:
    return torch.int32 if max(sizes) < 2**31 - 1 else torch.int64


def _pointers(rows: Tensor, height: int) -> Tensor:
    """Where each row begins, given the row of each entry in ascending order."""
    everyone = torch.arange(height + 1, dtype=rows.dtype, device=rows.device)
    return torch.searchsorted(rows, everyone, out_int32=rows.dtype == torch.int32)


def _within(indices: Tensor, size: int) -> Tensor:
    return ((indices >= 0) & (indices < size)).all()


def _require(sound: bool) -> None:
    if not sound:
        raise InputError("the indices of the sparse tensor do not fit its shape and its values.")
