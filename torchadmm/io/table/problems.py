"""What keeps a table from being fitted. All of it goes into one message, with the flags that would mend it."""

import shlex
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from torchadmm.errors import InputError, refusal

MAX_PROBLEMS = 20  # that a message spells out: about a screenful


class Problem(NamedTuple):
    about: str  # the same for one problem that several files or ranks have
    message: str
    mends: Sequence[Sequence[str]] = ()  # pairs of a flag and one of its values
    cause: str = "a column cannot be used as it is"  # what other sites may learn


def refusal_of(problems: Sequence[Problem]) -> InputError:
    first: dict[str, Problem] = {}
    flags: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for problem in problems:
        first.setdefault(problem.about, problem)
        for flag, value in problem.mends:
            flags[flag][value] = None
    if len(found := list(first.values())) == 1:
        return refusal(found[0].message, found[0].cause)
    lines = [f"the data has {len(found):,} problems:", *(f"- {each.message}" for each in found[:MAX_PROBLEMS])]
    if len(found) > MAX_PROBLEMS:
        lines.append(f"- and {len(found) - MAX_PROBLEMS:,} more.")
    if flags:
        mended = sum(bool(each.mends) for each in found)
        words = " ".join(f"{flag} {as_value(list(values))}" for flag, values in flags.items())
        lines.append(f"These flags would mend {'them' if mended == len(found) else f'{mended} of them'}: {words}")
    return refusal("\n".join(lines), "; ".join(dict.fromkeys(each.cause for each in found[:MAX_PROBLEMS])))


def as_list(items: Sequence[str]) -> str:
    """A flag's list. Double quotes protect a comma, and a line break becomes a space, as names match all the same."""
    spaced = (" ".join(item.split()) for item in items)
    return ",".join(
        '"' + item.replace('"', '""') + '"' if not item or {",", '"'} & set(item) else item for item in spaced
    )


def as_value(items: Sequence[str]) -> str:
    """That list, as a shell takes it."""
    return shlex.quote(as_list(items))


def ways_out(name: str) -> str:
    word = as_value([name])
    return f"--ignore {word} leaves the column out, and --categorical {word} makes each value a level."
