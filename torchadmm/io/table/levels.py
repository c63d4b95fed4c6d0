"""Checks on a text column's levels, which catch what should not be one-hot encoded."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence

from torchadmm.errors import InputError
from torchadmm.io.table.cells import AMBIGUOUS_NUMBER, is_number
from torchadmm.io.table.columns import listed

MAX_LEVELS = 1_000_000  # every rank gathers all the levels of a column
MANY_LEVELS = 20  # fewer distinct values may well be categories, whatever they look like

# A number with something around it: 12.5 kg, $1,200, 7% or (3.5). Codes such as A12 and ranges such as 20-29 are not.
_DRESSED_NUMBER = re.compile(r"(?:[^\w\s]{1,2} ?|[A-Z]{3} )?\d[\d ']*(?P<fraction>[.,]\d+){0,2} ?[^\d]{0,10}")
_DATE = re.compile(r"\d{1,4}([-./ ])(\d{1,2}|[A-Za-z]{3})\1\d{2,4}\b")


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
