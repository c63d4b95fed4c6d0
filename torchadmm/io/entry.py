"""A converted shard as one file: its arrays, a description in JSON, and a footer with the checksums of both."""

import json
import os
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import IO, Any, Literal

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_matrix

from torchadmm.driver.checkpoint.tree import Tree
from torchadmm.io.disk import DiskSpace
from torchadmm.io.schema import Dataset

VERSION = 1
_FOOTER = struct.Struct("<QQI")  # where the description starts, the checksum of the arrays, and that of the description
_CHUNK = 1 << 22  # bytes that one thread checks at once


def write(file: IO[bytes], space: DiskSpace, dataset: Dataset, label: Any) -> None:
    """Complete the file of this space. `label` is any JSON value."""

    def describe(value: Any) -> dict[str, Any]:
        if isinstance(value, csr_matrix):
            return {"csr": [describe(part) for part in (value.data, value.indices, value.indptr)], "shape": value.shape}
        if not isinstance(value, np.ndarray):
            return {"value": Tree().encode(value, "")}
        if value.dtype.hasobject:
            codes: dict[Any, int] = {}
            numbers = np.fromiter((codes.setdefault(each, len(codes)) for each in value), np.int32, len(value))
            return {"labels": Tree().encode(list(codes), ""), "codes": describe(numbers)}
        if value.flags.f_contiguous and not value.flags.c_contiguous:
            return {"transposed": describe(value.T)}
        return {"offset": space.offset(value), "dtype": value.dtype.str, "shape": value.shape}

    parts = {part.name: describe(getattr(dataset, part.name)) for part in fields(dataset)}
    text = json.dumps({"version": VERSION, "label": label, "dataset": parts}).encode()
    start = file.seek(0, os.SEEK_END)
    file.write(text + _FOOTER.pack(start, _checksum(file, start), zlib.crc32(text)))
    file.flush()
    os.fsync(file.fileno())


class Entry:
    """An open file that `write` has completed. Raises ValueError if it is cut short or of another version."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        if (end := file.seek(0, os.SEEK_END) - _FOOTER.size) < 0:
            raise ValueError("the entry is cut short")
        file.seek(end)
        self._size, self._checksum, crc = _FOOTER.unpack(file.read(_FOOTER.size))
        file.seek(start := min(self._size, end))
        text = file.read(1)  # a damaged start must not have all the arrays read
        if text != b"{" or zlib.crc32(text := text + file.read(max(end - start - 1, 0))) != crc:
            raise ValueError("the entry's description is damaged")
        content = json.loads(text)
        if content["version"] != VERSION:
            raise ValueError("the entry has another format")
        self.label, self._parts = content["label"], content["dataset"]

    def is_whole(self) -> bool:
        """This reads all of it."""
        return _checksum(self._file, self._size) == self._checksum

    def dataset(self, mode: Literal["r", "c"]) -> Dataset:
        """Its arrays are read-only, or with mode "c" copy a page when it is written to. They outlive the file."""

        def load(node: dict[str, Any]) -> Any:
            match node:
                case {"csr": parts, "shape": shape}:
                    return csr_matrix(tuple(map(load, parts)), shape=tuple(shape))
                case {"labels": labels, "codes": codes}:
                    return np.array(Tree().decode(labels), object)[load(codes)]
                case {"transposed": array}:
                    return load(array).T
                case {"offset": offset, "dtype": dtype, "shape": shape} if all(shape):
                    return np.asarray(np.memmap(self._file, dtype, mode, offset, tuple(shape)))
                case {"dtype": dtype, "shape": shape}:
                    return np.empty(shape, dtype)
            return Tree().decode(node["value"])

        return Dataset(**{name: load(node) for name, node in self._parts.items()})


def _checksum(file: IO[bytes], size: int) -> int:
    """Of the first bytes. They are read, and not mapped, so that a failing disk is an error and not a signal."""

    def of_chunk(start: int) -> int:
        return zlib.crc32(os.pread(file.fileno(), min(_CHUNK, size - start), start))

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return zlib.crc32(np.fromiter(pool.map(of_chunk, range(0, size, _CHUNK)), "<u4").data)
