"""The separator, header and decimal mark of a delimited file, from its first lines. Every rank finds the same."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, filterfalse, islice
from operator import eq

from torchadmm.errors import InputError
from torchadmm.io.formats.margins import FENCE, SHEET_ERROR, is_furniture, is_rule, is_units
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import Schema
from torchadmm.io.table.columns import name_key
from torchadmm.io.table.spelling import (
    AMBIGUOUS_NUMBER,
    MISSING_AMONG_NUMBERS,
    MISSING_WORDS,
    decimal_marks,
    is_number,
    tidy,
)
from torchadmm.text import MAX_LINE_BYTES, TextFile

HEAD_LINES = 1000  # every rank reads the head, so it is kept short
HEAD_BYTES = 1 << 20  # the same limit, for wide files
_QUOTED_ROWS = 20  # a writer quotes a column in all its rows, so a few show it
_HINT = re.compile(r'(?i)"?sep=([^"\n])"?[,;\t ]*')  # the first line, by which Excel knows the separator
_IN_DRESS = re.compile(r"[-(]?(?:[$€£¥] ?)?-?(\d[\d.,\s]*?)(?:[-)%€]|\s[^\d\s]{1,4})?")  # as in 12,5 € or (1.25)
_POINTED = re.compile(r"-?(0\.[0-9]+|[0-9]+\.([0-9]{1,2}|[0-9]{4,}))")  # any one of these proves what all would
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

    def unframed(self) -> "Record":
        """Without the empty field that the left edge of a Markdown table makes."""
        return replace(self, cells=self.cells[1:]) if len(self.cells) > 1 and not self.cells[0] else self

    def unwrapped(self, separator: str) -> "Record":
        """With its only cell split, as a sheet that took whole lines for cells saves them in quotes."""
        if len(self.cells) > 1 or separator not in self.cells[0] or separator == " ":
            return self
        inner = list(records(self.cells[0], separator))
        return replace(self, cells=inner[0].cells) if len(inner) == 1 else self


@dataclass(frozen=True)
class Dialect:
    separator: str
    names: list[str]  # up to the last column that has one
    positional: bool  # there is no header, and the names count from 1
    heading: list[str]  # the header's cells, by which to know a copy of it; none if a row could look the same
    names_recur: bool  # as values in their columns
    quoted: list[str]  # the columns that have quotes which nothing calls for
    width: int  # the fields of a usual row, with the empty ones at its end
    body: int  # the offset of the first row
    decimal: str | None  # None if the file does not show it
    notes: list[str]
    framed: bool = False  # each line starts with a separator, which `names` and `width` do not count


@dataclass(frozen=True)
class Expected:
    """What the options and the model say of a file."""

    names: list[str]  # that its header should have
    values: set[str]  # words that belong in rows
    positions: int | None  # the width of the fit's files, if they had no header
    fewest: int  # the columns that the model needs
    gapless: bool = True  # a missing value is an error

    @classmethod
    def of(cls, options: ReadOptions, schema: Schema | None) -> "Expected":
        values = {"", *MISSING_WORDS, *MISSING_AMONG_NUMBERS, *(options.missing_values or ())}
        gapless = (options.missing or (schema.missing if schema else "error")) == "error"
        if schema is None:
            return cls(options.columns, values, None, 0, gapless)
        values.update(schema.missing_values or (), *schema.levels.values())
        names = [*options.columns, *filter(None, [schema.target]), *(column.name for column in schema.columns)]
        return cls(names, values, schema.positions, len(schema.columns), gapless)


def records(text: str | Iterable[str], separator: str) -> Iterator[Record]:
    """Every record of a text or its lines, with spaces trimmed from its cells. A blank line has one empty cell."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
    lines = io.StringIO(text) if isinstance(text, str) else text
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    for cells in reader:
        cells = list(map(str.strip, cells))
        yield Record(cells if any(cells) or (cells and separator != " ") else [""], line, reader.line_num)
        line = reader.line_num


def sniff(file: TextFile, options: ReadOptions, expected: Expected) -> Dialect | None:
    """A file with nothing in it has no dialect."""
    lines: list[bytes] = []
    for offset, block in file.blocks(size=1 << 16):
        lines += block.splitlines(keepends=True)
        if len(lines) >= HEAD_LINES or (offset >= HEAD_BYTES and len(lines) >= 10):
            break
    text = file.to_utf8(0, b"".join(lines[:HEAD_LINES])).decode()
    if (layout := _best_layout(text, options, expected)) is None:
        return None

    notes, heading = [], []
    if has_header := layout.matches or _is_header(layout.top, layout.below, expected):
        top, rows, first_line = layout.top, layout.below, layout.top.next_line
        names = [tidy(cell) for cell in top.cells]
        if names[0].startswith("# ") and name_key(names[0]) not in layout.words:  # as numpy.savetxt writes it
            names[0] = names[0][2:]
        elif names[0] == "#" and layout.separator == " " and len(names) > layout.width:
            del names[0]
        while not names[-1]:
            names.pop()
        if not layout.matches and any(map(is_number, names)):
            notes.append(f"{file.where(0, top.first_line)} was read as the header, though it holds numbers.")
        heading = [] if all(map(is_number, names)) else names
        if top.filled == len(names) and layout.has_row_names(top):
            names = ["", *names]
            notes.append(f"{file.path} has one more field in its rows than in its header: the first is a row name.")
        while rows and _is_ruled(rows[0], layout.framed, expected):
            first_line, rows = rows[0].next_line, rows[1:]
        if rows and is_units(rows[0].cells, _usual(rows[1:], layout.width), expected.values, expected.gapless):
            notes.append(f"{file.where(0, rows[0].first_line)} was taken for the columns' units, and skipped.")
            first_line, rows = rows[0].next_line, rows[1:]
    else:
        # Lines may end in a separator, all or only some. That makes an empty last column only if the model needs one.
        needed = layout.separator != " " and layout.width in (expected.positions, expected.fewest)
        ends = {row.cells[-1] for row in layout.rows if len(row.cells) == layout.width and not row.is_comment}
        count = layout.width - (not needed and ends == {""})
        usual = (row for row in layout.rows if count <= len(row.cells) <= layout.width)
        top = next((row for row in usual if not row.is_comment or layout.is_row(row, expected)), layout.top)
        rows = layout.rows[layout.rows.index(top) :]
        above = (row.next_line for row in layout.rows if row.first_line < top.first_line)
        first_line = max(above, default=layout.start)
        names = [str(number + 1) for number in range(count)]
        notes.append(f"{file.path} has no header, so its columns are named 1 to {len(names)}.")
    skipped = layout.rows[: layout.rows.index(top)]
    if not all(is_furniture(row.cells) or (row.is_comment and layout.matches) for row in skipped):
        notes.append(f"{file.where(0, top.first_line)} starts the table; the text above it was skipped.")

    decimal = options.decimal or _decimal(file, rows, layout.separator, notes)
    marked = layout.quoted(rows[:_QUOTED_ROWS]) if '"' in text else set()
    return Dialect(
        separator=layout.separator,
        names=names,
        positional=not has_header,
        heading=heading,
        names_recur=bool(has_header) and _recur(top, rows),
        quoted=[name for at, name in enumerate(names) if at in marked],
        width=len(names) if layout.framed else max(layout.width, len(names)),
        body=sum(map(len, lines[:first_line])),
        decimal=decimal,
        notes=notes,
        framed=layout.framed,
    )


def _best_layout(text: str, options: ReadOptions, expected: Expected) -> "_Layout | None":
    lines, start, hint = text.split("\n"), 0, ""
    for number, line in enumerate(lines):  # these are blanked, so that the others keep their numbers
        if (found := _HINT.fullmatch(line)) or FENCE.fullmatch(line.strip()):
            lines[number], start, hint = "", number + 1, found[1] if found and found[1].isascii() else hint
        elif line.strip():
            break
    text = "\n".join(lines)
    words = {name_key(name) for name in expected.names if not is_number(name)}
    # A file may have been saved again since its hint was written, so the hint only settles a tie.
    present = "".join(dict.fromkeys(each for each in hint + _SEPARATORS if each in text or each == ","))
    layouts = []
    for separator in options.separator or ("\t" if options.format == "tsv" else present):
        if rows := [row for row in records(text, separator) if row.filled]:
            layouts.append(plain := _Layout(rows, separator, words, lines, start))
            if plain.width == 1 and '"' in text:
                split = [row for row in (row.unwrapped(separator) for row in rows) if row.filled]
                if split and (inner := _Layout(split, separator, words, lines, start)).matches > plain.matches:
                    layouts.append(inner)
    return max(layouts, key=lambda layout: layout.merit, default=None)


class _Layout:
    """The first lines as one separator splits them, and the row that starts the table."""

    def __init__(self, rows: list[Record], separator: str, words: set[str], lines: list[str], start: int) -> None:
        self.separator, self.words, self._lines, self.start = separator, words, lines, start
        edges = {(row.cells[0], row.cells[-1]) for row in rows if len(row.cells) > 1}
        self.framed = separator == "|" and edges == {("", "")} and any(map(_is_dashes, rows[:20]))
        self.rows = rows = [row.unframed() for row in rows] if self.framed else rows
        widths = Counter(len(row.cells) for row in [row for row in rows if not row.is_comment] or rows)
        self.width = max(widths, key=lambda width: widths[width] * width)
        full = max(row.filled for row in rows if len(row.cells) == self.width)

        key = cache(name_key)  # cells recur from row to row

        def matches(row: Record) -> int:
            return len(words.intersection(map(key, [*row.cells, row.cells[0].removeprefix("# ")])))

        # A title, or a row of group names, fills few of the table's columns. R's header lacks only the first.
        candidates = [row for row in rows if 2 * row.filled > full or self.has_row_names(row)][:100]
        self.top = max(candidates, key=lambda row: (matches(row), not row.is_comment, len(row.cells) >= full))
        self.below = rows[rows.index(self.top) + 1 :]
        self.matches = matches(self.top)
        splits = self.width > 1
        self.merit = (self.matches, splits and separator != " ", splits * widths[self.width])

    def is_row(self, comment: Record, expected: Expected) -> bool:
        """Whether a line that starts with # holds values, as it does where the first column has colours or tags."""
        first, *others = comment.cells
        body = [row.cells[0] for row in self.below]
        tagged = any(value.startswith("#") for value in {*body, *expected.values}.difference(MISSING_WORDS))
        alike = tagged and first[1:2].strip() and not any(map(is_number, body)) and any(map(is_number, others))
        return tidy(first) in expected.values or bool(alike or SHEET_ERROR.fullmatch(first))

    def quoted(self, rows: list[Record]) -> set[int]:
        """The columns with cells in quotes that hold no separator. Where every cell has quotes, they say nothing."""
        text = "\n".join(line for row in rows for line in self._lines[row.first_line : row.next_line])
        marked = re.sub(
            r'("[^"]*")+', lambda cell: "\2" if self.separator in cell[0] or cell[0] == '""' else "\1", text
        )
        cells = [(at, cell) for row in records(marked, self.separator) for at, cell in enumerate(row.cells) if cell]
        if self.width > 1 and {cell for _, cell in cells} <= {"\1", "\2", *MISSING_WORDS}:
            return set()
        return {at for at, cell in cells if cell == "\1"}

    def has_row_names(self, header: Record) -> bool:
        """Whether each row starts with a label that the header has no cell for, as R's write.table has it.

        A separator within a cell, as in New York or 1,5, looks the same. So labels must be distinct, and evident.
        """
        columns = header.filled  # spaces at the ends of lines add an empty cell
        if not columns <= len(header.cells) < self.width <= columns + 2 or not all(header.cells[:columns]):
            return False
        rows = self.rows[self.rows.index(header) + 1 :]
        if any(len(row.cells) <= columns or any(row.cells[columns + 1 :]) for row in rows):
            return False
        labels = [row.cells[0] for row in rows]
        if not any(row.cells[columns] for row in rows) or len(set(labels)) < len(labels):
            return False
        if self.separator == "\t" or self._lines[rows[0].first_line].startswith(f'"{labels[0]}"'):
            return True
        if any(labels == [str(first + row) for row in range(len(rows))] for first in (0, 1)):
            return columns > 1 or self.separator != "," or not all(row.cells[1].isdecimal() for row in rows)
        evident = all(label[:1].isalpha() for label in labels) or all(map(str.isdecimal, labels))
        return columns > 1 and self.separator != "," and evident


def _is_header(top: Record, below: list[Record], expected: Expected) -> bool:
    """Whether a row with none of the expected words in it is a header all the same."""
    numbers = [cell for cell in top.cells if is_number(cell)]
    if all(tidy(cell) in expected.values for cell in top.cells) or (numbers and expected.positions):
        return False
    if not numbers:
        recurring = sum(any(row.cells[at : at + 1] == [cell] for row in below) for at, cell in enumerate(top.cells))
        return 2 * recurring <= len(top.cells)
    counts_up = len(numbers) >= 3 and numbers == [str(number) for number in range(len(numbers))]  # as pandas writes
    positions = {str(number + 1) for number in range(len(top.cells))}
    return counts_up or any(name in numbers and name not in positions for name in expected.names)


def _is_dashes(row: Record) -> bool:
    return not "".join(row.cells).strip("-=+:")


def _is_ruled(row: Record, framed: bool, expected: Expected) -> bool:
    """Whether a line just below the header only underlines it."""
    if framed and _is_dashes(row):
        return True
    return (is_rule(row.cells) or is_furniture(row.cells)) and expected.values.isdisjoint(filter(None, row.cells))


def _usual(rows: list[Record], width: int) -> list[list[str]]:
    return [row.cells for row in rows if len(row.cells) == width and row.filled > 1]


def _recur(top: Record, rows: list[Record]) -> bool:
    names = [name or None for name in top.cells]
    return any(any(map(eq, names, row.cells)) for row in rows if row.cells != top.cells)


def _decimal(file: TextFile, rows: list[Record], separator: str, notes: list[str]) -> str | None:
    written = dict.fromkeys(chain.from_iterable(row.cells for row in rows))
    cells = [cell for cell in filterfalse(_POINTED.fullmatch, written) if "," in cell or "." in cell]
    cells += islice(filter(_POINTED.fullmatch, written), 1)
    if not (numbers := list(filter(is_number, cells))):
        marks = decimal_marks(found[1] for cell in cells if (found := _IN_DRESS.fullmatch(cell)))
        return marks.pop() if len(marks) == 1 else None
    marks = decimal_marks(numbers)
    doubtful = len(marks) != 1 or all(map(_may_be_list, (cell for cell in numbers if "," in cell)))
    if not marks and separator == ";":  # spreadsheets use semicolons where the comma is the decimal mark
        if pointed := [cell for cell in numbers if "." in cell]:
            line = next(row.first_line for row in rows if pointed[0] in row.cells)
            raise InputError(f"{file.where(0, line)}: {pointed[0]!r} {AMBIGUOUS_NUMBER}")
        marks = {","}
    if "," in marks and doubtful:
        notes.append(f"{file.path} has numbers with decimal commas, so 1,5 is read as one and a half.")
    return marks.pop() if len(marks) == 1 else None


def _may_be_list(number: str) -> bool:
    """Whether a cell could be two of a survey's answers, as 1,3 could."""
    found = re.fullmatch(r"([1-9]\d?),([1-9]\d?)", number)
    return found is not None and int(found[1]) < int(found[2])
