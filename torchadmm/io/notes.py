"""Notes that stay short however many files and columns there are, and do not depend on the number of ranks."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

MAX_NOTES = 10  # of one sort, so that all sorts together make about a screenful

Skipped = tuple[str, str, int]  # what was skipped, in which file, and how many times


def listed_paths(paths: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(paths[:most])
    return shown if len(paths) <= most else f"{shown} and {len(paths) - most:,} more"


def abridged(notes: Iterable[str], sort: str) -> list[str]:
    notes = list(dict.fromkeys(notes))
    hidden = len(notes) - MAX_NOTES
    return [*notes[:MAX_NOTES], f"{hidden:,} more notes on {sort} are not shown."] if hidden > 1 else notes


def skip_notes(skipped: Iterable[Skipped]) -> list[str]:
    """One note for each thing that was skipped, with its count in each file."""
    files: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for what, path, count in skipped:
        if count:
            files[what][path] += count
    return [
        f"{what} were skipped: {listed_paths([f'{count:,} in {path}' for path, count in counts.items()])}."
        for what, counts in sorted(files.items())
    ]
