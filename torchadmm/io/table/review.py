"""A second look at a new model's columns: text that should not be one-hot encoded, and numbers that may be codes."""

import re
import shlex
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from torchadmm.errors import InputError, listed
from torchadmm.io.notes import abridged
from torchadmm.io.schema import MISSING_LEVEL, Column
from torchadmm.io.table.cells import require_few_levels
from torchadmm.io.table.spelling import AMBIGUOUS_NUMBER, is_number

MANY_LEVELS = 20  # fewer distinct values may well be categories, whatever they look like

# A number with something around it: 12.5 kg, $1,200, 7% or (3.5). Codes such as A12 and ranges such as 20-29 are not.
_DRESSED_NUMBER = re.compile(r"(?:[^\w\s]{1,2} ?|[A-Z]{3} )?\d[\d ']*(?P<fraction>[.,]\d+){0,2} ?[^\d]{0,10}")
_DATE = re.compile(r"\d{1,4}([-./ ])(\d{1,2}|[A-Za-z]{3})\1\d{2,4}(\b|T)")
_TIME = re.compile(r"\d\d?:\d\d")
_ID_NAME = re.compile(r"(?i:(.*[ _.])?id|index|row[._]?names?)|.*[a-z]I[dD]|Unnamed: [\d.]+|level_0|\.\.\.1")


def review(columns: Sequence[Column], levels: Mapping[str, list[str]], forced: Collection[str], rows: int) -> list[str]:
    """Refuse the text columns that are not categories, and say how the columns were taken."""
    notes = []
    for name, found in levels.items():
        require_few_levels(name, len(found))
        if name not in forced:
            _require_categories(name, [level for level in found if level != MISSING_LEVEL], rows)
        notes += _remarks(name, found)
    for name in (column.name for column in columns if column.levels is None and _ID_NAME.fullmatch(column.name)):
        notes.append(f"column {name!r} is a feature; if it is an identifier, pass --ignore {shlex.quote(name)}.")
    notes = abridged(notes, "single columns")
    for how, own in (
        (
            "text columns were one-hot encoded, with this many levels",
            [each for each in columns if each.levels is not None],
        ),
        ("vector columns gave a feature for each entry, this many", [each for each in columns if each.width]),
    ):
        if sizes := [f"{column.name} ({column.n_features:,})" for column in own]:
            more = f" and {len(sizes) - 20:,} more" if len(sizes) > 20 else ""
            notes.append(f"{how}: {', '.join(sizes[:20])}{more}.")
    return notes


def code_notes(signs: Mapping[str, Collection[str]], target: str) -> list[str]:
    """`signs` has, for number columns, what suggests that they are codes. Each is named once, under its first sign."""
    columns = defaultdict(list)
    for name, own in signs.items():
        columns[min(own)].append(name)
    return [
        f"{listed(names)} {'was' if len(names) == 1 else 'were'} read as numbers, despite {sign}. If they are codes, "
        f"--categorical makes each value a {'class' if names == [target] else 'level'}."
        for sign, names in sorted(columns.items())
    ]


def ways_out(name: str) -> str:
    word = shlex.quote(name)
    return f"--ignore {word} leaves the column out, and --categorical {word} makes each value a level."


def _require_categories(name: str, levels: Sequence[str], rows: int) -> None:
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


def _remarks(name: str, levels: Sequence[str]) -> list[str]:
    """What looks like a slip in the data, though it may be meant."""
    plain = [unicodedata.normalize("NFKC", level).casefold().rstrip(".") for level in levels]
    spellings = Counter(plain)
    notes = []
    if len(spellings) < len(levels) and (
        alike := [levels[at] for at, key in enumerate(plain) if key and spellings[key] > 1]
    ):
        differences = "letter case, width or a full stop"
        notes.append(f"column {name!r} has separate levels that differ only in {differences}: {listed(alike, 4)}.")
    if totals := [levels[at] for at, key in enumerate(plain) if key.rstrip(":") in ("total", "totals", "grand total")]:
        notes.append(f"column {name!r} has the value {totals[0]!r}; if that row sums the others, delete it.")
    if "NaT" in levels:
        notes.append(f"column {name!r} has the level 'NaT'; if that marks a missing time, pass --missing-values NaT.")
    dated = [level for level in levels if level[:1].isdigit()]
    if 2 * sum(bool(_DATE.match(level)) for level in dated) > len(levels):
        notes.append(f"column {name!r} holds dates, and each is a level; their order is not used.")
    elif 2 * sum(bool(_TIME.match(level)) for level in dated) > len(levels):
        notes.append(f"column {name!r} holds times, and each is a level; their order is not used.")
    return notes
