"""A `Space` in mapped files, which take no writable memory."""

import mmap
import os
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from torchadmm.io.cache_folder import writing
from torchadmm.io.space import Space

_PAGE = mmap.ALLOCATIONGRANULARITY
_LEAST_MAPPING = 1 << 26  # bytes of scratch. Each mapping holds a descriptor, so later ones are larger
_BLOCK = 1 << 24  # bytes that are copied at once


class DiskSpace(Space):
    """The result's arrays lie in `file`. Those that wait share a file without a name, which no kill leaves behind.

    Arrays outlive the space and its files, as each mapping has a descriptor of its own.
    """

    def __init__(self, folder: str, file: IO[bytes]) -> None:
        self._folder, self._file, self._lock = folder, file, threading.Lock()
        self._offsets: weakref.WeakKeyDictionary[mmap.mmap, tuple[int, int]] = weakref.WeakKeyDictionary()
        self._waiting: IO[bytes] | None = None
        self._pages: mmap.mmap | None = None  # the latest mapping of that file
        self._start = self._free = self._end = 0  # its offset, that of its first free page, and its end

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        if not (size := int(np.prod(shape)) * np.dtype(dtype).itemsize):
            return np.empty(shape, dtype)
        with self._lock, writing(self._folder):
            offset = _whole_pages(self._file.seek(0, os.SEEK_END))
            _reserve(self._file, offset, size)
            array: Any = np.memmap(self._file, dtype, "r+", offset, shape)
            self._offsets[array.base] = array.ctypes.data, offset
        return np.asarray(array)

    def scratch(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        count = int(np.prod(shape))
        if (size := count * np.dtype(dtype).itemsize) < _PAGE:
            return np.empty(shape, dtype)
        size = _whole_pages(size)
        with self._lock, writing(self._folder):
            if self._waiting is None:
                self._waiting = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._waiting.close)
            if self._pages is None or self._free + size > self._end:
                start, length = self._end, max(size, _LEAST_MAPPING, _whole_pages(self._end // 2))
                self._waiting.truncate(start + length)
                self._pages = mmap.mmap(self._waiting.fileno(), length, offset=start)
                self._start, self._free, self._end = start, start, start + length
            _reserve(self._waiting, self._free, size)
            pages, first, self._free = self._pages, self._free - self._start, self._free + size
        array = np.frombuffer(pages, dtype, count, first)
        weakref.finalize(array, _release, pages, first, size).atexit = False
        return array.reshape(shape)

    def offset(self, array: np.ndarray) -> int:
        """Where the file holds this array, in C order. One that is elsewhere is copied there."""
        owner: object = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap) and owner in self._offsets and array.flags.c_contiguous:
            address, offset = self._offsets[owner]
            return offset + array.ctypes.data - address
        if not array.size:
            return 0
        copy = self.empty(array.shape, array.dtype)
        copy[...] = array
        return self.offset(copy)


def _whole_pages(size: int) -> int:
    return size + -size % _PAGE


def _reserve(file: IO[bytes], offset: int, size: int) -> None:
    """Claim the disk now. Were it full when a mapped page is first written, the process would die of SIGBUS."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), offset, size)
        return
    end = offset + size
    while offset < end:
        offset += os.pwrite(file.fileno(), bytes(min(_BLOCK, end - offset)), offset)


def _release(pages: mmap.mmap, first: int, size: int) -> None:
    with suppress(AttributeError, OSError):  # where a file can have no holes, the disk comes back when it is closed
        pages.madvise(mmap.MADV_REMOVE, first, size)
