"""Where a reader puts its large arrays."""

import mmap
import threading
import weakref
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix

_BLOCK = 1 << 20  # entries that are copied at once
_PAGES_WORTH = 1 << 16  # bytes; for less, whole pages would be a waste
_REGION = 1 << 24  # bytes that are mapped at once, so that huge pages can hold them: those fault ten times as fast

SparseRows = tuple[np.ndarray, np.ndarray, np.ndarray]  # the values, their columns, and each row's count of them


class Space:
    """Memory. Threads may call it at once."""

    _lock = threading.Lock()
    _region: mmap.mmap | None = None
    _used = 0

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array of the result: a dense matrix, or the values, indices or row starts of a sparse one."""
        return np.empty(shape, dtype)

    def scratch(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array that is needed until the result is filled. When it goes, the system gets its pages back at once."""
        count = int(np.prod(shape))
        if (size := count * np.dtype(dtype).itemsize) < _PAGES_WORTH or not hasattr(mmap, "MADV_DONTNEED"):
            return np.empty(shape, dtype)
        size += -size % mmap.PAGESIZE
        with self._lock:
            if self._region is None or self._used + size > len(self._region):
                self._region, self._used = mmap.mmap(-1, max(size, _REGION), access=mmap.ACCESS_COPY), 0
                with suppress(AttributeError, OSError):  # only Linux has them, and not every kernel
                    self._region.madvise(mmap.MADV_HUGEPAGE)
            region, start, self._used = self._region, self._used, self._used + size
        array = np.frombuffer(region, dtype, count, start)  # every view of it keeps it alive
        weakref.finalize(array, region.madvise, mmap.MADV_DONTNEED, start, size).atexit = False
        return array.reshape(shape)

    def keep(self, array: np.ndarray) -> np.ndarray:
        """A copy in `scratch`."""
        kept = self.scratch(array.shape, array.dtype)
        kept[...] = array
        return kept

    def joined(
        self, blocks: Iterable[SparseRows], shape: tuple[int, int], entries: int, dtype: DTypeLike | None = None
    ) -> csr_matrix:
        """A sparse matrix of so many entries, in the first block's precision unless another is given."""
        index = np.int32 if max(entries, *shape) < 2**31 else np.int64  # as SciPy would convert them to
        values, indices, starts = None, self.empty(entries, index), self.empty(shape[0] + 1, index)
        row = starts[0] = 0
        for own_values, own_indices, lengths in blocks:
            values = self.empty(entries, dtype or own_values.dtype) if values is None else values
            span = slice(first := int(starts[row]), first + len(own_values))
            values[span], indices[span] = own_values, own_indices
            starts[row + 1 : row + 1 + len(lengths)] = first + lengths.cumsum(dtype=np.int64)
            row += len(lengths)
        return csr_matrix((np.empty(0) if values is None else values, indices, starts), shape=shape)

    def take(self, X: np.ndarray | csr_matrix, rows: np.ndarray) -> np.ndarray | csr_matrix:
        """X[rows], copied a block at a time."""
        shape, height = (len(rows), X.shape[1]), max(1, _BLOCK * X.shape[0] // max(X.size, 1))
        spans = [slice(first, first + height) for first in range(0, max(len(rows), 1), height)]
        if isinstance(X, np.ndarray):
            taken = self.empty(shape, X.dtype)
            for span in spans:
                taken[span] = X[rows[span]]
            return taken
        blocks = ((part.data, part.indices, np.diff(part.indptr)) for part in (X[rows[span]] for span in spans))
        return self.joined(blocks, shape, int(np.diff(X.indptr)[rows].sum()))
