"""What reading gives: one rank's rows, and the schema that all ranks share and the model file keeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    from scipy.sparse import csr_matrix

ROLES = ("target", "weight", "offset", "event", "strata")  # of the columns that are not features
MAX_FEATURES = 100_000_000  # one float64 vector of this length takes 800 MB
MAX_LEVELS = 1_000_000  # every rank gathers all the levels of a column
MISSING_LEVEL = ""  # the level of a text column's missing values


@dataclass(frozen=True)
class Column:
    """A number column gives one feature, a text column one for each level, and a vector column one for each entry."""

    name: str
    levels: tuple[str, ...] | None = None
    mean: float | None = None  # stands in for a missing number
    width: int | None = None  # the length of a vector
    dates: str | None = None  # if its numbers are days since 1970: "dmy", "mdy", or "ymd" if no order has been shown

    @property
    def n_features(self) -> int:
        return (self.width or 1) if self.levels is None else len(self.levels)

    @property
    def feature_names(self) -> list[str]:
        if self.levels is not None:
            return [f"{self.name}={level or '(missing)'}" for level in self.levels]
        return [self.name] if self.width is None else [f"{self.name}[{entry}]" for entry in range(self.width)]


@dataclass(frozen=True, kw_only=True)
class Schema:
    """How files become features. Without `columns`, features are known by their position alone."""

    n_features: int
    columns: tuple[Column, ...] = ()
    index_base: int | None = None  # the LIBSVM index of the first feature
    target: str | None = None
    text_target: bool = False
    weight: str | None = None
    offset: str | None = None
    event: str | None = None
    strata: str | None = None
    missing: str = "error"
    missing_values: tuple[str, ...] | None = None
    units: dict[str, str] = field(default_factory=dict)  # of the columns whose type has one, the target's too
    marks: dict[str, str] = field(default_factory=dict)  # the currency or unit that a column's cells were written with
    positions: int | None = None  # how many columns the files had, if they had no names; the ignored ones count

    @property
    def feature_names(self) -> list[str]:
        if self.columns:
            return [name for column in self.columns for name in column.feature_names]
        first = 1 if self.index_base is None else self.index_base
        return [str(index) for index in range(first, first + self.n_features)]

    @property
    def roles(self) -> dict[str, str]:
        return {role: name for role in ROLES if (name := getattr(self, role)) is not None}

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        return {column.name: column.levels for column in self.columns if column.levels is not None}

    @property
    def groups(self) -> list[int]:
        """For each feature, the position of the column that it comes from."""
        if self.columns:
            return [group for group, column in enumerate(self.columns) for _ in range(column.n_features)]
        return list(range(self.n_features))


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """This rank's rows. Taken in rank order, the ranks' rows are in the order of the input."""

    X: np.ndarray | csr_matrix
    y: np.ndarray | None  # numbers, or an object array of text labels; None if the data has no target
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    event: np.ndarray | None = None
    strata: np.ndarray | None = None  # an object array of labels, which no other rank has seen
    schema: Schema
    pooled_rows: int  # that all ranks together have to fit
    kept: np.ndarray  # for each input row of this rank, whether it is in X
    notes: Sequence[str] = ()  # what the user should be told; the same on every rank
    choices: Mapping[str, Any] = field(default_factory=dict)  # under `auto`, the further options that would read alike

    def take(self, rows: slice | np.ndarray) -> Dataset:
        """Some rows of X. `kept` is left as it is."""
        vectors = {name: getattr(self, name) for name in ("X", "y", "weight", "offset", "event", "strata")}
        return replace(self, **{name: own[rows] for name, own in vectors.items() if own is not None})
