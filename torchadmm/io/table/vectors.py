"""Columns that hold a vector in each row: Arrow's lists of numbers, and Spark ML's dense and sparse vectors."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from torchadmm.errors import InputError
from torchadmm.io.schema import MAX_FEATURES
from torchadmm.io.table.spelling import is_code

_SPARK_FIELDS = {"type", "size", "indices", "values"}  # type is 0 for a sparse vector, and 1 for a dense one


def is_vector(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return {field.name for field in kind} == _SPARK_FIELDS and is_vector(kind.field("values").type)
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    entries = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return is_list and any(is_kind(kind.value_type) for is_kind in entries)


class Vectors:
    """Some rows of such a column. A row is a gap if its vector is null, or has a missing entry."""

    def __init__(
        self,
        column: pa.Array,
        name: str,
        where: Callable[[int], str],
        missing_values: Sequence[str] | None,
        width: int | None,
    ) -> None:
        self._name, self._where = name, where
        is_spark = pa.types.is_struct(column.type)
        lists = pc.struct_field(column, "values") if is_spark else column
        self._lengths = _integers(pc.list_value_length(lists))
        self._starts = np.concatenate([[0], self._lengths.cumsum()])
        entries = pc.list_flatten(lists)
        kept = entries.type in (pa.float16(), pa.float32())
        self._values = (entries if kept else entries.cast(pa.float64(), safe=False)).to_numpy(zero_copy_only=False)
        self.gaps = lists.is_null().to_numpy(zero_copy_only=False)
        sparse = (
            (_integers(pc.struct_field(column, "type")) == 0) & ~self.gaps if is_spark else np.zeros_like(self.gaps)
        )
        self.is_sparse = bool(sparse.any())
        sizes = (
            np.where(sparse, _integers(pc.struct_field(column, "size")), self._lengths) if is_spark else self._lengths
        )

        self.width = width if width or self.gaps.all() else int(sizes[self.gaps.argmin()])
        if (ragged := (sizes != self.width) & ~self.gaps).any():
            raise self._fault(int(ragged.argmax()), f"lists of different lengths, {self.width} and {sizes[ragged][0]}")
        if self.width is not None and not 0 < self.width <= MAX_FEATURES:
            raise self._fault(int(self.gaps.argmin()), f"lists of length {self.width:,}, not of 1 to {MAX_FEATURES:,}")
        self._indices = self._sparse_indices(pc.struct_field(column, "indices"), sparse) if self.is_sparse else None
        if missing_values or not np.isfinite(self._values).all():
            missing = np.isnan(self._values) | is_code(self._values, missing_values or ())
            if (infinite := np.isinf(self._values) & ~missing).any():
                raise self._fault(self._rows_of(infinite)[0], "an infinite number")
            self.gaps[self._rows_of(missing)] = True

    def matrix(self) -> np.ndarray | csr_matrix:
        """With zeros in the gaps."""
        filled = ~self.gaps
        entries = slice(None) if filled.all() else np.repeat(filled, self._lengths)
        if self._indices is None:
            if filled.all():
                return self._values.reshape(filled.size, -1)
            dense = np.zeros((filled.size, self.width or 0), self._values.dtype)
            dense[filled] = self._values[entries].reshape(filled.sum(), dense.shape[1])
            return dense
        starts = np.concatenate([[0], (self._lengths * filled).cumsum()])
        values = self._values[entries].astype(np.promote_types(self._values.dtype, np.float32))  # SciPy has no float16
        matrix = csr_matrix((values, self._indices[entries], starts), (filled.size, self.width))
        matrix.sum_duplicates()
        return matrix

    def _sparse_indices(self, lists: pa.Array, sparse: np.ndarray) -> np.ndarray:
        """The index of every value. Those of a dense vector count up."""
        if (uneven := sparse & (_integers(pc.list_value_length(lists)) != self._lengths)).any():
            raise self._fault(int(uneven.argmax()), "a vector whose indices and values differ in number")
        indices = pc.list_flatten(lists if sparse.all() else lists.filter(sparse)).fill_null(-1).to_numpy()
        if indices.size < self._values.size:
            given, indices = indices, np.arange(self._values.size) - np.repeat(self._starts[:-1], self._lengths)
            indices[np.repeat(sparse, self._lengths)] = given
        if (outside := (indices < 0) | (indices >= self.width)).any():
            raise self._fault(self._rows_of(outside)[0], f"an index outside its size, {self.width:,}")
        return indices.astype(np.int32)

    def _rows_of(self, marked: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, np.flatnonzero(marked), "right") - 1

    def _fault(self, row: int, what: str) -> InputError:
        return InputError(f"{self._where(row)}: column {self._name!r} holds {what}; --ignore leaves it out.")


def _integers(column: pa.Array) -> np.ndarray:
    return column.fill_null(0).to_numpy().astype(np.int64)
