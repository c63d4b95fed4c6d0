"""A column that is held as text: its distinct cells, and each row's position among them."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.io.options import DATE_ORDERS
from torchadmm.io.schema import MISSING_LEVEL
from torchadmm.io.space import Space
from torchadmm.io.table.moments import read_days
from torchadmm.io.table.notation import LEADING_ZERO, Notation, holds
from torchadmm.io.table.numbers import parse_marked
from torchadmm.io.table.spelling import meaning, tidy

_SAMPLE = 64  # distinct words; if none is a date, or not all have a mark, the others need no slow parsing
# The parsers take tens of milliseconds to start, which ordinary words need not cost.
_TWO_NUMBERS, _EARLY_DIGIT = re.compile(r"\d{4}|\d\D+\d\d|[^\W\d]{3}[-.' ]+\d\d"), re.compile(r"\W*\w{0,3}\W*\d")
_FEW_WAITING = 1 << 16  # distinct cells of blocks: too few to be worth merging


def is_typed(values: Any) -> bool:
    """Whether the file holds these values as numbers."""
    return isinstance(values, np.ndarray) or pa.types.is_decimal(values.type)


def distinct(values: Any) -> tuple[pa.Array, np.ndarray]:
    """The distinct cells of a block as they are written, and each row's position among them."""
    if isinstance(values, np.ndarray):
        found, codes = np.unique(values, return_inverse=True)
        if found.dtype.kind in "iu":
            return pa.array(found).cast(pa.large_string()), codes
        spelt = ["" if np.isnan(value) else str(int(value) if float(value).is_integer() else value) for value in found]
        return pa.array(spelt, pa.large_string()), codes
    if not pa.types.is_dictionary(values.type):
        values = values.cast(pa.large_string()).fill_null("").dictionary_encode()
    return values.dictionary.cast(pa.large_string()), values.indices.to_numpy()


class Coder:
    """Takes a column block by block, and gives all blocks one list of distinct cells."""

    def __init__(self, space: Space) -> None:
        self._space = space
        # Each has distinct cells, and how many rows hold them. All but the first are of one block, with its own codes.
        self._lists: list[tuple[pa.Array, np.ndarray]] = [(pa.array([], pa.large_string()), np.zeros(0))]
        self._codes: list[np.ndarray] = []
        self._waiting = 0  # the cells in those other lists
        self.rows, self.typed = 0, False

    def add(self, values: Any) -> None:
        written, codes = distinct(values)
        self._lists.append((written, np.bincount(codes, minlength=len(written))))
        self._codes.append(self._space.keep(codes.astype(np.min_scalar_type(len(written)))))
        self._waiting += len(written)
        self.rows, self.typed = self.rows + codes.size, self.typed or is_typed(values)
        if self._waiting > max(4 * len(self._lists[0][0]), _FEW_WAITING):  # so few merges cost a third more than one
            self._merge()

    def finish(self) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """The distinct cells, how many rows hold each, and each row's code."""
        self._merge()
        ((written, held),) = self._lists
        codes, stop = self._space.scratch(self.rows, np.min_scalar_type(len(written))), self.rows
        while self._codes:
            block = self._codes.pop()
            codes[stop - block.size : stop], stop = block, stop - block.size
        return written, held.astype(np.int64), codes

    def _merge(self) -> None:
        # Cells are numbered as they first occur, so those of the first list keep their codes.
        lists, counts = zip(*self._lists, strict=True)
        written, places = distinct(pa.concat_arrays(lists))
        _, *by_block = np.split(places.astype(np.min_scalar_type(len(written))), np.cumsum(list(map(len, lists)))[:-1])
        for at, own in enumerate(by_block, len(self._codes) - len(by_block)):
            self._codes[at] = self._space.keep(own.take(self._codes[at]))
        self._lists, self._waiting = [(written, np.bincount(places, np.concatenate(counts), len(written)))], 0


class Cells:
    """All but `codes` have one entry for each distinct cell. `numbers` has NaN for one that is missing or a word."""

    def __init__(self, coder: Coder, notation: Notation, known_levels: Collection[str] = ()) -> None:
        self.written, self.held, self.codes = coder.finish()
        self.typed, self._notation, self._known_levels = coder.typed, notation, known_levels
        self.numbers, self.is_word = notation.parse(self.written)
        self._days: dict[str, np.ndarray] = {}

    @property
    def gaps(self) -> np.ndarray:
        """Which cells are missing, as numbers."""
        return np.isnan(self.numbers) & ~self.is_word

    def days(self, order: str) -> np.ndarray:
        """The words as days since 1970, with NaN for one that is no date."""
        if order not in self._days:
            likely = any(map(_TWO_NUMBERS.search, self._sample.to_pylist()))
            likely = likely and not all(np.isnan(read_days(self._sample, own)).all() for own in DATE_ORDERS)
            self._days[order] = read_days(self.written, order) if likely else np.full(len(self.written), np.nan)
        return self._days[order]

    @cached_property
    def marked(self) -> tuple[np.ndarray, pa.Array] | None:
        """The numbers and their marks, if every word is a number with a mark."""
        if not (self.is_word.any() and all(map(_EARLY_DIGIT.match, self._sample.to_pylist()))):
            return None
        if np.isnan(parse_marked(self._sample, self._notation.decimal)[0]).any():
            return None
        numbers, marks = parse_marked(self.written, self._notation.decimal)
        return None if np.isnan(numbers[self.is_word]).any() else (numbers, marks)

    def read_as_days(self, order: str) -> None:
        """Once a column is known to hold dates, 20240105 is one too."""
        filled, days = ~self.gaps, self.days(order)
        if (others := filled & np.isnan(days)).any():
            dashed = pc.replace_substring_regex(self.written.filter(others), r"^ *(\d{4})(\d\d)(\d\d) *$", r"\1-\2-\3")
            days[others] = read_days(dashed, order)
        filled &= ~holds(pc.equal(self.written, "NaT"))
        self.numbers, self.is_word = np.where(filled, days, np.nan), filled & np.isnan(days)

    def read_without(self, mark: str) -> None:
        numbers, marks = self.marked or parse_marked(self.written, self._notation.decimal)
        bare = self.is_word & holds(pc.equal(marks, mark)) & ~np.isnan(numbers)
        self.numbers = np.where(bare, self._notation.without_codes(numbers), self.numbers)
        self.is_word = self.is_word & ~bare

    @cached_property
    def levels(self) -> np.ndarray:
        """The name of each cell's level."""
        missing = set(self._notation.no_level)
        levels = np.array([_level(cell, missing) for cell in self.written.to_pylist()], object)
        if codes := self._notation.missing_values:
            coded = self.gaps & ~holds(pc.match_substring_regex(self.written, LEADING_ZERO))  # 09 is not 9
            moments = set(map(meaning, codes))
            coded |= np.array([meaning(level) in moments for level in levels], bool)
            # A model of format 1 or 2 may have a coefficient for another spelling of a code, and keeps it.
            levels[[at for at in np.flatnonzero(coded) if levels[at] not in self._known_levels]] = MISSING_LEVEL
        return levels

    def respell(self, spellings: Mapping[str, str]) -> None:
        self.levels[:] = [spellings.get(level, level) for level in self.levels]

    @cached_property
    def _sample(self) -> pa.Array:
        return self.written.take(np.flatnonzero(self.is_word)[:_SAMPLE])


def _level(cell: str, missing: Collection[str]) -> str:
    level = tidy(cell)
    if level in missing:
        return MISSING_LEVEL
    if level.lower() in ("true", "false"):
        return level.lower()
    return level[:-2] if level.endswith(".0") and level[:-2].lstrip("-").isdigit() else level
