"""What the lines of JSON files hold under each key, and the columns that this makes."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa

from torchadmm.io.table.columns import name_key

MAX_DEPTH = 32  # far beyond any table, and far within the stack that Arrow's recursion takes
VECTOR = pa.list_(pa.float64())
SPARK_VECTOR = pa.struct({"type": pa.int64(), "size": pa.int64(), "indices": pa.list_(pa.int64()), "values": VECTOR})

Keys = tuple[str, ...]  # that lead to a value


class JsonColumn(NamedTuple):
    keys: Keys
    kind: pa.DataType
    quoted: bool = False  # all its values are strings

    @property
    def name(self) -> str:
        return ".".join(self.keys)


class Whole(str):
    """A number as it was written, for it may turn out to be a level."""

    __slots__ = ()


class Fraction(str):
    """Likewise."""

    __slots__ = ()


_KINDS = {dict: "object", list: "list", Fraction: "float", Whole: "int", str: "text", bool: "bool", type(None): "null"}
_SCALARS = {"float": pa.float64(), "int": pa.int64(), "text": pa.string(), "bool": pa.bool_()}


@dataclass
class Shape:
    """It depends on which values were seen, and for the order of its keys on their order, but on no split of them."""

    kinds: set[str] = field(default_factory=set)
    fields: dict[str, Shape] = field(default_factory=dict)
    items: Shape | None = None

    def learn(self, value: Any, closed: Collection[str], keys: Keys = ()) -> int:
        """Returns the number of keys in the value. It stays out of the objects whose dotted name is `closed`."""
        kind, count = _KINDS[type(value)], 0
        self.kinds.add("long" if kind == "int" and len(value) > 18 and not _fits(value) else kind)
        if kind in ("object", "list") and len(keys) > MAX_DEPTH:
            raise RecursionError
        if kind == "list":
            self.items = self.items or Shape()
            plain = {type(item): item for item in value if not isinstance(item, dict | list)}
            for item in [*plain.values(), *(item for item in value if isinstance(item, dict | list))]:
                count += self.items.learn(item, closed, (*keys, ""))
        elif kind == "object" and not (closed and name_key(".".join(keys)) in closed):
            for key, inner in value.items():
                if key not in self.fields:
                    self.fields[key] = Shape()
                count += 1 + self.fields[key].learn(inner, closed, (*keys, key))
        return count

    def told(self) -> list[Any]:
        """What another rank needs for `merge`."""
        return [sorted(self.kinds), {key: inner.told() for key, inner in self.fields.items()}]

    def merge(self, told: list[Any]) -> None:
        self.kinds.update(told[0])
        for key, inner in told[1].items():
            self.fields.setdefault(key, Shape()).merge(inner)

    def strict_type(self) -> pa.DataType:
        """A type such that values which Arrow reads as it would change no column."""
        if "object" in self.kinds:
            return pa.struct({key: inner.strict_type() for key, inner in self.fields.items()})
        if self.items is not None:
            return VECTOR if self.items.kinds <= {"null", "int", "float"} else pa.list_(self.items.strict_type())
        return next((arrow for kind, arrow in _SCALARS.items() if kind in self.kinds), pa.null())

    def objects(self, keys: Keys = ()) -> Iterator[tuple[Keys, int]]:
        """Each object at any depth, with the number of its keys."""
        yield keys, len(self.fields)
        for key, inner in self.fields.items():
            yield from inner.objects((*keys, key))
        if self.items is not None:
            yield from self.items.objects(keys)

    def columns(self, keys: Keys = ()) -> Iterator[JsonColumn]:
        kinds = self.kinds - {"null"}
        is_like_sparks = {"type", "values"} <= self.fields.keys() <= {each.name for each in SPARK_VECTOR}
        if keys and is_like_sparks and "int" in self.fields["type"].kinds and "list" in self.fields["values"].kinds:
            yield JsonColumn(keys, SPARK_VECTOR)
            return
        if keys and (kinds != {"object"} or not self.fields):
            yield JsonColumn(keys, _column_type(kinds - {"object"}), kinds == {"text"})
        for key, inner in self.fields.items():
            yield from inner.columns((*keys, key))


def _column_type(kinds: set[str]) -> pa.DataType:
    """Values of several kinds are text, as they would be in CSV. So are whole numbers that 64 bits cannot hold."""
    if "list" in kinds:
        return VECTOR
    if "float" in kinds and kinds <= {"float", "int", "long"}:
        return pa.float64()
    return _SCALARS.get(min(kinds), pa.string()) if len(kinds) == 1 else pa.string()


def _fits(digits: str) -> bool:
    return len(digits) <= 20 and -(2**63) <= int(digits) < 2**63
