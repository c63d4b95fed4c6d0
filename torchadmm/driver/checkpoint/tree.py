"""Nested values as JSON and a set of arrays: a checkpoint's state, and a model file's content.

Reading runs no code that a file names. It makes only the records that the caller offers or, for a checkpoint, those of
this package that are already loaded, which it fills in without a call to their constructors.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.result import Status

_SPARSE_FROM = 10_000  # entries; a smaller array is not worth the search for its zeros


@dataclass
class Tree:
    """Every JSON object has a `type`. A tensor that occurs twice is stored once, and comes back as one."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    records: Mapping[str, type] | None = None  # by name; None stands for all of this package's, as "module:Class"
    device: torch.device | str = "cpu"
    _tensors: dict[int | str, Any] = field(default_factory=dict)

    def encode(self, value: Any, name: str) -> Any:
        """The value as JSON. Its arrays go into `arrays`, under names built on `name`."""

        def each(items: Any) -> list[Any]:
            return [self.encode(item, f"{name}.{position}") for position, item in enumerate(items)]

        kind = type(value)
        label = f"{kind.__module__}:{kind.__name__}" if self.records is None else kind.__name__
        match value:
            case Status():
                return {"type": "status", "value": str(value)}
            case np.number() | np.bool_():
                return self.encode(value.item(), name)
            case float() if not math.isfinite(value):
                return {"type": "float", "value": str(value)}
            case None | int() | float() | str():
                return value
            case _ if self._record(label) is kind:
                parts = {part: self.encode(getattr(value, part), f"{name}.{part}") for part in _fields(kind)}
                return {"type": label, "fields": parts}
            case list() | range():
                return each(value)
            case tuple():
                return {"type": "tuple", "items": each(value)}
            case dict():
                return {"type": "dict", "items": each(map(list, value.items()))}
            case Tensor():
                return self._tensors.get(id(value)) or self._tensors.setdefault(id(value), self._tensor(value, name))
            case _ if not hasattr(value, "__array__"):
                raise InputError(f"{name} is a {kind.__name__}, which a file cannot hold.")
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            items = each((array if array.dtype.kind == "O" else array.astype(str)).ravel().tolist())
            return {"type": "labels", "dtype": array.dtype.str, "shape": array.shape, "items": items}
        # Other programs read a model's `coef_`, so it is always whole.
        if name != "coef_" and array.size >= _SPARSE_FROM and 4 * np.count_nonzero(array) < array.size:
            self.arrays[f"{name}.positions"] = positions = np.flatnonzero(array)
            self.arrays[f"{name}.values"] = array.flat[positions]
            return {"type": "sparse", "name": name, "shape": array.shape}
        self.arrays[name] = array
        return {"type": "array", "name": name}

    def decode(self, node: Any) -> Any:
        """Raises ValueError at a type or a field that this release does not have."""
        match node:
            case list():
                return list(map(self.decode, node))
            case {"type": "status", "value": text}:
                return Status(text)
            case {"type": "float", "value": text}:
                return float(text)
            case {"type": "tuple" | "dict" as container, "items": items}:
                return tuple(self.decode(items)) if container == "tuple" else dict(self.decode(items))
            case {"type": "tensor", "value": {"name": name} as array}:
                if name not in self._tensors:
                    dtype = torch.bfloat16 if node.get("bfloat16") else None
                    tensor = torch.from_numpy(self.decode(array)).to(self.device, dtype, copy=True)
                    self._tensors[name] = tensor.T if node.get("transposed") else tensor
                return self._tensors[name]
            case {"type": "labels", "dtype": dtype, "shape": shape, "items": items}:
                return np.array(self.decode(items), dtype=dtype).reshape(shape)
            case {"type": "sparse", "name": name, "shape": shape}:
                dense = np.zeros(shape, self.arrays[f"{name}.values"].dtype)
                dense.flat[self.arrays[f"{name}.positions"]] = self.arrays[f"{name}.values"]
                return dense
            case {"type": "array", "name": name}:
                return self.arrays[name]
            case {"type": label, "fields": parts} if kind := self._record(label):
                values = {name: self.decode(part) for name, part in parts.items()}
                return _filled(kind, values) if self.records is None else kind(**values)
            case dict():
                raise ValueError(f"it has a value of the unknown type {node.get('type')!r}")
        return node

    def _tensor(self, value: Tensor, name: str) -> dict[str, Any]:
        transposed = value.ndim == 2 and not value.is_contiguous() and value.T.is_contiguous()  # as LAPACK's factors
        bfloat = value.dtype == torch.bfloat16  # NumPy has none
        plain = value.float() if bfloat else value
        array = self.encode((plain.T if transposed else plain).numpy(force=True), name)
        return {"type": "tensor", "value": array, "transposed": transposed, "bfloat16": bfloat}

    def _record(self, label: str) -> type | None:
        if self.records is not None:
            return self.records.get(label)
        module, _, name = label.partition(":")
        kind = (
            vars(sys.modules[module]).get(name) if module.startswith("torchadmm.") and module in sys.modules else None
        )
        return kind if isinstance(kind, type) and kind.__module__ == module and _fields(kind) is not None else None


def _fields(kind: type) -> Any:
    """Their names, or None unless it is a dataclass or a named tuple."""
    return tuple(part.name for part in fields(kind)) if is_dataclass(kind) else getattr(kind, "_fields", None)


def _filled(kind: type, values: dict[str, Any]) -> Any:
    if _fields(kind) != tuple(values):
        raise ValueError(f"the fields of {kind.__name__} have changed")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, values.values())
    record: object = object.__new__(kind)
    vars(record).update(values)
    return record
