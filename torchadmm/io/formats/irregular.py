"""The forgiving reading of a block of delimited text, which tells rows from the other lines that files hold."""

from collections import Counter
from typing import NamedTuple

import pyarrow as pa

from torchadmm.errors import InputError
from torchadmm.io.formats.dialect import Dialect, Record, records
from torchadmm.io.table.spelling import tidy
from torchadmm.text import TextFile


class Parsed(NamedTuple):
    table: pa.Table
    skipped: Counter[str]  # lines that are not rows, by what they are
    empty_rows: list[int]  # rows with nothing in them, where those are kept


class ForgivingParser:
    """It keeps no state, as threads share it. An empty row has only separators, or is a blank line in one column."""

    def __init__(self, file: TextFile, dialect: Dialect, keep_empty: bool) -> None:
        self._file, self._dialect, self._keep_empty = file, dialect, keep_empty

    def parse(self, offset: int, text: bytes) -> Parsed:
        width, rows, skipped, empty = len(self._dialect.names), list[list[str]](), Counter[str](), []
        for record in records(text.decode(), self._dialect.separator):
            if what := self.no_row(record):
                skipped[what] += 1
            elif not record.filled:
                empty.append(len(rows))
                rows.append([""] * width)
            elif len(record.cells) < width or any(record.cells[width:]):
                raise InputError(
                    f"{self._file.where(offset, record.first_line)}: expected {width} fields separated by "
                    f"{self._dialect.separator!r}, found {len(record.cells)}, starting with {record.cells[0][:40]!r}. "
                    "Remove text that is not a row, quote cells that hold the separator, or pass --separator."
                    + self._other_cause(record, first=not rows)
                )
            else:
                rows.append(record.cells)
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
        """What a record is, if it is not a row. Files that were joined end to end have copies of the header."""
        if not record.filled:
            if len(record.cells) == 1 < len(self._dialect.names):
                return "blank lines"
            return None if self._keep_empty else "empty rows"
        heading = self._dialect.heading
        cells = record.cells[: len(heading)]
        return (
            "copies of the header"
            if heading and cells[-1] == heading[-1] and list(map(tidy, cells)) == heading
            else None
        )
