"""CSV and TSV files, split by byte ranges even where quoted cells hold line breaks."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from torchadmm.errors import InputError
from torchadmm.io.formats.dialect import Expected, records, sniff
from torchadmm.io.formats.irregular import ForgivingParser
from torchadmm.io.formats.regular import Block, BlockParser
from torchadmm.io.options import ReadOptions
from torchadmm.io.sources import Part
from torchadmm.io.table.notation import Notation
from torchadmm.io.table.source import Batch, Header, Source
from torchadmm.io.threads import in_threads
from torchadmm.text import MAX_LINE_BYTES, TextFile

BLOCK_BYTES = 1 << 21  # less is slowed by Python's work on each block, and more gains nothing
_COLUMNS_A_BLOCK = 1024  # each call of Arrow's parser has a cost for every column, which a larger block repays
_MOST_BLOCKS = 8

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

    def __init__(
        self,
        part: Part,
        options: ReadOptions,
        expected: Expected,
        keep_empty: bool,
        missing_values: tuple[str, ...] | None,
    ) -> None:
        self._file, self._keep_empty = TextFile(part.path, options.encoding), keep_empty
        dialect = sniff(self._file, options, expected)
        super().__init__(
            part, Header(part.path, dialect.names, dialect.positional) if dialect else Header(part.path, [])
        )
        self._blocks: dict[int, tuple[int, int]] = {}  # the offset and length of each, by its first row
        if dialect is None:
            return
        self._dialect, self.decimal, self.names_recur = dialect, dialect.decimal, dialect.names_recur
        self._notation = Notation(dialect.decimal, missing_values)
        self._forgiving = ForgivingParser(self._file, dialect, keep_empty)
        self.as_text = dict.fromkeys(dialect.quoted, "quotes")
        self.notes.update(dialect.notes)
        self._range = self._file.share(part.index, part.count, dialect.body)
        if part.index < part.count - 1:
            for _, block in self._file.blocks(*self._range):
                if b'"' in block:
                    self.ends_quoted = [len(block) not in self._ends(block, state)[-1:] for state in self.ends_quoted]

    def batches(self, names: Sequence[str], verbatim: Collection[str], by_rows: bool) -> Iterator[Batch]:
        parser = BlockParser(self._file, self._dialect, self._forgiving, self._notation, names, verbatim)
        blocks, strays, row = self._whole_records(), Counter[str](), 0
        if self._keep_empty and len(self._dialect.names) == 1 and self.part.index == self.part.count - 1:
            blocks = _without_last_blanks(blocks, strays)
        for (offset, block), batch in in_threads(parser.parse, blocks):
            self._blocks[row], self.done = (offset, len(block)), self._file.done(offset + len(block), *self._range)
            batch.first, row = row, row + batch.rows
            self.notes |= self._file.notes
            yield batch
        yield Batch(row, 0, skipped=strays)

    def where(self, row: int) -> str:
        first = max(start for start in self._blocks if start <= row)
        offset, length = self._blocks[first]
        block = b"".join(lines for _, lines in self._file.blocks(offset - 1, offset + length - 1))
        found = records(self._file.to_utf8(offset, block).decode(), self._dialect.separator)
        record = next(islice((record for record in found if not self._forgiving.no_row(record)), row - first, None))
        return self._file.where(offset, record.first_line)

    def _ends(self, block: bytes, quoted: bool) -> np.ndarray:
        return record_ends(block, self._dialect.separator, quoted)

    def _whole_records(self) -> Iterator[tuple[int, bytes]]:
        """Blocks of the records that begin in this part. The last may run on into the next part."""
        start, stop = self._range
        size = BLOCK_BYTES * min(1 + self._dialect.width // _COLUMNS_A_BLOCK, _MOST_BLOCKS)
        foreign = self.starts_quoted  # still inside a record that began in an earlier part
        pending, pending_offset = b"", 0
        for offset, block in self._file.blocks(start, stop, size):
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
        if len(pending) > MAX_LINE_BYTES:
            raise InputError(
                f"{self._file.where(pending_offset)}: a quote opens in this row, and is not closed within the limit "
                f"of {MAX_LINE_BYTES >> 20} MiB for a cell."
            )
        if pending:
            raise InputError(f"{self._file.where(pending_offset)}: a quote opens in this row and is never closed.")


def _without_last_blanks(blocks: Iterable[Block], skipped: Counter[str]) -> Iterator[Block]:
    """The blocks without the blank lines that end them, which go into `skipped`."""
    blanks: list[Block] = []
    for offset, block in blocks:
        if filled := len(block.rstrip(b" \r\n")):
            end = filled + len(block[filled:].splitlines(keepends=True)[0] if block[filled:] else b"")
            yield from [*blanks, (offset, block[:end])]
            offset, block, blanks = offset + end, block[end:], []
        blanks += [(offset, block)] * bool(block)
    skipped["blank lines"] += sum(len(block.splitlines()) for _, block in blanks)
