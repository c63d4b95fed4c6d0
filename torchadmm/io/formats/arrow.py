"""What the formats that come as Arrow tables share: how Arrow's types are read."""

import base64
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from torchadmm.errors import InputError
from torchadmm.io.sources import Part
from torchadmm.io.table.columns import name_key
from torchadmm.io.table.source import Batch, Header, Panel, Source
from torchadmm.io.table.spelling import tidy
from torchadmm.io.table.vectors import is_vector

_STRINGS = {kind.id for kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())}
_FLOATS = {pa.float32().id, pa.float64().id}  # Arrow makes no tensor of float16 with gaps
_TIMES = {kind.id for kind in (pa.timestamp("s"), pa.date32(), pa.date64())}
_DAY = 86_400_000_000  # microseconds
_INTEGERS = {pa.type_for_alias(f"{sign}int{bits}").id for sign in ("", "u") for bits in (8, 16, 32, 64)}


class ArrowSource(Source):
    def __init__(self, part: Part, header: Header, fields: pa.Schema) -> None:
        super().__init__(part, header)
        self.fields = fields
        kinds = zip(self.names, fields.types, strict=True)
        self.as_text = {name: "the type string" for name, kind in kinds if kind.id in _STRINGS}

    @abstractmethod
    def tables(self, positions: Sequence[int]) -> Iterator[pa.Table]:
        """This part's rows of these columns, a few megabytes at a time. It may be called again, for fewer columns.

        A column of single values may be typed in one table and text in another. It sets `done` as it goes.
        """

    def bands(self, positions: Sequence[int]) -> list[Sequence[int]]:
        """The sets of columns that are best read together."""
        return [positions]

    def batches(self, names: Sequence[str], verbatim: Collection[str], by_rows: bool) -> Iterator[Batch]:
        positions = [self.positions[name] for name in names]
        bands = [positions] if by_rows else self.bands(positions)
        for number, band in enumerate(bands):
            first, own = 0, [self.names[position] for position in band]
            for table in self.tables(band):
                self.done = (number + self.done) / len(bands)
                for block in table.to_batches():
                    panels, others = split(block, own, verbatim)
                    timed = [name for name in others if others[name].type.id in _TIMES and name not in verbatim]
                    times = {name: days(others.pop(name)) for name in timed}
                    yield Batch(
                        first, len(block), panels, {name: self._plain(name, others[name]) for name in others}, times
                    )
                    first += len(block)

    def _plain(self, name: str, column: pa.Array) -> Any:
        kind = column.type
        # NumPy would hold integers with gaps as floats, in which long codes fall together.
        if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not column.null_count):
            return column.to_numpy(zero_copy_only=False)
        try:
            if pa.types.is_dictionary(kind):
                return self._plain(name, column.cast(kind.value_type))
            if isinstance(kind, pa.BaseExtensionType):
                return self._plain(name, column.storage)
            if pa.types.is_duration(kind) or (pa.types.is_time64(kind) and tidy(name) in self.header.units):
                return self._plain(name, column.cast(pa.int64()))
            if pa.types.is_integer(kind):
                exact = not (np.abs(numbers := column.to_numpy(zero_copy_only=False)) >= 2**53).any()
                return numbers if exact else column.cast(pa.decimal128(20))
            if pa.types.is_decimal(kind) or is_vector(kind):
                return column
            return column.cast(pa.large_string()).fill_null("")
        except pa.ArrowException as error:
            raise InputError(
                f"{self.part.path}: column {name!r} holds {kind}, not numbers or text; --ignore leaves it out."
            ) from error


def split(
    block: pa.RecordBatch, names: Sequence[str], verbatim: Collection[str]
) -> tuple[list[Panel], dict[str, pa.Array]]:
    """A panel for each type of number, and the other columns."""
    by_type, others = defaultdict(list), {}
    for position, (name, kind) in enumerate(zip(names, block.schema.types, strict=True)):
        is_number = kind.id in _FLOATS or (kind.id in _INTEGERS and not block.column(position).null_count)
        if is_number and name not in verbatim:
            by_type[kind.id].append(position)
        else:
            others[name] = block.column(position)
    return [panel(block, own, names) for own in by_type.values() if len(block)], others


def days(times: pa.Array) -> np.ndarray:
    """Since 1970, in UTC."""
    moments = times.cast(pa.timestamp("us", getattr(times.type, "tz", None)), safe=False)
    return moments.cast(pa.int64()).to_numpy(zero_copy_only=False) / _DAY


def panel(block: pa.RecordBatch, positions: Sequence[int], names: Sequence[str]) -> Panel:
    """Of columns of one type."""
    chosen = block if len(positions) == len(names) else block.select(positions)
    values = chosen.to_tensor(null_to_nan=pa.types.is_floating(chosen.field(0).type))
    return Panel(tuple(map(names.__getitem__, positions)), values.to_numpy())


def arrow_header(path: str, fields: pa.Schema, metadata: dict[bytes, bytes], unitless_text: Collection[str]) -> Header:
    """Parquet's own types lose the categories that are not strings, and their units. The writer's metadata has them."""
    kinds = dict(zip(fields.names, fields.types, strict=True))
    frame: dict[str, Any] = {}
    with suppress(KeyError, ValueError, OSError):  # the metadata is optional, and Parquet's types serve without it
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        kinds |= {name: kind for name, kind in zip(written.names, written.types, strict=True) if name in kinds}
    with suppress(ValueError):
        frame = fields.pandas_metadata or {}
    described = {column.get("field_name", column.get("name")): column for column in frame.get("columns", ())}
    labels = [tidy(name) for name in frame.get("index_columns", ()) if isinstance(name, str)]
    header = Header(path, [tidy(name) for name in fields.names], labels=labels)
    for name, kind in kinds.items():
        facts = described.get(name, {})
        if pa.types.is_dictionary(kind) or facts.get("pandas_type") == "categorical":
            header.categories.append(tidy(name))
        if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and "[" not in str(facts.get("numpy_type"))):
            continue
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
        # fastparquet stores a duration as a time of day.
        as_time = pa.types.is_time64(kind) and str(facts.get("numpy_type")).startswith("timedelta64")
        if is_vector(kind):
            header.vectors.append(tidy(name))
        elif pa.types.is_duration(kind) or (as_time and name_key(name) not in unitless_text):
            header.units[tidy(name)] = kind.unit
        elif str(facts.get("numpy_type")).startswith("period["):
            header.units[tidy(name)] = facts["numpy_type"]
    return header
