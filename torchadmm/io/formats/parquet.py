"""Parquet files. A rank reads only the columns in use, from the row groups that hold its rows."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torchadmm import locations
from torchadmm.errors import InputError
from torchadmm.io.formats.arrow import ArrowSource, arrow_header
from torchadmm.io.sources import Part
from torchadmm.io.table.source import BATCH_BYTES
from torchadmm.io.threads import ahead

_PAGE_BYTES = 1 << 20  # as the usual writers make them. Arrow holds about three for each column that it is reading
_BAND_BYTES = 1 << 23  # of pages
_COLUMN_BYTES = 1 << 13  # the least of a column in a batch, which repays what Arrow spends on each column
_REQUEST_BYTES = 1 << 25  # of a remote row group that may be fetched whole, in a few long requests


class ParquetSource(ArrowSource):
    """`unitless_text` has the keys of the columns that a model knows as text. A time of day in them stays text."""

    def __init__(self, part: Part, unitless_text: Collection[str]) -> None:
        with _open(part.path) as file:
            fields, self._metadata = file.schema_arrow, file.metadata
            header = arrow_header(part.path, fields, self._metadata.metadata or {}, unitless_text)
        super().__init__(part, header, fields)
        self.span = span = part.rows(self._metadata.num_rows)
        sizes = [self._metadata.row_group(group).num_rows for group in range(self._metadata.num_row_groups)]
        starts = [0, *accumulate(sizes)]
        self._groups = {
            group: starts[group]
            for group in range(len(sizes))
            if starts[group] < span.stop and starts[group + 1] > span.start
        }

    def bands(self, positions: Sequence[int]) -> list[Sequence[int]]:
        """The pages of all of a wide table's columns would take more memory than its matrix."""
        pages = np.minimum(self._sizes[0, positions], _PAGE_BYTES).cumsum() // _BAND_BYTES
        return [band.tolist() for band in np.split(np.array(positions), np.flatnonzero(np.diff(pages)) + 1)]

    def tables(self, positions: Sequence[int]) -> Iterator[pa.Table]:
        if not self._groups:
            return
        names = [self.fields.field(position).name for position in positions]
        stored, row_bytes = self._sizes[:, positions].sum(axis=1)
        size = max(1, int(max(BATCH_BYTES, min(_COLUMN_BYTES * len(names), 16 * BATCH_BYTES)) / max(row_bytes, 8)))
        first, last = self.span.start, self.span.stop
        joined = locations.is_remote(self.part.path) and stored <= _REQUEST_BYTES
        with _open(self.part.path, self._metadata, joined) as file:
            for group, row in self._groups.items():
                for batch in ahead(file.iter_batches(size, [group], names, use_threads=False)):
                    if row + len(batch) > first:
                        self.done = min((row + len(batch) - first) / max(last - first, 1), 1.0)
                        yield pa.table(batch[max(first - row, 0) : last - row]).select(names)
                    if (row := row + len(batch)) >= last:
                        break

    @cached_property
    def _sizes(self) -> np.ndarray:
        """For each column, its bytes in this part's largest row group, and about those of a row once it is read."""
        sizes = np.zeros((2, len(self.fields)))
        if self._groups:
            group = max(map(self._metadata.row_group, self._groups), key=lambda group: group.total_byte_size)
            owners = np.repeat(np.arange(len(self.fields)), list(map(_leaves, self.fields.types)))
            for leaf, owner in enumerate(owners[: group.num_columns]):
                chunk = group.column(leaf)
                stored = chunk.total_uncompressed_size
                sizes[:, owner] += stored, max(stored, 8 * chunk.num_values) / max(group.num_rows, 1)
        return sizes


def _leaves(kind: pa.DataType) -> int:
    """How many of Parquet's columns hold a value of this type."""
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return sum(_leaves(kind.field(child).type) for child in range(kind.num_fields)) or 1


@contextmanager
def _open(path: str, metadata: pq.FileMetaData | None = None, joined: bool = False) -> Iterator[pq.ParquetFile]:
    buffer = 8 * _PAGE_BYTES if locations.is_remote(path) else _PAGE_BYTES // 16
    if int(pa.__version__.partition(".")[0]) < 19:  # its buffered stream fails or crashes on chunks of some lengths
        buffer = 0
    try:
        with (
            locations.open_arrow(path) as stream,
            pq.ParquetFile(stream, metadata=metadata, buffer_size=buffer, pre_buffer=joined) as file,
        ):
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from error
