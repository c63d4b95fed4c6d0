"""Where a reader puts its large arrays."""

import mmap

import numpy as np
from numpy.typing import DTypeLike

_PAGES_WORTH = 1 << 16  # bytes; for less, whole pages would be a waste


class Space:
    """Memory. Threads may call it at once."""

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array of the result: a dense matrix, or the values, indices or row starts of a sparse one."""
        return np.empty(shape, dtype)

    def scratch(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array that is needed until the result is filled. When it goes, the system gets its pages back at once."""
        if (size := int(np.prod(shape)) * np.dtype(dtype).itemsize) < _PAGES_WORTH:
            return np.empty(shape, dtype)
        return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)

    def keep(self, array: np.ndarray) -> np.ndarray:
        """A copy in `scratch`."""
        kept = self.scratch(array.shape, array.dtype)
        kept[...] = array
        return kept
