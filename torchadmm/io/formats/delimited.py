"""CSV and TSV files, split by byte ranges even where quoted cells hold line breaks."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torchadmm.errors import InputError
from torchadmm.io.formats.dialect import Expected, records, sniff
from torchadmm.io.formats.irregular import ForgivingParser
from torchadmm.io.options import ReadOptions
from torchadmm.io.sources import Part
from torchadmm.io.table.source import Header, Source
from torchadmm.text import MAX_LINE_BYTES, TextFile

BLOCK_BYTES = 1 << 23  # each call of Arrow's parser has a cost for every column, which a large block repays

_QUOTE, _LF, _CR, _SPACE = b'"\n\r '


def record_ends(block: bytes, separator: str, quoted: bool) -> np.ndarray:
    """The offset after each line of `block` that ends outside quotes. `quoted` says if the block starts inside them.

    Only a run of an odd number of quotes changes the state. At the start of a field it flips it. Anywhere else it
    closes a quoted cell or is mere text, as in 5", and leaves the state outside either way.
    """
    codes = np.frombuffer(b"\n\n" + block + b"\n", np.uint8)
    text, following = codes[2:-1], codes[3:]
    is_end = (text == _LF) | ((text == _CR) & (following != _LF))
    is_end[-1] = True
    ends = np.flatnonzero(is_end) + 1

    is_quote = codes == _QUOTE
    edges = np.flatnonzero(is_quote[1:] != is_quote[:-1])
    before = edges[0::2][(edges[1::2] - edges[0::2]) % 2 == 1]
    opens_field = np.isin(codes[before - (codes[before] == _SPACE) * (separator != " ")], (ord(separator), _LF, _CR))
    flips = np.concatenate([[quoted], opens_field]).cumsum()
    flips_at_reset = np.maximum.accumulate(np.where(np.concatenate([[True], opens_field]), 0, flips))
    inside = (flips - flips_at_reset) % 2 == 1
    return ends[~inside[np.searchsorted(before - 1, ends)]]


class DelimitedSource(Source):
    """An empty row has only separators, or is a blank line in a file of one column. `keep_empty` makes it a row.

    Blank lines at the end of a file are strays, whatever its width.
    """

    def __init__(self, part: Part, options: ReadOptions, expected: Expected, keep_empty: bool) -> None:
        self._file, self._keep_empty = TextFile(part.path, options.encoding), keep_empty
        dialect = sniff(self._file, options, expected)
        super().__init__(
            part, Header(part.path, dialect.names, dialect.positional) if dialect else Header(part.path, [])
        )
        self._blocks: list[tuple[int, int, int]] = []  # first row, offset, length
        if dialect is None:
            return
        self._dialect, self.decimal, self.names_recur = dialect, dialect.decimal, dialect.names_recur
        self._forgiving = ForgivingParser(self._file, dialect, keep_empty)
        self.as_text = dict.fromkeys(dialect.quoted, "quotes")
        self.notes.update(dialect.notes)
        self._range = self._file.share(part.index, part.count, dialect.body)
        if part.index < part.count - 1:
            for _, block in self._file.blocks(*self._range):
                if b'"' in block:
                    self.ends_quoted = [len(block) not in self._ends(block, state)[-1:] for state in self.ends_quoted]

    def read(self, names: Sequence[str]) -> list[pa.ChunkedArray]:
        wanted = [self.positions[name] for name in names]
        chunks: list[list[pa.Array]] = [[] for _ in names]
        trailing = 0  # blank lines since the last that was not
        for offset, block in self._whole_records():
            self._blocks.append((self.rows, offset, len(block)))
            text = self._file.to_utf8(offset, block)
            table = self._parse_regular(text)
            if table is None:
                table, skipped, empty_rows = self._forgiving.parse(offset, text)
                self.skipped.update(skipped)
                self.empty_rows += [self.rows + row for row in empty_rows]
            self.rows += table.num_rows
            for column, position in zip(chunks, wanted, strict=True):
                column += table.column(position).chunks
            if self._keep_empty and len(self.names) == 1 and self.part.index == self.part.count - 1:
                filled = len(text.rstrip(b" \n"))
                trailing = len(text[filled:].splitlines()[bool(filled) :]) + (0 if filled else trailing)
        self.rows -= trailing
        self.skipped["blank lines"] += trailing
        self.notes |= self._file.notes
        return [pa.chunked_array(column, pa.string())[: self.rows] for column in chunks]

    def where(self, row: int) -> str:
        first, offset, length = self._blocks[bisect_right(self._blocks, row, key=lambda block: block[0]) - 1]
        block = b"".join(lines for _, lines in self._file.blocks(offset - 1, offset + length - 1))
        found = records(self._file.to_utf8(offset, block).decode(), self._dialect.separator)
        record = next(islice((record for record in found if not self._forgiving.no_row(record)), row - first, None))
        return self._file.where(offset, record.first_line)

    def _ends(self, block: bytes, quoted: bool) -> np.ndarray:
        return record_ends(block, self._dialect.separator, quoted)

    def _whole_records(self) -> Iterator[tuple[int, bytes]]:
        """Blocks of the records that begin in this part. The last may run on into the next part."""
        start, stop = self._range
        foreign = self.starts_quoted  # still inside a record that began in an earlier part
        pending, pending_offset = b"", 0
        for offset, block in self._file.blocks(start, stop, BLOCK_BYTES):
            quoted = foreign or bool(pending)
            ends = self._ends(block, quoted) if quoted or b'"' in block else np.array([len(block)])
            if ends.size:
                first, last = int(ends[0]) if foreign else 0, int(ends[-1])
                yield offset + first - len(pending), pending + block[first:last]
                foreign, pending, pending_offset = False, block[last:], offset + last
            elif not foreign:
                pending, pending_offset = pending + block, offset - len(pending)
                if len(pending) > MAX_LINE_BYTES:
                    break
        if pending and stop is not None:
            for _, block in self._file.blocks(stop):
                if len(pending) > MAX_LINE_BYTES:
                    break
                if (ends := self._ends(block, True)).size:
                    yield pending_offset, pending + block[: ends[0]]
                    return
                pending += block
        if pending:
            raise InputError(f"{self._file.where(pending_offset)}: a quote opens in this row and is never closed.")

    def _parse_regular(self, text: bytes) -> pa.Table | None:
        """Arrow's reading of a block, or None if the block needs the forgiving one."""
        separator, width = self._dialect.separator, self._dialect.width
        mark = re.escape(separator.encode())
        if separator == " " or (b'"' in text and separator.encode() + b' "' in text):
            return None
        if re.search(rb'\n( +"|([ \t"\xc2\xa0]|%b)+\n)' % mark, b"\n" + text + b"\n"):  # a padded quote or an empty row
            return None
        names = [str(position) for position in range(width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
                pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        overflows = any(column.unique().to_pylist() != [""] for column in table.columns[len(self.names) :])
        heading = self._dialect.heading
        if overflows or (heading and table.column(len(self.names) - 1).index(heading[-1]).as_py() >= 0):
            return None
        lines = np.count_nonzero(np.frombuffer(text, np.uint8)[:-1] == _LF) + 1
        if lines > table.num_rows and (text.startswith(b"\n") or b"\n\n" in text):  # Arrow passes over blank lines
            if len(self.names) == 1:
                return None
            self.skipped["blank lines"] += self._ends(text, False).size - table.num_rows
        return table
