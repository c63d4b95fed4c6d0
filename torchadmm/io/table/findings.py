"""What reading has found that the user should be told. It adds up over the pieces of a stream."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from torchadmm.errors import listed
from torchadmm.io.notes import abridged, skip_notes


@dataclass
class Findings:
    of_headers: list[str]
    of_plan: list[str]
    orders: dict[str, str]  # of day and month, in the columns that have shown it
    of_files: dict[str, None] = field(default_factory=dict)
    skipped: Counter[tuple[str, str]] = field(default_factory=Counter)  # by what was skipped, and in which file
    of_columns: dict[str, None] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)  # the first note on each column
    dropped_for: set[str] = field(default_factory=set)
    filled: set[str] = field(default_factory=set)
    kept: int = 0
    rows: int = 0
    unseen: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))

    def notes(self) -> list[str]:
        notes = [*self.of_headers, *abridged(self.of_files, "single files")]
        notes += skip_notes((what, path, count) for (what, path), count in self.skipped.items())
        notes += [*self.of_plan, *self.of_columns, *abridged(self.spellings.values(), "spellings")]
        if self.kept < self.rows:
            columns = listed(sorted(self.dropped_for))
            notes.append(
                f"{self.rows - self.kept:,} of {self.rows:,} rows were dropped for missing values in {columns}."
            )
        if filled := sorted(self.filled):
            notes.append(f"missing values in {listed(filled)} got the column's mean, or in text a level of their own.")
        unseen = (
            f"column {name!r} has values that the model never saw, which add nothing to a prediction: "
            f"{listed(sorted(new))}."
            for name, new in self.unseen.items()
            if new
        )
        return notes + abridged(unseen, "values that the model never saw")
