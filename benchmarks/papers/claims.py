"""What an experiment is given, and what it reports."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Settings:
    data: Path | None  # None: generate the data
    full: bool  # run every size in the paper
    out: Path

    @contextmanager
    def figure(self, name: str, panels: int = 1) -> Iterator[Sequence[Axes]]:
        """A row of axes, saved as `name`.png in the output folder when the block ends."""
        figure = Figure(figsize=(4.8 * panels, 3.8), layout="constrained")
        yield figure.subplots(1, panels, squeeze=False)[0]
        figure.savefig(self.out / f"{name}.png", dpi=150)


@dataclass(frozen=True)
class Claim:
    """A paper's finding beside our measurement of it."""

    subject: str
    paper: str
    ours: str
    holds: bool  # computed from this run
    disagreement: str = ""  # why we know that it may not hold; such a claim does not fail the run

    @property
    def failed(self) -> bool:
        return not self.holds and not self.disagreement

    @property
    def verdict(self) -> str:
        if self.holds:
            return "holds"
        return "FAILS" if self.failed else f"known disagreement: {self.disagreement}"


def table(claims: Sequence[Claim]) -> str:
    """The claims as a Markdown table, aligned for a terminal."""
    rows = [("claim", "paper", "ours", "verdict"), *((c.subject, c.paper, c.ours, c.verdict) for c in claims)]
    widths = [max(len(row[column]) for row in rows) for column in range(3)] + [len("verdict")]
    rows.insert(1, tuple("-" * width for width in widths))
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
