"""Lines around a table's rows: frames and fences, a row of units below the header, and remarks or sums at the foot."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from torchadmm.io.table.numbers import parse_marked
from torchadmm.io.table.spelling import is_number, tidy

Row = Sequence[str]

_SUMMED_COLUMNS = 100  # enough to know a row of totals by
SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # as #DIV/0! and #NAME?
FENCE = re.compile(r"(```|~~~)\w*")
# What a database's shell or a data frame prints last, and the ends of files in DOS and Postgres
_CLOSING = re.compile(
    rf"{FENCE.pattern}|[(\[]?\d+ rows?( x \d+ columns| affected| selected| in set .*)?[)\].]?|\x1a|\\\."
)
_EDGE = re.compile(r"(?=.*[-=_]{3})[-=_+|: ]+")
_RULE = re.compile(r":?[-=]{3,}:?|:-+:?|-+:")
_CREDIT = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|quellen?|fuentes?|fonte|bron) ?:|(资料|数据)?来源|注[:：]|出典|©"
)
_PROSE = re.compile(rf"{_CREDIT.pattern}|[^\W\d][\w ]*:( |$)|[*†]|# |(\S+ ){{3}}|end of ")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal|suma|итого|[合总總][计計]|합계):?")
_QUANTITY = re.compile(r"(?i)(?<![\w^/-])(?!1/|10\^)-?\d|^(true|false|[-+]?inf(inity)?)$")  # unlike m2, s-1 or 1/s


def is_furniture(cells: Row) -> bool:
    """Whether a line holds nothing of the table, so that nobody needs to hear that it was skipped."""
    return bool(_EDGE.fullmatch(" ".join(cells)) or (_CLOSING.fullmatch(cells[0]) and not any(cells[1:])))


def is_rule(cells: Row) -> bool:
    """Whether each cell is a stretch of a line, as below the header in Markdown."""
    return any(cells) and all(_RULE.fullmatch(cell) for cell in cells if cell)


def is_units(cells: Row, rows: Sequence[Row], values: Collection[str], dashes: bool) -> bool:
    """Whether the line above `rows` describes their columns: it has words, and no number, where they have numbers.

    `values` are words that belong in rows. `dashes` says that a line of mere dashes cannot be a row of gaps.
    """
    if len(cells) < 2 or any(_QUANTITY.search(cell) or SHEET_ERROR.fullmatch(cell) for cell in cells):
        return False
    above_numbers, above_text = list[str](), list[str]()
    for at, cell in enumerate(cells):
        column = {row[at] for row in rows if at < len(row)}
        if cell and cell in column:
            return False
        held = column.difference(values)
        (above_numbers if held and all(map(is_number, held)) else above_text).append(cell)
    words = sum(tidy(cell) not in values for cell in above_numbers)
    if all(cell in ("", "-") or cell[0] in "([" for cell in above_text):
        return words > 0 or (dashes and "-" in above_numbers and {"", "-"}.issuperset(cells))
    return words > 1  # one word beside a name may be a row with a slip in it


def may_be_foot(cells: Row, width: int) -> bool:
    return _is_total(cells) or _is_remark(cells, width, _PROSE)


def foot_kind(cells: Row, width: int, rows: Sequence[Row], whole: bool, decimal: str | None) -> str | None:
    """What a line that no row follows is, if not a row. `rows` are the table's first, and `whole` says if all."""
    if _is_total(cells):
        return "rows of totals" if _sums(cells, rows, whole, decimal) else None
    wordy = any(_PROSE.match(row[0]) for row in rows)  # then the first cell of a row that was cut short is prose too
    return "remarks below the table" if _is_remark(cells, width, _CREDIT if wordy else _PROSE) else None


def _is_remark(cells: Row, width: int, form: re.Pattern[str]) -> bool:
    """Prose in the first column alone, or split by its own commas into what cannot be a row."""
    if not any(cells[1:]):
        return bool(form.match(cells[0]))
    if _CREDIT.match(cells[0]):
        return len(cells) != width or not any(map(is_number, cells))
    return len(cells) != width and bool(form.match(cells[0])) and not any(map(is_number, cells))


def _is_total(cells: Row) -> bool:
    return bool(_TOTAL.fullmatch(next(filter(None, cells), "")))


def _sums(cells: Row, rows: Sequence[Row], whole: bool, decimal: str | None) -> bool:
    """Whether half of the numbers are their columns' sums. Of a long table, only a bound on each sum is known."""
    verdicts = []
    for at, cell in enumerate(cells[:_SUMMED_COLUMNS]):
        numbers, _ = parse_marked(pa.array([cell, *(row[at] for row in rows if at < len(row))]), decimal)
        total, terms = numbers[0], numbers[1:][np.abs(numbers[1:]) > 0]
        if np.isnan(total) or terms.size < 2:
            continue
        if whole:  # a sheet sums its cells before it rounds them, which a tenth of a typical cell allows for
            verdicts.append(abs(total - terms.sum()) <= np.abs(terms).mean() / 10)
        elif terms.min() > 0:
            verdicts.append(total > terms.sum())
    return any(verdicts) and 2 * sum(verdicts) >= len(verdicts)
