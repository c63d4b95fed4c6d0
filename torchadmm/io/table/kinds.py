"""What each column is taken for: numbers, text, time or nothing. Every rank comes to the same verdicts."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchadmm.errors import InputError, listed
from torchadmm.io.exchange import UNREADABLE, Facts, exchange, nameable
from torchadmm.io.options import DATE_ORDERS
from torchadmm.io.reading import Reading
from torchadmm.io.schema import MISSING_LEVEL, Schema
from torchadmm.io.table.columns import Plan
from torchadmm.io.table.problems import Problem
from torchadmm.io.table.review import ID_NAME, MANY_LEVELS, has_units, is_crowded
from torchadmm.io.table.rows import Census, TableRows
from torchadmm.io.table.spelling import is_number

NO_ORDER = "ymd"  # of dates whose spelling leaves no doubt

_CODE_NAME = re.compile(
    r"(?i)(.*[ _.])?(uu?id|guid|zip|(zip|post|postal)[ _.]?code|(tele)?phone)"
    r"|(account|customer|invoice|order|phone|row|serial|ticket)[ _.]?(no|nr|num|number)\.?"
)
_WORTH_COUNTING = 10_000  # distinct cells; fewer are gathered at little cost, and their levels counted exactly


@dataclass
class Kinds:
    text: set[str]
    dates: dict[str, str] = field(default_factory=dict)  # the order of day and month in each
    marks: dict[str, str] = field(default_factory=dict)  # the currency or unit that each column's numbers carry
    ignored: list[str] = field(default_factory=list)
    coded: list[str] = field(default_factory=list)  # text, though most of their cells are numbers
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def apply(self, rows: TableRows, plan: Plan) -> None:
        rows.spell(self.text)
        dates, marks = ({plan.position[name]: own[name] for name in own} for own in (self.dates, self.marks))
        for piece in rows.pieces:
            # Moments that are not read as time are words.
            piece.untile([*marks, *(dates.keys() ^ piece.times.keys())])
            for at in dates.keys() - piece.times.keys():
                piece.cells[at].read_as_days(DATE_ORDERS[0] if dates[at] == NO_ORDER else dates[at])
            for at, mark in marks.items():
                piece.cells[at].read_without(mark)


class _Look(NamedTuple):
    """What the ranks' kept rows hold in a doubtful column."""

    levels: list[str]  # none if it is plain that they are too many
    crowded: bool  # with so many levels that it looks like an identifier
    unique: bool
    whole: bool  # every cell is a whole number
    marks: list[str]


def settle(
    rows: TableRows, plan: Plan, census: Mapping[str, Census], reading: Reading, orders: dict[str, str]
) -> Kinds:
    """Collective. `orders` has those that earlier rows have shown, and gains any that these show."""
    kinds = Kinds(_text_columns(plan, census, reading.schema))
    if reading.schema is None:
        _choose(kinds, rows, plan, census, reading)
    else:
        _follow(kinds, rows, plan, census, reading, reading.schema)
    dated, given = {*plan.dates, *kinds.dates}, reading.options.date_order
    kinds.dates = {
        name: _order(name, census[name], given or orders.get(name), kinds.problems)
        for name in plan.names
        if name in dated
    }
    orders |= {name: order for name, order in kinds.dates.items() if order != NO_ORDER}
    kinds.text -= {*kinds.dates, *kinds.marks, *kinds.ignored}
    if reading.schema is None:
        if kinds.dates:
            kinds.notes.append(f"the dates in {listed(list(kinds.dates))} were read as time, in days since 1970.")
        kinds.notes += [
            f"column {name!r} was read as numbers, in {mark!r}." if mark else _signs_note(name)
            for name, mark in kinds.marks.items()
        ]
    return kinds


def _text_columns(plan: Plan, census: Mapping[str, Census], schema: Schema | None) -> set[str]:
    """A column is text if most of its cells are words. In any other column, a word is an error."""
    wordy = plan.categorical | {name for name, counts in census.items() if counts.words > counts.numbers}
    target = {plan.roles["target"]} if "target" in plan.roles else set()
    if schema is None:
        return wordy & {*plan.features, *target}
    text = set(plan.levels) & set(plan.features)
    if changed := sorted(plan.categorical & set(plan.features) - text):
        raise InputError(f"--categorical: the model treats column {changed[0]!r} as numbers.")
    return text | (target if schema.text_target else target & wordy)


def _choose(kinds: Kinds, rows: TableRows, plan: Plan, census: Mapping[str, Census], reading: Reading) -> None:
    """Without `auto`, a column is taken for something else only if it would be refused as text."""
    settled = {*plan.categorical, *plan.dates, *plan.vectors, plan.roles.get("strata"), plan.roles.get("event")}
    free = [name for name in plan.names if name not in settled]
    features = set(plan.features).intersection(free)
    dated = {name for name in features if 2 * max(census[name].dmy, census[name].mdy) > census[name].filled}
    marked = {name for name in free if 0 < census[name].marked == census[name].words}
    auto = features if reading.options.auto else set()
    named = {name for name in auto if ID_NAME.fullmatch(name) or _CODE_NAME.fullmatch(name)}
    codes = named | {name for name in auto if census[name].padded}
    odd = {name for name in auto if census[name].words or name in plan.keys}
    kinds.dates = {name: NO_ORDER for name in dated & auto - plan.keys if _all_dates(census[name])}
    free = [name for name in free if name not in kinds.dates]
    doubtful = [name for name in free if any(name in each for each in (dated, marked, codes, odd))]
    for name, look in _look(rows, plan, census, doubtful, kinds.text - kinds.dates.keys(), marked, reading).items():
        counts, is_text = census[name], name in kinds.text
        refused = look.crowded or has_units(look.levels) or not is_text
        if name in auto and name in plan.keys and len(look.levels) <= 1 and not look.crowded:
            kinds.ignored.append(name)  # a folder above the table, which new data need not be in
        elif name in dated and (refused or (name in auto and _all_dates(counts))):
            kinds.dates[name] = NO_ORDER
        elif name in marked and refused and (mark := _one_mark(look, counts)) is not None:
            kinds.marks[name] = mark
        elif name not in auto:
            continue
        elif is_text or (look.whole and name in codes) or _are_labels(look, counts):
            is_identifier = look.crowded or (look.unique and name in named)
            if is_identifier and (name in named or not is_text or not has_units(look.levels)):
                kinds.ignored.append(name)
            elif not is_text:
                kinds.coded.append(name)
    kinds.text.update(kinds.coded)


def _all_dates(counts: Census) -> bool:
    return max(counts.dmy, counts.mdy) == counts.filled


def _one_mark(look: _Look, counts: Census) -> str | None:
    """A bare number goes with (5), whose mark is "" too. It need not be in the unit of 5 kg."""
    return "" if not look.marks else look.marks[0] if len(look.marks) == 1 and not counts.numbers else None


def _signs_note(name: str) -> str:
    return f"column {name!r} was read as numbers, with (5) or 5- for -5, and '5 for 5."


def _are_labels(look: _Look, counts: Census) -> bool:
    """Whether the words among a column's numbers show it to be no quantity, as in 0, 1, 2, 3+ or 250, V57, E88."""
    if not look.levels:
        return look.crowded and 10 * counts.words > counts.filled  # no stray word is so common
    words = [level for level in look.levels if not is_number(level)]
    few = len(look.levels) < min(MANY_LEVELS, counts.filled / 2)
    return counts.words > 0 and (few or len(words) >= MANY_LEVELS) and not has_units(words)


def _follow(
    kinds: Kinds, rows: TableRows, plan: Plan, census: Mapping[str, Census], reading: Reading, schema: Schema
) -> None:
    """New data may carry the model's mark, or any one if the model knows none. But 7% could be 7 or 0.07."""
    kinds.marks = {name: mark for name, mark in schema.marks.items() if name in census and census[name].words}
    free = set(plan.names) - {*plan.verbatim, *plan.vectors, *schema.marks}
    marked = [name for name in plan.names if name in free and 0 < census[name].marked == census[name].words]
    for name, look in _look(rows, plan, census, marked, kinds.text, marked, reading).items():
        if (mark := _one_mark(look, census[name])) is not None and mark not in ("%", "‰"):
            kinds.marks[name] = mark
            alike = f"column {name!r} is in {mark!r}, so the fit's numbers must have been too."
            kinds.notes.append(alike if mark else _signs_note(name))


def _look(
    rows: TableRows,
    plan: Plan,
    census: Mapping[str, Census],
    names: list[str],
    text: Collection[str],
    marked: Collection[str],
    reading: Reading,
) -> dict[str, _Look]:
    """Collective, if there are any `names`."""
    if not names:
        return {}
    comm = reading.comm

    def spell() -> tuple[list[tuple[int, int]], Facts]:
        rows.spell([name for name in {*names, *text} if not rows.is_timed(name)])
        present = [name for name in plan.names if census[name].filled]
        needed = [name for name in present if plan.policy != "mean" or name in (*plan.vectors, *plan.roles.values())]
        rows.drop_gaps(needed, {name for name in text if not rows.is_timed(name)}, plan.policy)
        return list(map(rows.variety, names)), {}

    sizes, _ = exchange(comm, spell, UNREADABLE)
    (kept, _), *sums = comm.total([(rows.kept.sum(), 0), *sizes]).tolist()
    # Ranks may hold the same cells, so only their mean count is certain. A site could not name so many rare levels.
    holders, least = (comm.size, _WORTH_COUNTING) if comm.rules is None else (1, 0)
    certain = {name: size / holders for name, (size, _) in zip(names, sums, strict=True)}
    crowded = {name for name, size in certain.items() if size > least and is_crowded(int(size), kept)}

    def tell() -> tuple[None, Facts]:
        rows.spell(few := [name for name in names if name not in crowded])
        levels = {name: nameable(comm, rows.levels(name)) for name in few}
        return None, {"levels": levels, "marks": {name: nameable(comm, rows.marks(name)) for name in marked}}

    _, told = exchange(comm, tell, UNREADABLE, public=["levels", "marks"])
    looks = {}
    for name, (_, others) in zip(names, sums, strict=True):
        levels, marks = (_union(told, fact, name) for fact in ("levels", "marks"))
        many = name in crowded or is_crowded(len(levels), kept)
        looks[name] = _Look(levels, many, len(levels) == kept > 1, not others, marks)
    return looks


def _union(told: list[Any], fact: str, name: str) -> list[str]:
    return sorted({item for each in told for item in each[fact].get(name, ())} - {MISSING_LEVEL})


def _order(name: str, counts: Census, given: str | None, problems: list[Problem]) -> str:
    """The order of day and month that a column's dates prove, unless one is given."""
    if given is not None:
        return given
    if counts.dmy != counts.mdy:
        return "dmy" if counts.dmy > counts.mdy else "mdy"
    if counts.torn:
        message = (
            f"column {name!r} holds dates that read both ways, as 01/02/2024 does. Pass --date-order dmy if the day "
            "comes first, or --date-order mdy."
        )
        problems.append(Problem(name, message, cause=f"the order of day and month in column {name!r} is not known"))
    return NO_ORDER
