"""Which cells are numbers, words or missing. Each cell is judged alone, so any split of the rows reads alike."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.io.table.numbers import parse_numbers
from torchadmm.io.table.spelling import MISSING_AMONG_NUMBERS, MISSING_WORDS, is_code

LONG_NUMBER = 1e10  # 11 digits, as in phone, article and account numbers; a time in epoch seconds has ten
LEADING_ZERO = r"^\s*0[0-9]"
PADDED, LONG = "leading zeros", "long runs of digits"

_SPACE, _ZERO = b" 0"


@dataclass(frozen=True)
class Notation:
    decimal: str | None = "."  # None if the file does not show it
    missing_values: tuple[str, ...] | None = None
    truth_as_number: bool = True

    @property
    def no_level(self) -> tuple[str, ...]:
        """The words that mark a missing value in text."""
        return ("", *(MISSING_WORDS if self.missing_values is None else self.missing_values))

    @property
    def no_number(self) -> tuple[str, ...]:
        return self.no_level + (MISSING_AMONG_NUMBERS if self.missing_values is None else ())

    def without_codes(self, numbers: np.ndarray) -> np.ndarray:
        """With NaN for each number that marks a missing value."""
        if self.missing_values and (coded := is_code(numbers, self.missing_values)).any():
            return np.where(coded, np.nan, numbers)
        return numbers

    def parse(self, text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, with NaN for a cell that is missing or a word; and which cells are words."""
        if (numbers := self.parse_plain(text)) is not None:
            return self.without_codes(numbers), np.zeros(len(text), bool)
        written = pc.utf8_trim_whitespace(text)
        absent = holds(pc.is_in(written, _arrow(self.no_number)))
        found = np.where(absent, np.nan, parse_numbers(written, self.decimal, self.truth_as_number))
        if (numbers := self.without_codes(found)) is not found:  # the code 0 does not mark false
            numbers = np.where(holds(pc.match_substring_regex(text, "(?i)true|false")), found, numbers)
        return numbers, np.isnan(found) & ~absent

    def parse_plain(self, text: pa.Array) -> np.ndarray | None:
        """The usual case, in a few passes. None unless every cell is missing or a bare number."""
        # Arrow is slow to fail on every cell, so a long column's first cells are tried first.
        if len(text) > 1000 and self.parse_plain(text[:100]) is None:
            return None
        if _may_have_spaces(text):
            text = pc.utf8_trim_whitespace(text)
        full = not self.missing_values and _ends_in_digits(text)  # as no usual word for a missing value does
        if not full and (absent := pc.is_in(text, _arrow(self.no_number))).true_count:
            text = pc.if_else(absent, None, text)
        if self.decimal == ",":  # a point would group thousands, so it must fail to parse
            text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
        try:
            numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return numbers if np.count_nonzero(np.isnan(numbers)) == text.null_count else None


def signs_of_codes(text: pa.Array, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """For each spelling which suggests that a number is not a quantity, the positions of the cells that have it."""
    signs = {PADDED: (_may_be_padded(text), LEADING_ZERO), LONG: (numbers >= LONG_NUMBER, r"^\s*\+?[0-9]+\s*$")}
    return {  # a regular expression is slow, so it gets only the cells that may match
        sign: np.flatnonzero(likely)[holds(pc.match_substring_regex(text.filter(likely), form))]
        for sign, (likely, form) in signs.items()
        if likely.any()
    }


def holds(condition: pa.Array) -> np.ndarray:
    return condition.to_numpy(zero_copy_only=False)


@cache
def _arrow(words: tuple[str, ...]) -> pa.Array:
    return pa.array(words, pa.string())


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


def _may_be_padded(text: pa.Array) -> np.ndarray:
    """Which cells may start with a space, or with a zero before a digit."""
    codes, bounds = _bytes(text)
    first, second = codes.take(bounds[:-1], mode="clip"), codes.take(bounds[:-1] + 1, mode="clip")
    return (bounds[1:] - bounds[:-1] > 1) & ((first <= _SPACE) | ((first == _ZERO) & (second >= _ZERO)))
