"""A second look at a new model's columns: text that should not be one-hot encoded, and numbers that may be codes."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from torchadmm.errors import listed
from torchadmm.io.notes import abridged
from torchadmm.io.schema import MAX_LEVELS, MISSING_LEVEL, Column
from torchadmm.io.table.problems import Problem, as_value, ways_out
from torchadmm.io.table.spelling import AMBIGUOUS_NUMBER, is_number

MANY_LEVELS = 20  # fewer distinct values may well be categories, whatever they look like

# A number with something around it: 12.5 kg, $1,200, 7% or (3.5). Codes such as A12 and ranges such as 20-29 are not.
_DRESSED_NUMBER = re.compile(r"(?:[^\w\s]{1,2} ?|[A-Z]{3} )?\d[\d ']*(?P<fraction>[.,]\d+){0,2} ?[^\d]{0,10}")
_DATE = re.compile(r"\d{1,4}([-./ ])(\d{1,2}|[A-Za-z]{3})\1\d{2,4}(\b|T)")
_TIME = re.compile(r"\d\d?:\d\d")
ID_NAME = re.compile(r"(?i:(.*[ _.])?id|index|row[._]?names?)|.*[a-z]I[dD]|Unnamed: [\d.]+|level_0|\.\.\.1")


def text_problems(levels: Mapping[str, list[str]], forced: Collection[str], rows: int, target: str) -> list[Problem]:
    """The text columns that are not categories."""
    problems = []
    for name, found in levels.items():
        if len(found) > MAX_LEVELS:
            problems.append(too_many_levels(name))
        elif name not in forced and (fault := _fault(name, [each for each in found if each != MISSING_LEVEL], rows)):
            problems.append(Problem(name, fault, [("--ignore", name)] * (name != target)))
    return problems


def too_many_levels(name: str) -> Problem:
    message = (
        f"column {name!r} looks like an identifier: it is over the limit of {MAX_LEVELS:,} different values. "
        f"--ignore {as_value([name])} leaves it out."
    )
    return Problem(name, message, [("--ignore", name)])


def is_crowded(levels: int, rows: float) -> bool:
    return levels > MAX_LEVELS or (levels >= MANY_LEVELS and 2 * levels > rows)


def has_units(levels: Sequence[str]) -> bool:
    """Whether these are numbers with something around them."""
    numbers = [found for level in levels if (found := _DRESSED_NUMBER.fullmatch(level)) and not _DATE.match(level)]
    fractions = sum(found["fraction"] is not None for found in numbers)
    return 2 * len(numbers) > len(levels) and (len(numbers) >= MANY_LEVELS or 2 * fractions > len(levels))


def remarks(columns: Sequence[Column], levels: Mapping[str, list[str]]) -> list[str]:
    """How the columns were taken."""
    notes = [note for name, found in levels.items() for note in _slips(name, found)]
    for name in (column.name for column in columns if column.levels is None and ID_NAME.fullmatch(column.name)):
        notes.append(f"column {name!r} is a feature; if it is an identifier, pass --ignore {as_value([name])}.")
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


def _fault(name: str, levels: Sequence[str], rows: int) -> str | None:
    """Why a column is text only by accident: it holds numbers with their units, or is an identifier."""
    if all(map(is_number, levels)) and (grouped := [level for level in levels if "," in level]):
        return f"column {name!r}: {grouped[0]!r} {AMBIGUOUS_NUMBER}"
    if has_units(levels):
        examples = listed(sorted(levels, key=lambda level: (is_number(level), level)), 3)
        return (
            f"column {name!r} holds numbers mixed with text, such as {examples}. "
            f"Give them all one unit, or remove the signs and words. Otherwise {ways_out(name)}"
        )
    if is_crowded(len(levels), rows):
        return (
            f"column {name!r} looks like an identifier: it has {len(levels):,} different values in {rows:,} rows, "
            f"such as {levels[-1][:40]!r}. {ways_out(name)}"
        )
    return None


def _slips(name: str, levels: Sequence[str]) -> list[str]:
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
        notes.append(
            f"column {name!r} holds dates, and each is a level; --dates {as_value([name])} reads them as time."
        )
    elif 2 * sum(bool(_TIME.match(level)) for level in dated) > len(levels):
        notes.append(f"column {name!r} holds times, and each is a level; their order is not used.")
    return notes
