"""The separator, header and decimal mark of a delimited file, from its first lines. Every rank finds the same."""

import csv
import io
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from torchadmm.errors import InputError
from torchadmm.io.options import ReadOptions
from torchadmm.io.table.cells import AMBIGUOUS_NUMBER, decimal_marks, is_number, tidy
from torchadmm.io.table.columns import name_key
from torchadmm.io.text import MAX_LINE_BYTES, TextFile

HEAD_LINES = 1000  # every rank reads the head, so it is kept short
HEAD_BYTES = 1 << 20  # the same limit, for wide files
_SEPARATORS = "\t;|, "  # on a tie the earlier wins: a comma may be a decimal mark, and a space mere text


@dataclass(frozen=True)
class Record:
    cells: list[str]
    first_line: int  # counted from 0
    next_line: int

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#")


@dataclass(frozen=True)
class Dialect:
    separator: str
    names: list[str]  # up to the last column that has one
    width: int  # the fields of a usual row, with the empty ones at its end
    body: int  # the offset of the first row
    decimal: str | None  # None if the file does not show it
    notes: list[str]


def records(text: str, separator: str) -> Iterator[Record]:
    """The records that are not empty, with spaces trimmed from their cells."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 0
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            yield Record(cells, line, reader.line_num)
        line = reader.line_num


def sniff(file: TextFile, options: ReadOptions, expected: Collection[str]) -> Dialect | None:
    """`expected` holds names that the header should have. A file with nothing in it has no dialect."""
    lines: list[bytes] = []
    for offset, block in file.blocks(size=1 << 16):
        lines += block.splitlines(keepends=True)
        if len(lines) >= HEAD_LINES or (offset >= HEAD_BYTES and len(lines) >= 10):
            break
    text = file.to_utf8(0, b"".join(lines[:HEAD_LINES])).decode()
    words = {name_key(name) for name in expected if not is_number(name)}
    present = "".join(each for each in _SEPARATORS if each in text or each == ",")
    separators = options.separator or ("\t" if options.format == "tsv" else present)
    layouts = [_Layout(rows, each, words) for each in separators if (rows := list(records(text, each)))]
    if not layouts:
        return None
    layout = max(layouts, key=lambda layout: layout.merit)

    notes = []
    if layout.matches or _is_header(layout.top, layout.below, expected):
        top, rows = layout.top, layout.below
        names = [tidy(cell) for cell in top.cells]
        if names[0].startswith("# ") and name_key(names[0]) not in words:  # as numpy.savetxt writes it
            names[0] = names[0][2:]
        elif names[0] == "#" and layout.separator == " " and len(names) > layout.width:
            del names[0]
        while not names[-1]:
            names.pop()
        if not layout.matches and any(map(is_number, names)):
            notes.append(f"{file.where(0, top.first_line)} was read as the header, though it holds numbers.")
    else:
        usual = (row for row in layout.rows if len(row.cells) == layout.width and not row.is_comment)
        top = next(usual, layout.top)
        rows = layout.rows[layout.rows.index(top) :]
        trailing_separator = not any(row.cells[-1] for row in rows)
        names = [str(number + 1) for number in range(layout.width - trailing_separator)]
        notes.append(f"{file.path} has no header, so its columns are named 1 to {len(names)}.")
    if top is not layout.rows[0]:
        notes.append(f"{file.where(0, top.first_line)} starts the table; the text above it was skipped.")

    decimal = options.decimal or _decimal(file, rows, layout.separator, notes)
    body = sum(map(len, lines[: top.first_line if rows and rows[0] is top else top.next_line]))
    return Dialect(layout.separator, names, max(layout.width, len(names)), body, decimal, notes)


class _Layout:
    """The first lines as one separator splits them, and the row that starts the table."""

    def __init__(self, rows: list[Record], separator: str, words: set[str]) -> None:
        self.rows, self.separator = rows, separator
        widths = Counter(len(row.cells) for row in [row for row in rows if not row.is_comment] or rows)
        self.width = max(widths, key=lambda width: widths[width] * width)
        full = max(row.filled for row in rows if len(row.cells) == self.width)

        def matches(row: Record) -> int:
            return len(words.intersection(map(name_key, [*row.cells, row.cells[0].removeprefix("# ")])))

        # A title, or a row of group names, fills few of the table's columns.
        candidates = [row for row in rows if 2 * row.filled > full][:100]
        self.top = max(candidates, key=lambda row: (matches(row), not row.is_comment, len(row.cells) >= full))
        self.below = rows[rows.index(self.top) + 1 :]
        self.matches = matches(self.top)
        splits = self.width > 1
        self.merit = (self.matches, splits and separator != " ", splits * widths[self.width])


def _is_header(top: Record, below: list[Record], expected: Collection[str]) -> bool:
    """Whether a row with none of the expected words in it is a header all the same."""
    numbers = [cell for cell in top.cells if is_number(cell)]
    if not numbers:
        recurring = sum(any(row.cells[at : at + 1] == [cell] for row in below) for at, cell in enumerate(top.cells))
        return 2 * recurring <= len(top.cells)
    counts_up = len(numbers) >= 3 and numbers == [str(number) for number in range(len(numbers))]  # as pandas writes
    positions = {str(number + 1) for number in range(len(top.cells))}
    return counts_up or any(name in numbers and name not in positions for name in expected)


def _decimal(file: TextFile, rows: list[Record], separator: str, notes: list[str]) -> str | None:
    numbers = {cell: row for row in reversed(rows) for cell in row.cells if "," in cell or "." in cell}
    numbers = {cell: row for cell, row in numbers.items() if is_number(cell)}
    marks = decimal_marks(numbers)
    if numbers and not marks and separator == ";":  # spreadsheets use semicolons where the comma is the decimal mark
        if pointed := [cell for cell in numbers if "." in cell]:
            raise InputError(f"{file.where(0, numbers[pointed[-1]].first_line)}: {pointed[-1]!r} {AMBIGUOUS_NUMBER}")
        marks = {","}
    if "," in marks:
        notes.append(f"{file.path} has numbers with decimal commas, so 1,5 is read as one and a half.")
    return marks.pop() if len(marks) == 1 else None
