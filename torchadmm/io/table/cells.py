"""A column's cells, seen as numbers or as text. Each cell is judged alone, so any split of the rows reads alike."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.errors import InputError
from torchadmm.io.schema import MISSING_LEVEL
from torchadmm.io.table.numbers import parse_numbers
from torchadmm.io.table.spelling import (
    MISSING_AMONG_NUMBERS,
    MISSING_WORDS,
    is_code,
    meaning,
    tidy,
)

MAX_LEVELS = 1_000_000  # every rank gathers all the levels of a column
LONG_DIGITS = 11  # as in phone, article and account numbers; a time in epoch seconds has ten

_LEADING_ZERO = r"^\s*0[0-9]"
_SPACE, _ZERO = b" 0"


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
        known_levels: Collection[str] = (),
    ) -> None:
        self._missing = ("", *(MISSING_WORDS if missing_values is None else missing_values))
        self._no_number = self._missing + (MISSING_AMONG_NUMBERS if missing_values is None else ())
        self._decimal, self._truth_as_number = decimal, truth_as_number
        self._values, self._codes, self._known_levels = values, missing_values or (), known_levels
        self.typed = isinstance(values, np.ndarray) or pa.types.is_decimal(values.type)  # the file holds numbers
        self._text = None if isinstance(values, np.ndarray) else values
        if self._text is not None and self.typed:
            self._text = self._text.cast(pa.large_string()).fill_null("")
        self.is_word: np.ndarray | None = None
        self.numbers = values if self._text is None else self._parse(self._text)
        if self._codes and (coded := is_code(self.numbers, self._codes)).any():
            if self._text is not None:  # the code 0 does not mark false
                coded &= ~pc.match_substring_regex(self._text, "(?i)true|false").to_numpy()
            self.numbers = np.where(coded, np.nan, self.numbers)
        self._count = self.numbers.size - int(np.count_nonzero(np.isnan(self.numbers)))  # of the cells that are numbers
        self.all_numbers = self._count == self.numbers.size

    @property
    def counts(self) -> tuple[int, int]:
        """How many cells are numbers, and how many are words."""
        words = 0 if self.is_word is None else int(np.count_nonzero(self.is_word))
        return self._count, words

    @property
    def gaps(self) -> np.ndarray:
        """Which cells are missing, as numbers."""
        return np.isnan(self.numbers) if self.is_word is None else np.isnan(self.numbers) & ~self.is_word

    def cell(self, row: int) -> str:
        return str(self._values[row]) if self._text is None else self._text[row].as_py()

    @cached_property
    def distinct(self) -> tuple[pa.Array, np.ndarray]:
        """The distinct cells as they are written, and each row's position among them."""
        if self._text is None:
            values, codes = np.unique(self._values, return_inverse=True)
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
        levels = np.array([self._level(cell) for cell in written.to_pylist()], object)
        if self._codes:
            coded = np.zeros(levels.size, bool)
            coded[codes] = self.gaps
            coded &= ~pc.match_substring_regex(written, _LEADING_ZERO).to_numpy(zero_copy_only=False)  # 09 is not 9
            moments = set(map(meaning, self._codes))
            coded |= np.array([meaning(level) in moments for level in levels], bool)
            # A model of format 1 or 2 may have a coefficient for another spelling of a code, and keeps it.
            levels[[at for at in np.flatnonzero(coded) if levels[at] not in self._known_levels]] = MISSING_LEVEL
        return levels, codes

    def respell(self, spellings: Mapping[str, str]) -> None:
        levels, _ = self.levels
        levels[:] = [spellings.get(level, level) for level in levels]

    def signs_of_codes(self) -> list[str]:
        """What in the spelling of these numbers suggests that they are not quantities."""
        if self._text is None or self.typed:
            return []
        # A regular expression is slow, so it gets only the cells that may match.
        signs = {
            "leading zeros": (np.concatenate([np.empty(0, bool), *map(_is_padded, self._text.chunks)]), _LEADING_ZERO),
            "long runs of digits": (self.numbers >= 10 ** (LONG_DIGITS - 1), r"^\s*\+?[0-9]+\s*$"),
        }
        return [
            sign
            for sign, (likely, form) in signs.items()
            if likely.any() and pc.any(pc.match_substring_regex(self._text.filter(likely), form)).as_py()
        ]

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
        numbers = np.where(absent, np.nan, parse_numbers(written, self._decimal, self._truth_as_number))
        self.is_word = (np.isnan(numbers) & ~absent)[codes]
        return numbers[codes]

    def _parse_plain(self, text: pa.ChunkedArray) -> np.ndarray | None:
        """The usual case, in a few passes. None unless every cell is missing or a bare number."""
        if any(map(_may_have_spaces, text.chunks)):
            text = pc.utf8_trim_whitespace(text)
        full = not self._codes and all(map(_ends_in_digits, text.chunks))  # as no usual word for a missing value does
        if not full and (absent := pc.is_in(text, _arrow(self._no_number))).unique().true_count:
            text = pc.if_else(absent, None, text)
        if self._decimal == ",":  # a point would group thousands, so it must fail to parse
            text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
        try:
            numbers = text.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None
        return numbers if np.count_nonzero(np.isnan(numbers)) == text.null_count else None


def _bytes(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes that hold the cells, of which there is at least one, and the cells' bounds in them."""
    _, offsets, data = text.buffers()
    if not (len(text) and data):
        return np.zeros(1, np.uint8), np.zeros(len(text) + 1, np.int32)
    bounds = np.frombuffer(offsets, np.int64 if pa.types.is_large_string(text.type) else np.int32)
    return np.frombuffer(data, np.uint8), bounds[text.offset : text.offset + len(text) + 1]


def _may_have_spaces(text: pa.Array) -> bool:
    codes, bounds = _bytes(text)
    return bool(codes[bounds[0] : bounds[-1]].view(np.int8).min(initial=_ZERO) <= _SPACE)  # beyond ASCII is negative


def _ends_in_digits(text: pa.Array) -> bool:
    codes, bounds = _bytes(text)
    return bool((bounds[1:] > bounds[:-1]).all() and (codes.take(bounds[1:] - 1) - _ZERO < 10).all())


def _is_padded(text: pa.Array) -> np.ndarray:
    """Which cells may start with a space, or with a zero before a digit."""
    codes, bounds = _bytes(text)
    first, second = codes.take(bounds[:-1], mode="clip"), codes.take(bounds[:-1] + 1, mode="clip")
    return (bounds[1:] - bounds[:-1] > 1) & ((first <= _SPACE) | ((first == _ZERO) & (second >= _ZERO)))


def require_few_levels(name: str, count: int) -> None:
    if count > MAX_LEVELS:
        raise InputError(
            f"column {name!r} looks like an identifier: it is over the limit of {MAX_LEVELS:,} different values. "
            f"--ignore {shlex.quote(name)} leaves it out."
        )
