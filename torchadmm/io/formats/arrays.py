"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Only this rank's rows are read, and nothing is unpickled."""

import math
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy
from scipy.sparse import csr_matrix

from torchadmm import locations
from torchadmm.errors import InputError, listed
from torchadmm.io.listing import companion
from torchadmm.io.schema import MAX_FEATURES
from torchadmm.io.sources import Part
from torchadmm.io.table.source import BATCH_BYTES, Batch, Header, Panel, Source
from torchadmm.io.table.spelling import tidy

_BAND_BYTES = 1 << 23  # of a matrix that is stored by columns, read at once
_BAND_TILES = 16  # a band's memory is given back in so many steps


class _Array:
    """An array in a .npy file or in a member of an .npz file, seen as rows and columns."""

    def __init__(self, file: "_File", member: str | None = None) -> None:
        self.path, self._file, self._member = file.path, file, member
        with _readable(self.path):
            stream = file.stream(member)
            reader = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
            self.shape, by_column, self.dtype = reader(stream)
            self._start = stream.tell()
        self.rows, self.width = (*self.shape, 1)[0], math.prod(self.shape[1:])
        self.by_column = by_column and self.width > 1

    def read(self, rows: range | None = None, columns: range | None = None) -> np.ndarray:
        """Some rows, as a matrix. Only one that is stored by columns can be read in some of them."""
        rows, columns = range(self.rows) if rows is None else rows, columns or range(self.width)
        if self.dtype.hasobject:
            raise InputError(f"{self.path} holds pickled objects, which are never loaded. Save numbers or strings.")
        if self.by_column:
            return np.array([self._entries(column * self.rows + rows.start, len(rows)) for column in columns]).T
        return self._entries(rows.start * self.width, len(rows) * self.width).reshape(len(rows), self.width)

    def _entries(self, first: int, count: int) -> np.ndarray:
        with _readable(self.path):
            stream = self._file.stream(self._member)
            stream.seek(self._start + first * self.dtype.itemsize)
            entries = np.frombuffer(stream.read(count * self.dtype.itemsize), self.dtype, count)
        return entries.astype(self.dtype.newbyteorder("="), copy=False)


class _File:
    """Its streams stay open until `close`, as a compressed member can only be read onwards."""

    def __init__(self, path: str) -> None:
        self.path, self._stack = path, ExitStack()
        self._streams: dict[str | None, IO[bytes]] = {}
        self._archive: zipfile.ZipFile | None = None

    def arrays(self, name: str) -> dict[str, _Array]:
        """By name. A lone array that has no name of its own gets `name`."""
        with _readable(self.path), closing(self):
            if self.stream(None).read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
                self.stream(None).seek(0)
                return {name: _Array(self)}
            members = [member for member in self._zip().namelist() if member.endswith(".npy")]
            if members == ["arr_0.npy"]:
                return {name: _Array(self, members[0])}
            return {member.removesuffix(".npy"): _Array(self, member) for member in members}

    def stream(self, member: str | None) -> IO[bytes]:
        if member not in self._streams:
            stream = locations.open_binary(self.path) if member is None else self._zip().open(member)
            self._streams[member] = self._stack.enter_context(stream)
        return self._streams[member]

    def close(self) -> None:
        self._stack.close()
        self._streams, self._archive = {}, None

    def _zip(self) -> zipfile.ZipFile:
        self._archive = self._archive or self._stack.enter_context(zipfile.ZipFile(self.stream(None)))
        return self._archive


class ArraySource(Source):
    """Features come from a matrix, or else from vectors. Beside a matrix, vectors of its length are spare columns."""

    def __init__(self, part: Part) -> None:
        self._files = [_File(path) for path in (part.path, companion(part.path)) if path]
        with self._reading():
            self._describe(part)

    def _describe(self, part: Part) -> None:
        arrays = self._arrays = self._files[0].arrays("X")
        self._matrix = _matrix(arrays, part.path)
        names: list[str] = []
        sparse_width = None
        if {"indptr", "format", "shape"} <= arrays.keys() or {"row", "format", "shape"} <= arrays.keys():
            total, sparse_width = self._sparse_shape(part.path)
            arrays = {}
        elif self._matrix is not None:
            total, names = self._matrix.rows, _pop_column_names(self._matrix, arrays)
        else:
            total = max((array.rows for array in arrays.values()), default=0)
        labels = self._files[1].arrays("y") if self._files[1:] else {}
        arrays = {name: array for name, array in (labels | arrays).items() if array is not self._matrix}
        if "y" in arrays and (arrays["y"].rows, arrays["y"].width) != (total, 1):
            raise InputError(f"{arrays['y'].path}: y has shape {arrays['y'].shape}, but there are {total} rows.")
        self._vectors = {tidy(name): array for name, array in arrays.items() if array.shape in ((total,), (total, 1))}
        positional = self._matrix is not None and not names
        kinds = {name: array.dtype for name, array in self._vectors.items()}
        if self._matrix is not None:
            names, dtype = names or [str(number + 1) for number in range(self._matrix.width)], self._matrix.dtype
            kinds |= {name: dtype[at] if dtype.names else dtype for at, name in enumerate(names)}
        has_features = self._matrix is not None or sparse_width is not None
        names, spare = (names, list(self._vectors)) if has_features else (list(self._vectors), [])
        units = {name: np.datetime_data(kind)[0] for name, kind in kinds.items() if kind.kind == "m"}
        super().__init__(part, Header(part.path, names, positional, spare, units=units, sparse_width=sparse_width))
        self.as_text = {name: "the type string" for name, kind in kinds.items() if kind.kind in "US"}
        if misfits := [name for name in arrays if tidy(name) not in self._vectors]:
            self.notes.add(f"{part.path}: the arrays {listed(misfits)} were skipped, as they have not one value a row.")
        self.span = part.rows(total)

    def batches(self, names: Sequence[str], verbatim: Collection[str], by_rows: bool) -> Iterator[Batch]:
        matrix, span = self._matrix, self.span
        inside = {name for name in names if name in self.positions} if matrix else set()
        vectors = {name: self._vectors[name] for name in names if name not in inside}
        with self._reading():
            if matrix and matrix.by_column and inside and not by_rows:
                yield from self._bands(matrix, inside, verbatim)
                inside = set()
            arrays = [*vectors.values(), *([matrix] if matrix and inside else [])]
            row_bytes = sum(max(array.dtype.itemsize, 8) * array.width for array in arrays) + self._sparse_row_bytes()
            step = max(16, BATCH_BYTES * min(1 + len(vectors) // 256, 16) // max(row_bytes, 1))
            for first in range(0, len(span), step):
                rows = span[first : first + step]
                batch = Batch(first, len(rows))
                if matrix and inside:
                    self._add(batch, matrix.read(rows), self.names, inside, verbatim)
                batch.columns |= {name: self._plain(name, array.read(rows)[:, 0]) for name, array in vectors.items()}
                if self.header.sparse_width is not None:
                    batch.sparse = self._sparse(rows)
                self.done = max(self.done, (first + len(rows)) / len(span))
                yield batch

    def _bands(self, matrix: _Array, wanted: set[str], verbatim: Collection[str]) -> Iterator[Batch]:
        """A matrix that is stored by columns is read in that order."""
        width = max(1, _BAND_BYTES // max(len(self.span) * matrix.dtype.itemsize, 1))
        step = max(len(self.span) // _BAND_TILES, 256)
        for left in range(0, matrix.width, width):
            names = self.names[left : left + width]
            if not wanted.isdisjoint(names):
                band = matrix.read(self.span, range(left, left + len(names)))
                for first in range(0, len(band), step):
                    batch = Batch(first, len(block := band[first : first + step]))
                    self._add(batch, block, names, wanted, verbatim)
                    yield batch
            self.done = (left + len(names)) / matrix.width

    def _add(
        self, batch: Batch, block: np.ndarray, names: list[str], wanted: set[str], verbatim: Collection[str]
    ) -> None:
        """Put the wanted columns of a block of the matrix into the batch."""
        fields, in_panel = block.dtype.names, []
        for at, name in enumerate(names):
            if name in wanted and name not in verbatim and block.dtype.kind in "biuf":
                in_panel.append(at)
            elif name in wanted:
                batch.columns[name] = self._plain(name, block[:, 0][fields[at]] if fields else block[:, at])
        if in_panel:
            values = block if len(in_panel) == len(names) else block[:, in_panel]
            batch.panels.append(Panel(tuple(map(names.__getitem__, in_panel)), values))

    def _sparse_row_bytes(self) -> int:
        if self.header.sparse_width is None:
            return 0
        return 12 * self._arrays["data"].rows // max(self._arrays["indptr"].rows, 1)

    def _sparse(self, rows: range) -> csr_matrix:
        starts = self._arrays["indptr"].read(range(rows.start, rows.stop + 1))[:, 0]
        entries = range(starts[0], starts[-1])
        values, indices = (self._arrays[name].read(entries)[:, 0] for name in ("data", "indices"))
        if values.dtype != np.float32:
            values = self._plain("data", values).astype(np.float64, copy=False)
        with _readable(self.part.path):
            matrix = csr_matrix((values, indices, starts - starts[0]), shape=(len(rows), self.header.sparse_width))
            matrix.check_format()
        return matrix

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        finally:
            for file in self._files:
                file.close()

    def _sparse_shape(self, path: str) -> tuple[int, int]:
        layout, shape = self._arrays["format"].read().astype(str).item(), self._arrays["shape"].read()[:, 0]
        if layout != "csr" or shape.size != 2:
            raise InputError(f"{path} holds a {layout} matrix, which cannot be split by rows. Save its .tocsr().")
        if shape[1] > MAX_FEATURES:
            raise InputError(f"{path} has {shape[1]:,} features, over the limit of {MAX_FEATURES:,}.")
        return int(shape[0]), int(shape[1])

    def _plain(self, name: str, column: np.ndarray) -> Any:
        if column.ndim == 1 and column.dtype.kind in "biuf":
            return column
        if column.ndim == 1 and column.dtype.kind == "m":
            return np.where(
                np.isnat(column), np.nan, column.astype(np.int64) * float(np.datetime_data(column.dtype)[1])
            )
        if column.ndim == 1 and column.dtype.kind in "USM":
            return pa.array(column.astype(str).tolist(), pa.large_string())
        raise InputError(f"{self.part.path}: {name!r} holds {column.dtype}, not real numbers or text.")


def _matrix(arrays: dict[str, _Array], path: str) -> _Array | None:
    tables = {name: array for name, array in arrays.items() if len(array.shape) > 1 or array.dtype.names}
    matrix = arrays.get("X") or tables.get("x")
    if matrix is None and len(tables) > 1:
        raise InputError(f"{path} holds the matrices {listed(list(tables))}. Save the features under the name X.")
    matrix = matrix or next(iter(tables.values()), None)
    if matrix is not None and len(matrix.shape) not in (1, 2):
        raise InputError(f"{path}: the features have shape {matrix.shape}. Reshape them to (rows, features).")
    return matrix


def _pop_column_names(matrix: _Array, arrays: dict[str, _Array]) -> list[str]:
    """The names that the file gives to the columns, if any. Their array is then used up."""
    if matrix.dtype.names:
        return [tidy(name) for name in matrix.dtype.names]
    for key in ("feature_names", "features"):
        if key in arrays and arrays[key].shape == (matrix.width,) and arrays[key].dtype.kind in "US":
            return [tidy(name) for name in arrays.pop(key).read()[:, 0].astype(str).tolist()]
    return []


@contextmanager
def _readable(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole NumPy file: {error}.") from error
