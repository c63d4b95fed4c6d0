"""Data frames, read as their Parquet files would be. But every row stays, and a gap in text is a level of its own."""

import json
import re
from collections.abc import Iterator, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from torchadmm.devices import HOST
from torchadmm.errors import InputError, refusal, told_as
from torchadmm.io import frame
from torchadmm.io.advice import spoken_in_python, without_flags
from torchadmm.io.formats.arrow import ArrowSource, arrow_header
from torchadmm.io.formats.tables import read_sources
from torchadmm.io.options import ReadOptions
from torchadmm.io.reading import Reading
from torchadmm.io.schema import ROLES, Column, Dataset, Schema
from torchadmm.io.sources import Part
from torchadmm.io.table.columns import align, name_key
from torchadmm.io.table.headers import checksum, require_names
from torchadmm.io.table.source import BATCH_BYTES
from torchadmm.transport.communicator import Communicator

_SAMPLE = 1000  # rows, as many as a text file's header is judged by
_NO_ROLES: dict[str, Any] = dict.fromkeys(ROLES)
# The reader counts a level's rows by their weights, and takes weights only beside a target.
_SITE_ROLES: dict[str, Any] = {"target": "(target)", "weight": "(sample_weight)"}
# The notes that point to a likely slip. The others say what was asked for.
_WORTH_A_WARNING = re.compile(
    "never saw|, despite |differ only in|each is a level|were left out|has no unit|must have been"
)


class FrameSource(ArrowSource):
    """Columns that are only numbered count from 1, as in a file without a header."""

    def __init__(self, X: Any, label: str = "X", extra: dict[str, np.ndarray] | None = None) -> None:
        names = frame.names(X)
        table = _as_table(X, names or [str(number + 1) for number in range(X.shape[1])])
        for name, values in (extra or {}).items():
            table = table.append_column(name, pa.array(values))
        header = replace(arrow_header(label, table.schema, {}, ()), positional=names is None)
        super().__init__(Part(label, "frame"), header, table.schema)
        self.table, self.span = table, range(len(table))

    def tables(self, positions: Sequence[int]) -> Iterator[pa.Table]:
        table = self.table.select(positions)
        step = max(1, BATCH_BYTES * len(table) // max(table.nbytes, 1))
        for first in range(0, len(table), step):
            self.done = min(1.0, (first + step) / len(table))
            yield table.slice(first, step)

    def where(self, row: int) -> str:
        return f"X, row {row} (counting from 0)"

    def dates(self) -> list[str]:
        kinds = zip(self.names, self.fields.types, strict=True)
        return [name for name, kind in kinds if pa.types.is_date(kind) or pa.types.is_timestamp(kind)]

    def holds_a_name(self) -> bool:
        """Among the first values of that column, as it does if a file's first row was taken for its header."""
        first = self.table.slice(0, _SAMPLE)
        return any(name in first.column(self.positions[name]).to_pylist() for name in self.as_text)

    def may_have_gaps(self, name: str) -> bool:
        column = self.table.column(self.positions[name])
        if pa.types.is_floating(column.type):
            return any(np.isnan(chunk.to_numpy(zero_copy_only=False)).any() for chunk in column.chunks)
        return bool(column.null_count) or name in self.as_text


def encode(X: Any, weights: np.ndarray | None, comm: Communicator) -> Dataset:
    """Collective. The features of this rank's frame, under a new schema. Its notes are those worth a warning."""
    roles, rows = {} if comm.rules is None else _SITE_ROLES, X.shape[0]

    @told_as("X cannot be used")
    def convert() -> tuple[list[FrameSource], int]:
        if not rows:  # its types may be anything
            return [], checksum([])
        values = np.zeros(rows), np.ones(rows) if weights is None else weights
        label = "X" if comm.size == 1 else f"X of {comm.names[comm.rank]}"
        source = FrameSource(X, label, dict(zip(roles.values(), values, strict=False)))
        return [source], checksum([source])

    def name_dates() -> list[str]:
        if comm.rules is not None:
            for source in sources:
                source.names_recur = source.holds_a_name()
            require_names(sources, everywhere=len(set(checksums)) == 1)
        return [name for source in sources for name in source.dates()]

    def require_values() -> None:
        for source in sources:
            numbers = [column for column in schema.columns if column.levels is None]
            if dataset.kept.all():
                spelt = align([column.name for column in numbers], source.names)
                numbers = [column for column in numbers if source.may_have_gaps(spelt[column.name])]
            _refuse_gaps(source, schema, numbers)

    with spoken_in_python():
        sources, checksums = comm.together(convert)
        dates = comm.agree(name_dates)
        options = ReadOptions(missing="mean", dates=tuple(sorted(set().union(*dates))), **roles)
        dataset = read_sources(lambda: sources, Reading(comm, options, labelled=bool(roles)))
        # Without its mean a number is never filled in, here or on the command line.
        columns = tuple(replace(column, mean=None) for column in dataset.schema.columns)
        width = dataset.schema.positions and dataset.schema.positions - len(roles)
        schema = replace(dataset.schema, columns=columns, positions=width, **_NO_ROLES)
        comm.agree(require_values)
    return replace(dataset, schema=schema, notes=_warnings(dataset.notes))


def encode_for(X: Any, schema: Schema) -> Dataset:
    """The features of a frame, under a model's schema."""
    wanted, keys = {name_key(column.name) for column in schema.columns}, list(map(name_key, frame.names(X) or ()))
    if wanted <= set(keys):  # the other columns may hold anything
        X = frame.select(X, [position for position, key in enumerate(keys) if key in wanted])
    if schema.positions is None or keys:  # or else the roles' places tell those of the features
        schema = replace(schema, **_NO_ROLES)
    with spoken_in_python(fitted=True):
        source = FrameSource(X)
        dataset = _read_alone(source, schema, "mean" if schema.missing == "mean" else "error")
        if not dataset.kept.all():
            _refuse_gaps(source, schema, [each for each in schema.columns if each.levels is None and each.mean is None])
            raise InputError(f"{source.where(int(dataset.kept.argmin()))} has a missing value.")
    return replace(dataset, notes=_warnings(dataset.notes))


def _read_alone(source: FrameSource, schema: Schema, missing: str) -> Dataset:
    return read_sources(lambda: [source], Reading(Communicator(HOST), ReadOptions(missing=missing), schema, False))


def _refuse_gaps(source: FrameSource, schema: Schema, columns: Sequence[Column]) -> None:
    """Have the reader name the place of any missing value in these columns."""
    if columns:
        width, positions = sum(column.n_features for column in columns), schema.positions and len(source.names)
        _read_alone(source, replace(schema, columns=tuple(columns), n_features=width, positions=positions), "error")


def _warnings(notes: Sequence[str]) -> list[str]:
    return [without_flags(note) for note in dict.fromkeys(notes) if _WORTH_A_WARNING.search(note)]


def _as_table(X: Any, names: list[str]) -> pa.Table:
    if not hasattr(type(X), "iloc"):
        if objects := [
            name for name, kind in zip(names, getattr(X, "dtypes", ()), strict=False) if str(kind) == "Object"
        ]:
            raise _unusable(objects[0])  # Polars would hand over their addresses
        # Polars' stream has string views, which Arrow 17 cannot cast.
        return pa.table(X.to_arrow() if hasattr(X, "to_arrow") else X)
    columns = [_from_pandas(name, column) for name, (_, column) in zip(names, X.items(), strict=True)]
    described = [{"name": name, "numpy_type": str(kind)} for name, kind in zip(names, X.dtypes, strict=True)]
    return pa.table(columns, names, metadata={"pandas": json.dumps({"columns": described})})


def _from_pandas(name: str, column: Any) -> pa.Array:
    """Intervals, and objects of several types, become the text that a CSV file would have."""
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    is_category = hasattr(column, "cat")
    if not str((column.cat.categories if is_category else column).dtype).startswith("interval"):
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(column, from_pandas=True)
    cells = column.to_numpy(object)
    if any(isinstance(cell, Sized | complex) and not isinstance(cell, str) for cell in cells):
        raise _unusable(name)
    text = pa.array(list(map(str, cells)), pa.large_string(), mask=column.isna().to_numpy())
    return text.dictionary_encode() if is_category else text


def _unusable(name: str) -> InputError:
    message = f"column {name!r} of X holds objects that are not numbers, text, dates or lists of numbers."
    return refusal(f"{message} Convert it, or drop it.", "X has a column of an unusable type")
