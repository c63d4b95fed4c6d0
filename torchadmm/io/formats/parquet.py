"""Parquet files. A rank reads only the columns in use, from the row groups that hold its rows."""

import base64
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torchadmm.errors import InputError
from torchadmm.io.sources import Part
from torchadmm.io.table.columns import name_key
from torchadmm.io.table.source import Header, Source
from torchadmm.io.table.spelling import tidy
from torchadmm.io.table.vectors import is_vector

_STRINGS = {kind.id for kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())}


class ParquetSource(Source):
    """`unitless_text` has the keys of the columns that a model knows as text. A time of day in them stays text."""

    def __init__(self, part: Part, unitless_text: Collection[str]) -> None:
        with _open(part.path) as file:
            self._fields, total = file.schema_arrow, file.metadata.num_rows
            header = _header(part.path, self._fields, file.metadata.metadata or {}, unitless_text)
        super().__init__(part, header)
        self.span = part.rows(total)
        self.rows = len(self.span)
        kinds = zip(self.names, self._fields.types, strict=True)
        self.as_text = {name: "the type string" for name, kind in kinds if kind.id in _STRINGS}

    def read(self, names: Sequence[str]) -> list[Any]:
        fields = pa.schema([self._fields.field(self.positions[name]) for name in names])
        first, last, batches = self.span.start, self.span.stop, []
        with _open(self.part.path) as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            starts = [0, *accumulate(sizes)]
            groups = [group for group in range(len(sizes)) if starts[group] < last and starts[group + 1] > first]
            row = starts[groups[0]] if groups else last
            for batch in file.iter_batches(row_groups=groups, columns=fields.names, use_threads=False):
                if row + len(batch) > first:
                    batches.append(batch[max(first - row, 0) : last - row])
                if (row := row + len(batch)) >= last:
                    break
        table = pa.Table.from_batches(batches) if batches else fields.empty_table()
        columns = dict(zip(table.column_names, table.columns, strict=True))
        return [self._plain(name, columns[name]) for name in fields.names]

    def _plain(self, name: str, column: pa.ChunkedArray) -> Any:
        kind = column.type
        # NumPy would hold integers with gaps as floats, in which long codes fall together.
        if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not column.null_count):
            return column.to_numpy()
        try:
            if pa.types.is_dictionary(kind):
                return self._plain(name, column.cast(kind.value_type))
            if isinstance(kind, pa.BaseExtensionType):
                return self._plain(name, pa.chunked_array([each.storage for each in column.chunks], kind.storage_type))
            if pa.types.is_duration(kind) or (pa.types.is_time64(kind) and tidy(name) in self.header.units):
                return self._plain(name, column.cast(pa.int64()))
            if pa.types.is_integer(kind):
                exact = not (np.abs(numbers := column.to_numpy()) >= 2**53).any()
                return numbers if exact else column.cast(pa.decimal128(20))
            if pa.types.is_decimal(kind) or is_vector(kind):
                return column
            return column.cast(pa.large_string()).fill_null("")
        except pa.ArrowException as error:
            raise InputError(
                f"{self.part.path}: column {name!r} holds {kind}, not numbers or text; --ignore leaves it out."
            ) from error


def _header(path: str, fields: pa.Schema, metadata: dict[bytes, bytes], unitless_text: Collection[str]) -> Header:
    """Parquet's own types lose the categories that are not strings, and their units. The writer's metadata has them."""
    kinds = dict(zip(fields.names, fields.types, strict=True))
    frame: dict[str, Any] = {}
    with suppress(KeyError, ValueError, OSError):  # the metadata is optional, and Parquet's types serve without it
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        kinds |= {name: kind for name, kind in zip(written.names, written.types, strict=True) if name in kinds}
    with suppress(ValueError):
        frame = fields.pandas_metadata or {}
    described = {column.get("field_name", column.get("name")): column for column in frame.get("columns", ())}
    labels = [tidy(name) for name in frame.get("index_columns", ()) if isinstance(name, str)]
    header = Header(path, [tidy(name) for name in fields.names], labels=labels)
    for name, kind in kinds.items():
        facts = described.get(name, {})
        if pa.types.is_dictionary(kind) or facts.get("pandas_type") == "categorical":
            header.categories.append(tidy(name))
        if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and "[" not in str(facts.get("numpy_type"))):
            continue
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
        # fastparquet stores a duration as a time of day.
        as_time = pa.types.is_time64(kind) and str(facts.get("numpy_type")).startswith("timedelta64")
        if is_vector(kind):
            header.vectors.append(tidy(name))
        elif pa.types.is_duration(kind) or (as_time and name_key(name) not in unitless_text):
            header.units[tidy(name)] = kind.unit
        elif str(facts.get("numpy_type")).startswith("period["):
            header.units[tidy(name)] = facts["numpy_type"]
    return header


@contextmanager
def _open(path: str) -> Iterator[pq.ParquetFile]:
    try:
        # An open file, so that Arrow never takes a path for an address.
        with pa.OSFile(path) as stream, pq.ParquetFile(stream, buffer_size=1 << 20) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from error
