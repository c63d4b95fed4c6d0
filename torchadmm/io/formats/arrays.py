"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Only this rank's rows are read, and nothing is unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy
from scipy.sparse import csr_matrix

from torchadmm.errors import InputError, listed
from torchadmm.io.listing import companion
from torchadmm.io.schema import MAX_FEATURES
from torchadmm.io.sources import Part
from torchadmm.io.table.source import Header, Source
from torchadmm.io.table.spelling import tidy
from torchadmm.text import BLOCK_BYTES


class _Array:
    """An array in a .npy file or in a member of an .npz file, seen as rows and columns."""

    def __init__(self, path: str, member: str | None = None) -> None:
        self.path, self._member = path, member
        with self._open() as stream:
            reader = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
            self.shape, self._by_column, self.dtype = reader(stream)
            self._start = stream.tell()
        self.rows, self.width = (*self.shape, 1)[0], math.prod(self.shape[1:])

    def columns(self, rows: range | None = None) -> np.ndarray:
        """The transpose of these rows, so that each column is contiguous."""
        rows, size = range(self.rows) if rows is None else rows, self.dtype.itemsize
        if self.dtype.hasobject:
            raise InputError(f"{self.path} holds pickled objects, which are never loaded. Save numbers or strings.")
        columns = np.empty((self.width, len(rows)), self.dtype.newbyteorder("="))
        with self._open() as stream:
            if self._by_column:
                for column in range(self.width):
                    stream.seek(self._start + (column * self.rows + rows.start) * size)
                    columns[column] = np.frombuffer(stream.read(len(rows) * size), self.dtype, len(rows))
            else:
                stream.seek(self._start + rows.start * self.width * size)
                step = max(16, BLOCK_BYTES // max(self.width * size, 1))
                for first in range(0, len(rows), step):
                    block = columns[:, first : first + step].T
                    block[:] = np.frombuffer(stream.read(block.nbytes), self.dtype, block.size).reshape(block.shape)
        return columns

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with _readable(self.path):
            if self._member is None:
                with open(self.path, "rb") as stream:
                    yield stream
            else:
                with zipfile.ZipFile(self.path) as archive, archive.open(self._member) as member:
                    yield member


class ArraySource(Source):
    """Features come from a matrix, or else from vectors. Beside a matrix, vectors of its length are spare columns."""

    def __init__(self, part: Part) -> None:
        arrays = self._arrays = _arrays(part.path, "X")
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
        labels = _arrays(other, "y") if (other := companion(part.path)) else {}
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
        self.rows = len(self.span)

    def read(self, names: Sequence[str]) -> list[Any]:
        columns: dict[str, np.ndarray] = {}
        if self._matrix is not None:
            matrix, fields = self._matrix.columns(self.span), self._matrix.dtype.names
            columns.update(zip(self.names, [matrix[0][field] for field in fields] if fields else matrix, strict=True))
        for name in names:
            if name not in columns:
                columns[name] = self._vectors[name].columns(self.span)[0]
        return [self._plain(name, columns[name]) for name in names]

    def read_sparse(self) -> csr_matrix:
        starts = self._arrays["indptr"].columns(range(self.span.start, self.span.stop + 1))[0]
        values, indices = (self._arrays[name].columns(range(starts[0], starts[-1]))[0] for name in ("data", "indices"))
        if values.dtype != np.float32:
            values = self._plain("data", values).astype(np.float64, copy=False)
        with _readable(self.part.path):
            matrix = csr_matrix((values, indices, starts - starts[0]), shape=(self.rows, self.header.sparse_width))
            matrix.check_format()
        return matrix

    def _sparse_shape(self, path: str) -> tuple[int, int]:
        layout, shape = self._arrays["format"].columns().astype(str).item(), self._arrays["shape"].columns()[0]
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
            return pa.chunked_array([column.astype(str).tolist()], pa.large_string())
        raise InputError(f"{self.part.path}: {name!r} holds {column.dtype}, not real numbers or text.")


def _arrays(path: str, name: str) -> dict[str, _Array]:
    """A file's arrays by name. A lone array that has no name of its own gets `name`."""
    with _readable(path), open(path, "rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
            return {name: _Array(path)}
        with zipfile.ZipFile(file) as archive:
            members = [member for member in archive.namelist() if member.endswith(".npy")]
    if members == ["arr_0.npy"]:
        return {name: _Array(path, members[0])}
    return {member.removesuffix(".npy"): _Array(path, member) for member in members}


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
            return [tidy(name) for name in arrays.pop(key).columns()[0].astype(str).tolist()]
    return []


@contextmanager
def _readable(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole NumPy file: {error}.") from error
