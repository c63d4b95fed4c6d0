"""The table that a study reports."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scipy.special import ndtr, ndtri, stdtrit

INTERCEPT = "(intercept)"
COLLINEAR, CONSTANT, REFERENCE = "collinear", "constant", "reference"
_QUANTILE = 0.975  # for intervals of 95%
_Z = float(ndtri(_QUANTILE))
_NOTICEABLE = 1.01  # times the width of an interval


@dataclass(frozen=True, kw_only=True)
class Inference:
    """What a model keeps about its standard errors, besides their values."""

    sandwich: bool
    intercept: bool
    observations: float | None = None  # the total weight
    degrees_of_freedom: float | None = None  # of the residuals, if the errors rest on their variance
    reasons: dict[int, str] = field(default_factory=dict)  # why a term has no error; the intercept is the last
    failure: str | None = None  # why none has


class Term(NamedTuple):
    """A row of the table. What it does not have is NaN, and `note` may say why."""

    estimate: float
    se: float
    z: float
    p: float
    lower: float
    upper: float
    note: str

    @classmethod
    def of(cls, estimate: float, se: float, note: str) -> "Term":
        z = estimate / se if se > 0 else math.nan
        shown = math.nan if note == COLLINEAR else estimate
        return cls(shown, se, z, 2 * float(ndtr(-abs(z))), estimate - _Z * se, estimate + _Z * se, note)


@dataclass(frozen=True, repr=False)
class Summary:
    """It prints as a table. `summary[name]` is a column's `Term`."""

    names: list[str]
    terms: list[Term]
    inference: Inference

    def __getitem__(self, name: str) -> Term:
        if self.names.count(name) != 1:
            raise KeyError(f"{self.names.count(name)} terms are called {name!r}")
        return self.terms[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def records(self) -> list[dict[str, Any]]:
        """A dictionary for each term, with None for a number that it does not have. It suits JSON and data frames."""
        return [
            {"name": name}
            | {key: x if key == "note" or math.isfinite(x) else None for key, x in term._asdict().items()}
            for name, term in zip(self.names, self.terms, strict=True)
        ]

    @property
    def warning(self) -> str | None:
        """Why errors are missing that the user will expect."""
        if self.inference.failure:
            return f"There are no standard errors: {self.inference.failure}."
        if names := [repr(name) for name, term in zip(self.names, self.terms, strict=True) if term.note == COLLINEAR]:
            return f"These terms are exactly collinear, so they have no estimates or errors: {', '.join(names)}."
        return None

    def lines(self) -> list[str]:
        cells = [["", "estimate", "std. error", "z", "p", "95% lower", "95% upper", ""]]
        for name, *numbers, note in map(dict.values, self.records()):
            forms = zip(numbers, (".6g", ".6g", ".3f", ".3g", ".6g", ".6g"), strict=True)
            cells.append([name, *("" if x is None else format(x, form) for x, form in forms), note])
        first, *widths, _ = (max(map(len, column)) for column in zip(*cells, strict=True))
        table = ["  ".join([name.ljust(first), *map(str.rjust, row, widths), note]) for name, *row, note in cells]
        return [*map(str.rstrip, table), "", *filter(None, [self._basis(), self.warning])]

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def _basis(self) -> str | None:
        facts, freedom = self.inference, self.inference.degrees_of_freedom
        if facts.failure:
            return None
        text = f"{'Sandwich (HC0)' if facts.sandwich else 'Model-based'} errors, from {facts.observations:,.12g} rows"
        if freedom is None:
            return f"{text}."
        text += f" with {freedom:,.12g} residual degrees of freedom."
        wider = float(stdtrit(freedom, _QUANTILE)) / _Z
        return text + f" Student's t would widen the intervals by {wider - 1:.0%}." * (wider >= _NOTICEABLE)
