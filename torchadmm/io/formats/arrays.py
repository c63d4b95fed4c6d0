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
from torchadmm.io.schema import MAX_FEATURES
from torchadmm.io.sources import Part, companion
from torchadmm.io.table.cells import tidy
from torchadmm.io.table.columns import Source
from torchadmm.io.text import BLOCK_BYTES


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
        self._matrix_names: list[str] = []
        sparse_width = None
        if {"indptr", "format", "shape"} <= arrays.keys() or {"row", "format", "shape"} <= arrays.keys():
            total, sparse_width = self._sparse_shape(part.path)
            arrays = {}
        elif self._matrix is not None:
            total, self._matrix_names = self._matrix.rows, _column_names(self._matrix, arrays)
        else:
            total = max((array.rows for array in arrays.values()), default=0)
        labels = _arrays(other, "y") if (other := companion(part.path)) else {}
        arrays = {name: array for name, array in (labels | arrays).items() if array is not self._matrix}
        if "y" in arrays and (arrays["y"].rows, arrays["y"].width) != (total, 1):
            raise InputError(f"{arrays['y'].path}: y has shape {arrays['y'].shape}, but there are {total} rows.")
        self._vectors = {tidy(name): array for name, array in arrays.items() if array.shape in ((total,), (total, 1))}
        has_features = self._matrix is not None or sparse_width is not None
        super().__init__(part, self._matrix_names if has_features else list(self._vectors))
        self.spare, self.sparse_width = list(self._vectors) if has_features else [], sparse_width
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
            matrix = csr_matrix((values, indices, starts - starts[0]), shape=(self.rows, self.sparse_width))
            matrix.check_format()
        if (unusable := np.flatnonzero(~np.isfinite(matrix.data))).size:
            row = int(np.searchsorted(matrix.indptr, unusable[0], "right")) - 1
            raise InputError(f"{self.where(row)}, column {matrix.indices[unusable[0]] + 1}: NaN or infinite value.")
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


def _column_names(matrix: _Array, arrays: dict[str, _Array]) -> list[str]:
    if matrix.dtype.names:
        return [tidy(name) for name in matrix.dtype.names]
    for key in ("feature_names", "features"):
        if key in arrays and arrays[key].shape == (matrix.width,) and arrays[key].dtype.kind in "US":
            return [tidy(name) for name in arrays[key].columns()[0].astype(str).tolist()]
    return [str(number + 1) for number in range(matrix.width)]


@contextmanager
def _readable(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole NumPy file: {error}.") from error
