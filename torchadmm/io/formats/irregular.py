"""The forgiving reading of a block of delimited text, which tells rows from the other lines that files hold."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from torchadmm.errors import InputError
from torchadmm.io.formats.dialect import HEAD_BYTES, Dialect, Record, records
from torchadmm.io.formats.margins import FENCE, foot_kind, is_furniture, may_be_foot
from torchadmm.io.table.spelling import is_number, tidy
from torchadmm.text import TextFile

_SILENT = "lines with nothing of the table"


class Parsed(NamedTuple):
    table: pa.Table
    skipped: Counter[str]  # lines that are not rows, by what they are
    empty_rows: list[int]  # rows with nothing in them, where those are kept


class ForgivingParser:
    """Threads share it. An empty row has only separators, or is a blank line in one column.

    What a line is depends on the file alone, never on where a block begins or ends.
    """

    def __init__(self, file: TextFile, dialect: Dialect, keep_empty: bool) -> None:
        self._file, self._dialect, self._keep_empty = file, dialect, keep_empty
        self._width = len(dialect.names)

    def may_end_in_foot(self, text: bytes) -> bool:
        """Whether a block needs `parse` though its lines are of the right width, as a sheet pads its remarks."""
        end = len(text)
        while end and text[end - 1] == ord("\n"):
            end -= 1
        last = next(records(text[text.rfind(b"\n", 0, end) + 1 : end].decode(), self._dialect.separator), None)
        return last is not None and self._fits(last) and self._may_be_foot(last)

    def parse(self, offset: int, text: bytes) -> Parsed:
        width, rows, skipped, empty = self._width, list[list[str]](), Counter[str](), []
        found = list(records(text.decode(), self._dialect.separator))
        foot = self._foot(offset, found)
        for at, written in enumerate(found):
            record = self._bare(written)
            if what := foot.get(at) or self.no_row(written):
                skipped[what] += 1
            elif not record.filled:
                empty.append(len(rows))
                rows.append([""] * width)
            elif not self._fits(record):
                raise InputError(
                    f"{self._file.where(offset, record.first_line)}: expected {width} fields separated by "
                    f"{self._dialect.separator!r}, found {len(record.cells)}, starting with {record.cells[0][:40]!r}. "
                    "Remove text that is not a row, quote cells that hold the separator, or pass --separator."
                    + self._other_cause(record, first=not rows)
                )
            else:
                rows.append(record.cells)
        del skipped[_SILENT]
        table = pa.table({str(at): pa.array([row[at] for row in rows], pa.string()) for at in range(width)})
        return Parsed(table, skipped, empty)

    def _other_cause(self, record: Record, first: bool) -> str:
        """What else gives a row too many fields. R's write.table does both."""
        if any("\\" in cell for cell in record.cells):
            return ' Within quotes, a quote must be written "", not \\".'
        if first and len(record.cells) == len(self._dialect.names) + 1:
            return " If each row starts with its name, give that column a name in the header, and pass it to --ignore."
        return ""

    def no_row(self, record: Record) -> str | None:
        """What a record is, if it is not a row wherever it stands. Files joined end to end repeat the header."""
        record, heading = self._bare(record), self._dialect.heading
        if not record.filled:
            if len(record.cells) == 1 < self._width:
                return _SILENT
            return None if self._keep_empty else "empty rows"
        cells = record.cells[: len(heading)]
        if heading and cells[-1] == heading[-1] and list(map(tidy, cells)) == heading:
            return "copies of the header"
        if self._fits(record) and not self._dialect.framed:
            return None
        if is_furniture(self._cells(record)):
            return _SILENT
        if record.is_comment and not self._fits(record):
            return "comments" if record.cells[0][1:2] in " #" or not any(map(is_number, record.cells)) else None
        return None

    def _fits(self, record: Record) -> bool:
        return len(record.cells) >= self._width and not any(record.cells[self._width :])

    def _cells(self, record: Record) -> list[str]:
        """As many as the table has columns, if the record can be a row. If not, spaces do not divide it."""
        if self._fits(record):
            return record.cells[: self._width]
        return [" ".join(record.cells).strip()] if self._dialect.separator == " " else record.cells

    def _bare(self, record: Record) -> Record:
        """A record without the frame or the quotes around the whole of it."""
        if self._dialect.framed:
            return record.unframed()
        if len(record.cells) == 1 < self._width:
            inner = record.unwrapped(self._dialect.separator)
            return inner if len(inner.cells) in (self._width, self._dialect.width) else record
        return record

    def _foot(self, offset: int, found: list[Record]) -> dict[int, str]:
        """What each of a block's last records is, by its position, if no row follows it in the file."""
        foot: dict[int, str] = {}
        for at in reversed(range(len(found))):
            if (what := self._in_foot(found[at])) is None:
                break
            foot[at] = what
        if all(what == self.no_row(found[at]) for at, what in foot.items()):
            return {}  # what follows would change nothing, and it is slow to reach in a compressed file
        last = max((at for at in foot if found[at].filled), default=-1)
        for record in records(islice(self._lines(offset), found[-1].next_line, None), self._dialect.separator):
            if self._in_foot(record) is None:
                return {}
            last = len(found) if record.filled else last
        # Empty rows that only set off a remark are not rows to predict.
        return {at: what for at, what in foot.items() if at <= last or not self._keep_empty}

    def _lines(self, offset: int) -> Iterator[str]:
        for start, block in self._file.blocks(offset - 1):
            yield from map(bytes.decode, self._file.to_utf8(start, block).splitlines(keepends=True))

    def _may_be_foot(self, record: Record) -> bool:
        cells = self._cells(self._bare(record))
        if not record.filled or self.no_row(record):
            return True
        if record.next_line > record.first_line + 1:
            return False
        if self._width == 1:  # any other line may be a value
            return bool(FENCE.fullmatch(cells[0]))
        return is_furniture(cells) or may_be_foot(cells, self._width)

    def _in_foot(self, record: Record) -> str | None:
        if not self._may_be_foot(record):
            return None
        cells = self._cells(self._bare(record))
        if not any(cells) or is_furniture(cells):
            return _SILENT
        return self.no_row(record) or foot_kind(cells, self._width, *self._first_rows, self._dialect.decimal)

    @cached_property
    def _first_rows(self) -> tuple[list[list[str]], bool]:
        """The rows that a line at the foot is compared with, and whether they are all."""
        blocks = self._file.blocks(self._dialect.body - 1, size=HEAD_BYTES)
        text = self._file.to_utf8(*next(blocks, (0, b""))).decode()
        found = [self._bare(record) for record in records(text, self._dialect.separator) if not self.no_row(record)]
        while found and self._may_be_foot(found[-1]):
            found.pop()
        return [record.cells for record in found], next(blocks, None) is None
