"""Parquet files. A rank reads only the columns in use, from the row groups that hold its rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from torchadmm.errors import InputError
from torchadmm.io.sources import Part
from torchadmm.io.table.cells import tidy
from torchadmm.io.table.columns import Source


class ParquetSource(Source):
    def __init__(self, part: Part) -> None:
        with _open(part.path) as file:
            self._fields, total = file.schema_arrow, file.metadata.num_rows
        super().__init__(part, [tidy(name) for name in self._fields.names])
        self.span = part.rows(total)
        self.rows = len(self.span)
        self.categories = [tidy(field.name) for field in self._fields if pa.types.is_dictionary(field.type)]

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
        return [self._plain(name, table[name]) for name in fields.names]

    def _plain(self, name: str, column: pa.ChunkedArray) -> Any:
        kind = column.type
        try:
            if pa.types.is_dictionary(kind):
                return self._plain(name, column.cast(kind.value_type))
            if pa.types.is_floating(kind) or pa.types.is_integer(kind):
                return column.to_numpy()
            return column.cast(pa.large_string()).fill_null("")
        except pa.ArrowException as error:
            raise InputError(
                f"{self.part.path}: column {name!r} holds {kind}, not numbers or text; --ignore leaves it out."
            ) from error


@contextmanager
def _open(path: str) -> Iterator[pq.ParquetFile]:
    try:
        # An open file, so that Arrow never takes a path for an address.
        with pa.OSFile(path) as stream, pq.ParquetFile(stream, buffer_size=1 << 20) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from error
