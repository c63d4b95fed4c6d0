"""What every table format provides: a header, and one rank's part of the columns."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_matrix

from torchadmm.errors import InputError
from torchadmm.io.sources import Part

BATCH_BYTES = 1 << 21  # it stays in the cache, and a few that wait are little beside the matrix
MAX_COLUMNS = 1_000_000  # each is a Python object; wider data belongs in a sparse format


@dataclass(frozen=True)
class Header:
    """What a file says of its columns before any row is read."""

    path: str
    names: list[str]
    positional: bool = False  # the file has no names, so these count from 1
    spare: list[str] = field(default_factory=list)  # names that can take a role, but are not features
    categories: list[str] = field(default_factory=list)  # names that the file itself declares categorical
    vectors: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)  # names that it declares to be a data frame's row labels
    sparse_width: int | None = None  # set if the features are a sparse matrix, not columns
    keys: list[str] = field(default_factory=list)  # the partition keys in its path
    from_keys: list[str] = field(default_factory=list)  # those of them that are among the names


class Panel(NamedTuple):
    names: tuple[str, ...]
    values: np.ndarray  # rows × names, with NaN for a gap


@dataclass
class Batch:
    """Some columns of some consecutive rows. Numbers come in panels where they can, which cost nothing per column."""

    first: int  # counted from the part's first row
    rows: int
    panels: list[Panel] = field(default_factory=list)
    columns: dict[str, Any] = field(default_factory=dict)  # NumPy's numbers, or Arrow's text, decimals or vectors
    times: dict[str, np.ndarray] = field(default_factory=dict)  # in days since 1970, with NaN for a gap
    sparse: csr_matrix | None = None
    skipped: Counter[str] = field(default_factory=Counter)  # lines that are not rows, by what they are
    empty_rows: list[int] = field(default_factory=list)  # rows with nothing in them, where those are kept


class Source(ABC):
    """One rank's part of a file with named columns."""

    def __init__(self, part: Part, header: Header) -> None:
        if len(header.names) > MAX_COLUMNS:
            raise InputError(f"{part.path} has {len(header.names):,} columns, over the limit of {MAX_COLUMNS:,}.")
        self.part, self.header, self.names = part, header, header.names
        self.positions = {name: position for position, name in enumerate(self.names)}
        self.span = range(0)  # this part's rows in the file, in a format that can count them
        self.keys: dict[str, str] = {}  # the columns that the path gives, and the value of each
        self.done = 0.0  # the share of this part that has been read
        self.decimal: str | None = "."
        self.names_recur = False  # as values in their columns, so that the header may be a row
        self.notes: set[str] = set()
        self.as_text: dict[str, str] = {}  # how the file marks a column as text, whatever it holds
        # Whether the part ends inside a quoted cell if it starts outside one, and if it starts inside one.
        self.ends_quoted = [False, True]
        self.starts_quoted = False

    @abstractmethod
    def batches(self, names: Sequence[str], verbatim: Collection[str], by_rows: bool) -> Iterator[Batch]:
        """This part's cells, each column's in order. It may be called again, and sets `done` as it goes.

        A `verbatim` column is in `columns`. If `by_rows`, every batch has all the columns.
        """

    def read(self, names: Sequence[str], verbatim: Collection[str], by_rows: bool = False) -> Iterator[Batch]:
        """As `batches`, with the columns that the path gives."""
        stored, keys = [name for name in names if name not in self.keys], self.keys.keys() & names
        counted = self.names[:1] if keys and not stored else []  # only to learn how many rows there are
        row = 0
        for batch in self.batches(stored + counted, {*verbatim, *counted}, by_rows):
            if counted:
                batch.columns = {}
            if batch.first == row:
                batch.columns |= {key: pa.repeat(self.keys[key], batch.rows) for key in keys}
                row += batch.rows
            yield batch

    def add_keys(self, keys: Mapping[str, str]) -> None:
        self.keys, self.names = dict(keys), [*self.names, *keys]
        self.header = replace(self.header, names=self.names, from_keys=list(keys))

    def where(self, row: int) -> str:
        """The file, and the line or row in it, of this part's `row`."""
        return f"{self.part.path}, row {self.span.start + row + 1}"
