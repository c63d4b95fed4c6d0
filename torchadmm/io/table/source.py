"""What every table format provides: a header, and one rank's part of the columns."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy.sparse import csr_matrix

from torchadmm.errors import InputError
from torchadmm.io.sources import Part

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


class Source(ABC):
    """One rank's part of a file with named columns."""

    def __init__(self, part: Part, header: Header) -> None:
        if len(header.names) > MAX_COLUMNS:
            raise InputError(f"{part.path} has {len(header.names):,} columns, over the limit of {MAX_COLUMNS:,}.")
        self.part, self.header, self.names = part, header, header.names
        self.positions = {name: position for position, name in enumerate(self.names)}
        self.span = range(0)  # this part's rows in the file, in a format that can count them
        self.rows = 0  # known after `read`
        self.done = 0.0  # the share of this part that has been read
        self.decimal: str | None = "."
        self.names_recur = False  # as values in their columns, so that the header may be a row
        self.notes: set[str] = set()
        self.skipped: Counter[str] = Counter()  # lines that are not rows, by what they are
        self.empty_rows: list[int] = []  # rows with nothing in them, where those are kept
        self.as_text: dict[str, str] = {}  # how the file marks a column as text, whatever it holds
        # Whether the part ends inside a quoted cell if it starts outside one, and if it starts inside one.
        self.ends_quoted = [False, True]
        self.starts_quoted = False

    @abstractmethod
    def read(self, names: Sequence[str]) -> list[Any]:
        """Each column as a NumPy array of numbers, or an Arrow chunked array of text, decimals or vectors."""

    def read_sparse(self) -> csr_matrix:
        raise InputError(f"{self.part.path} does not hold a sparse matrix.")

    def where(self, row: int) -> str:
        """The file, and the line or row in it, of this part's `row`."""
        return f"{self.part.path}, row {self.span.start + row + 1}"
