"""Parquet files. A rank reads only the columns in use, from the row groups that hold its rows."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate

import pyarrow as pa
import pyarrow.parquet as pq

from torchadmm.errors import InputError
from torchadmm.io.formats.arrow import ArrowSource, arrow_header
from torchadmm.io.sources import Part


class ParquetSource(ArrowSource):
    """`unitless_text` has the keys of the columns that a model knows as text. A time of day in them stays text."""

    def __init__(self, part: Part, unitless_text: Collection[str]) -> None:
        with _open(part.path) as file:
            fields, total = file.schema_arrow, file.metadata.num_rows
            header = arrow_header(part.path, fields, file.metadata.metadata or {}, unitless_text)
        super().__init__(part, header, fields)
        self.span = part.rows(total)

    def tables(self, positions: Sequence[int]) -> Iterator[pa.Table]:
        names = [self.fields.field(position).name for position in positions]
        first, last = self.span.start, self.span.stop
        with _open(self.part.path) as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            starts = [0, *accumulate(sizes)]
            groups = [group for group in range(len(sizes)) if starts[group] < last and starts[group + 1] > first]
            row = starts[groups[0]] if groups else last
            for batch in file.iter_batches(row_groups=groups, columns=names, use_threads=False):
                if row + len(batch) > first:
                    yield pa.table(batch[max(first - row, 0) : last - row]).select(names)
                if (row := row + len(batch)) >= last:
                    break


@contextmanager
def _open(path: str) -> Iterator[pq.ParquetFile]:
    try:
        # An open file, so that Arrow never takes a path for an address.
        with pa.OSFile(path) as stream, pq.ParquetFile(stream, buffer_size=1 << 20) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from error
