"""A tree of dataclasses, containers, tensors and plain values, as JSON and a set of arrays.

Reading runs no code that a file names: a class must be a record of this package that is already loaded, and it is
filled in without a call to its constructor.
"""

import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


class LayoutError(Exception):
    """A stored tree names a class or a field that this release does not have."""


def flatten(root: Any, prefix: str) -> tuple[Any, dict[str, np.ndarray]]:
    """A tensor that occurs twice is stored once. The arrays' names start with `prefix`."""
    arrays: dict[str, np.ndarray] = {}
    seen: dict[int, Any] = {}

    def tensor(value: Tensor) -> Any:
        name = f"{prefix}{len(arrays)}"
        transposed = value.ndim == 2 and not value.is_contiguous() and value.T.is_contiguous()  # as LAPACK's factors
        bfloat = value.dtype == torch.bfloat16  # NumPy has none
        plain = value.float() if bfloat else value
        arrays[name] = (plain.T if transposed else plain).numpy(force=True)
        return {"tensor": name, "transposed": transposed, "bfloat16": bfloat}

    def node(value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) not in seen:
                seen[id(value)] = tensor(value)
            return seen[id(value)]
        if isinstance(value, np.generic):
            return value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return [node(item) for item in value]
        if type(value) is tuple:
            return {"tuple": node(list(value))}
        if type(value) is dict:
            return {"dict": node([list(pair) for pair in value.items()])}
        name = f"{type(value).__module__}:{type(value).__qualname__}"
        if _record(name) is not type(value):
            raise NotImplementedError(f"a checkpoint cannot hold a {name}.")
        return {"class": name, "fields": {field: node(getattr(value, field)) for field in _fields(type(value))}}

    return node(root), arrays


def rebuild(root: Any, arrays: dict[str, np.ndarray], device: torch.device) -> Any:
    tensors: dict[str, Tensor] = {}

    def tensor(node: dict[str, Any]) -> Tensor:
        value = torch.from_numpy(arrays[node["tensor"]]).to(device, copy=True)
        value = value.bfloat16() if node["bfloat16"] else value
        return value.T if node["transposed"] else value

    def value(node: Any) -> Any:
        if isinstance(node, list):
            return [value(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "tensor" in node:
            if node["tensor"] not in tensors:
                tensors[node["tensor"]] = tensor(node)
            return tensors[node["tensor"]]
        if "class" not in node:
            return tuple(value(node["tuple"])) if "tuple" in node else dict(value(node["dict"]))
        kind = _record(node["class"])
        if kind is None or _fields(kind) != list(node["fields"]):
            raise LayoutError(node["class"])
        if issubclass(kind, tuple):
            return tuple.__new__(kind, map(value, node["fields"].values()))
        record: object = object.__new__(kind)
        for name, item in node["fields"].items():
            object.__setattr__(record, name, value(item))
        return record

    return value(root)


def _record(name: str) -> type | None:
    """The dataclass or named tuple "module:Class", if this package defines it."""
    module, _, attribute = name.partition(":")
    if not module.startswith("torchadmm.") or module not in sys.modules:
        return None
    kind: Any = vars(sys.modules[module]).get(attribute)
    ours = isinstance(kind, type) and kind.__module__ == module
    return kind if ours and (hasattr(kind, "__dataclass_fields__") or hasattr(kind, "_fields")) else None


def _fields(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)] if is_dataclass(kind) else list(kind._fields)
