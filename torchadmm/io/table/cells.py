"""A column's cells, seen as numbers or as text, and checks that catch text which should not be one-hot encoded.

Each cell is judged alone, so any split of the rows reads alike.
"""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache, cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.errors import InputError, listed
from torchadmm.io.schema import MISSING_LEVEL

MISSING_WORDS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# These are fair names for a level, so they mark a missing value only among numbers.
MISSING_AMONG_NUMBERS = ("?", "-", "--", ".", "na", "Null", "None", "none")

AMBIGUOUS_NUMBER = "may have a decimal mark or grouped thousands. Pass --decimal ',' or --decimal '.'."

_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--", "\u200b")
_GROUP_MARK = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"([eE][-+]?[0-9]+)?"
_POINT_STYLE = rf"^[-+]?(([0-9]+|[1-9][0-9]{{0,2}}((,|{_GROUP_MARK})[0-9]{{3}})+)(\.[0-9]*)?|\.[0-9]+){_EXPONENT}$"
_COMMA_STYLE = rf"^[-+]?(([0-9]+|[1-9][0-9]{{0,2}}((\.|{_GROUP_MARK})[0-9]{{3}})+)(,[0-9]+)?|,[0-9]+){_EXPONENT}$"
_POINT, _COMMA = re.compile(_POINT_STYLE), re.compile(_COMMA_STYLE)
MAX_LEVELS = 1_000_000  # every rank gathers all the levels of a column
MANY_LEVELS = 20  # fewer distinct values may well be categories, whatever they look like

# A number with something around it: 12.5 kg, $1,200, 7% or (3.5). Codes such as A12 and ranges such as 20-29 are not.
_DRESSED_NUMBER = re.compile(r"(?:[^\w\s]{1,2} ?|[A-Z]{3} )?\d[\d ']*(?P<fraction>[.,]\d+){0,2} ?[^\d]{0,10}")
_DATE = re.compile(r"\d{1,4}([-./ ])(\d{1,2}|[A-Za-z]{3})\1\d{2,4}\b")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 1,5 proves a comma, and 1,500 nothing."""
    styles = {(bool(_POINT.match(cell)), bool(_COMMA.match(cell))) for cell in cells}
    return {mark for mark, style in ((".", (True, False)), (",", (False, True))) if style in styles}


def is_number(cell: str) -> bool:
    return bool(_POINT.match(cell) or _COMMA.match(cell))


def tidy(text: str) -> str:
    """Text without the differences that nobody means: stray spaces, curly quotes, and accents stored apart."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    return " ".join(text.replace("\0", "").split())


@cache
def _arrow(words: tuple[str, ...]) -> pa.Array:
    return pa.array(words, pa.string())


class Cells:
    """`numbers` has NaN for a cell that is missing or a word, and `is_word` tells those apart."""

    def __init__(
        self,
        values: np.ndarray | pa.ChunkedArray,
        *,
        decimal: str | None = ".",
        missing_values: Sequence[str] | None = None,
        truth_as_number: bool = True,
    ) -> None:
        self._missing = ("", *(MISSING_WORDS if missing_values is None else missing_values))
        self._no_number = self._missing + (MISSING_AMONG_NUMBERS if missing_values is None else ())
        self._decimal, self._truth_as_number = decimal, truth_as_number
        self._text = None if isinstance(values, np.ndarray) else values
        self.is_word: np.ndarray | None = None
        if self._text is not None:
            self.numbers = self._parse(self._text)
        elif codes := [float(word) for word in missing_values or () if re.fullmatch(r"-?\d+(\.\d*)?", word)]:
            self.numbers = np.where(np.isin(values, codes), np.nan, values)
        else:
            self.numbers = values

    @property
    def counts(self) -> tuple[int, int]:
        """How many cells are numbers, and how many are words."""
        words = 0 if self.is_word is None else int(np.count_nonzero(self.is_word))
        return self.numbers.size - int(np.count_nonzero(np.isnan(self.numbers))), words

    def cell(self, row: int) -> str:
        return str(self.numbers[row]) if self._text is None else self._text[row].as_py()

    @cached_property
    def distinct(self) -> tuple[pa.Array, np.ndarray]:
        """The distinct cells as they are written, and each row's position among them."""
        if self._text is None:
            values, codes = np.unique(self.numbers, return_inverse=True)
            spelt = [
                "" if np.isnan(value) else str(int(value) if float(value).is_integer() else value) for value in values
            ]
            return pa.array(spelt, pa.string()), codes
        encoded = self._text.cast(pa.large_string()).combine_chunks().dictionary_encode()
        return encoded.dictionary, encoded.indices.to_numpy()

    @cached_property
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """As `distinct`, with each cell turned into the name of its level."""
        written, codes = self.distinct
        return np.array([self._level(cell) for cell in written.to_pylist()], object), codes

    def _level(self, cell: str) -> str:
        level = tidy(cell)
        if level in self._missing:
            return MISSING_LEVEL
        if level.lower() in ("true", "false"):
            return level.lower()
        return level[:-2] if level.endswith(".0") and level[:-2].lstrip("-").isdigit() else level

    def _parse(self, text: pa.ChunkedArray) -> np.ndarray:
        # Arrow is slow to fail on every cell, so a long column's first cells are tried first.
        promising = len(text) < 1000 or self._parse_plain(text[:100]) is not None
        if promising and (numbers := self._parse_plain(text)) is not None:
            return numbers
        written, codes = self.distinct
        written = pc.utf8_trim_whitespace(written)
        absent = pc.is_in(written, _arrow(self._no_number)).to_numpy(zero_copy_only=False)
        numbers = np.where(absent, np.nan, self._parse_any(written))
        self.is_word = (np.isnan(numbers) & ~absent)[codes]
        return numbers[codes]

    def _parse_plain(self, text: pa.ChunkedArray) -> np.ndarray | None:
        """The usual case, in a few passes. None unless every cell is missing or a bare number."""
        text = pc.utf8_trim_whitespace(text)
        if (absent := pc.is_in(text, _arrow(self._no_number))).unique().true_count:
            text = pc.if_else(absent, None, text)
        if self._decimal == ",":  # a point would group thousands, so it must fail to parse
            text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
        try:
            numbers = text.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None
        return numbers if np.count_nonzero(np.isnan(numbers)) == text.null_count else None

    def _parse_any(self, text: pa.Array) -> np.ndarray:
        """Numbers with either decimal mark or with grouped thousands, and NaN for anything else."""
        text = pc.replace_substring(text, "−", "-")

        def read(style: str, grouping: str) -> np.ndarray:
            digits = pc.if_else(pc.match_substring_regex(text, style), text, None)
            digits = pc.replace_substring_regex(digits, f"{grouping}|{_GROUP_MARK}", "")
            return pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)

        point, comma = read(_POINT_STYLE + r"|^[-+]?(?i:inf|infinity)$", ","), read(_COMMA_STYLE, r"\.")
        first, second = (comma, point) if self._decimal == "," else (point, comma)
        numbers = np.where(np.isnan(first), second, first)
        if self._decimal is None:
            numbers[np.abs(point) > np.abs(comma)] = np.nan  # 1,500 is 1500 or 1.5, and nothing says which
        if self._truth_as_number:
            truth = pc.index_in(pc.utf8_lower(text), _arrow(("false", "true")))
            numbers = np.where(np.isnan(numbers), truth.to_numpy(zero_copy_only=False), numbers)
        return numbers


def ways_out(name: str) -> str:
    word = shlex.quote(name)
    return f"--ignore {word} leaves the column out, and --categorical {word} makes each value a level."


def require_few_levels(name: str, count: int) -> None:
    if count > MAX_LEVELS:
        raise InputError(
            f"column {name!r} looks like an identifier: it is over the limit of {MAX_LEVELS:,} different values. "
            f"--ignore {shlex.quote(name)} leaves it out."
        )


def require_categories(name: str, levels: Sequence[str], rows: int) -> None:
    """Refuse a column that is text only by accident: numbers with their units, or an identifier."""
    if all(map(is_number, levels)) and (grouped := [level for level in levels if "," in level]):
        raise InputError(f"column {name!r}: {grouped[0]!r} {AMBIGUOUS_NUMBER}")
    numbers = [found for level in levels if (found := _DRESSED_NUMBER.fullmatch(level)) and not _DATE.match(level)]
    fractions = sum(found["fraction"] is not None for found in numbers)
    if 2 * len(numbers) > len(levels) and (len(numbers) >= MANY_LEVELS or 2 * fractions > len(levels)):
        examples = listed(sorted(levels, key=lambda level: (is_number(level), level)), 3)
        raise InputError(
            f"column {name!r} holds numbers mixed with text, such as {examples}. "
            f"Remove the units, signs or words. Otherwise {ways_out(name)}"
        )
    if len(levels) >= MANY_LEVELS and 2 * len(levels) > rows:
        raise InputError(
            f"column {name!r} looks like an identifier: it has {len(levels):,} different values in {rows:,} rows, "
            f"such as {levels[-1][:40]!r}. {ways_out(name)}"
        )


def remarks(name: str, levels: Sequence[str]) -> list[str]:
    """What looks like a slip in the data, though it may be meant."""
    spellings = Counter(level.casefold() for level in levels)
    notes = []
    if alike := [level for level in levels if spellings[level.casefold()] > 1]:
        notes.append(f"column {name!r} has separate levels that differ only in letter case: {listed(alike, 4)}.")
    if totals := [level for level in levels if level.casefold().rstrip(":") in ("total", "totals", "grand total")]:
        notes.append(f"column {name!r} has the value {totals[0]!r}; if that row sums the others, delete it.")
    if 2 * sum(bool(_DATE.match(level)) for level in levels) > len(levels):
        notes.append(f"column {name!r} holds dates, and each is a level as it is spelt; their order is not used.")
    return notes
