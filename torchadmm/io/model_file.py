"""Model files: an estimator's class, options and fitted attributes, as JSON and arrays."""

from __future__ import annotations

import math
import warnings
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

import torchadmm
from torchadmm import forcing, storage
from torchadmm.errors import InputError
from torchadmm.io.schema import Column, Schema
from torchadmm.result import Iteration, Result, Status

if TYPE_CHECKING:
    from torchadmm.estimators.base import LinearEstimator

VERSION = 1
_OF_THE_RUN = ("callback", "checkpoint", "device", "distributed")  # they mean nothing in another process
_RECORDS = {
    kind.__name__: kind
    for kind in (Result, Iteration, Schema, Column, *(getattr(forcing, name) for name in forcing.__all__))
}
_SPARSE_FROM = 10_000  # entries


def save(model: LinearEstimator, path: storage.FilePath) -> None:
    """Write the fitted estimator `model` to the file `path`, whole or not at all."""
    if type(model) is not _estimator_class(type(model).__name__):
        raise InputError(f"save(model, path) takes one of torchadmm's own estimators; got {type(model).__name__}.")
    if not hasattr(model, "result_"):
        raise InputError(f"this {type(model).__name__} is not fitted: call fit before save.")
    arrays: dict[str, np.ndarray] = {}
    options = {}
    for name, value in model.get_params(deep=False).items():
        try:
            if name not in _OF_THE_RUN:
                options[name] = _encode(value, name, arrays)
        except TypeError as error:
            warnings.warn(f"{error}, so the loaded model will have the default {name}.", stacklevel=2)
    attributes = {name: value for name, value in vars(model).items() if _is_fitted_attribute(name)}
    try:
        fitted = {name: _encode(v, name, arrays) for name, v in (attributes | {"schema_": schema_of(model)}).items()}
    except TypeError as error:
        raise InputError(f"{error}.") from error
    content = {"class": type(model).__name__, "release": torchadmm.__version__, "options": options, "fitted": fitted}
    storage.write(path, arrays, content, kind="model", version=VERSION)


def load(path: storage.FilePath) -> LinearEstimator:
    """The fitted estimator in the model file `path`. It needs no process group, wherever it was fitted."""
    arrays, content = storage.read(path, kind="model", version=VERSION)
    try:
        if (kind := _estimator_class(content["class"])) is None:
            raise ValueError(f"there is no estimator {content['class']!r}")
        model = kind(**{name: _decode(value, arrays) for name, value in content["options"].items()})
        for name in filter(_is_fitted_attribute, content["fitted"]):
            setattr(model, name, _decode(content["fitted"][name], arrays))
        if model.coef_.shape[-1] != model.n_features_in_:
            raise ValueError("its coefficients do not match its number of features")
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{path} holds a model that this release of torchadmm cannot rebuild: {error}.") from error
    return model


def attach_schema(model: Any, schema: Schema) -> None:
    """Record how files became the features that a model was fitted to."""
    model.schema_ = schema
    if names := _given_names(schema):
        model.feature_names_in_ = np.array(names, dtype=object)


def schema_of(model: Any) -> Schema:
    """How files become this model's features: as recorded, unless it has since been fitted to other features."""
    names = list(getattr(model, "feature_names_in_", ()))
    schema: Schema | None = getattr(model, "schema_", None)
    if schema and (schema.n_features, _given_names(schema)) == (model.n_features_in_, names):
        return schema
    text_target = hasattr(model, "classes_") and model.classes_.dtype.kind not in "biuf"
    return Schema(n_features=model.n_features_in_, columns=tuple(map(Column, names)), text_target=text_target)


def _given_names(schema: Schema) -> list[str]:
    """The features' names, unless they are mere positions."""
    return [] if all(column.name.isdecimal() for column in schema.columns) else schema.feature_names


def _estimator_class(name: str) -> Any:
    found = getattr(torchadmm, name) if name in torchadmm.__all__ else None
    return found if isinstance(found, type) and hasattr(found, "get_params") else None


def _is_fitted_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """A value as JSON, in which every object has a `type`. Arrays go into `arrays`, under names built on `name`."""

    def each(items: Any) -> list[Any]:
        return [_encode(item, f"{name}.{position}", arrays) for position, item in enumerate(items)]

    match value:
        case Status():
            return {"type": "status", "value": str(value)}
        case np.number() | np.bool_():
            return _encode(value.item(), name, arrays)
        case float() if not math.isfinite(value):
            return {"type": "float", "value": str(value)}
        case None | int() | float() | str():
            return value
        case list() | range():
            return each(value)
        case tuple():
            return {"type": "tuple", "items": each(value)}
        case dict():
            return {"type": "dict", "items": each(map(list, value.items()))}
        case torch.Tensor():
            return {"type": "tensor", "value": _encode(value.detach().cpu().numpy(), name, arrays)}
        case _ if type(value) in _RECORDS.values():
            parts = {f.name: _encode(getattr(value, f.name), f"{name}.{f.name}", arrays) for f in fields(value)}
            return {"type": type(value).__name__, "fields": parts}
        case _ if not hasattr(value, "__array__"):
            raise TypeError(f"{name} is a {type(value).__name__}, which a model file cannot hold")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        items = each((array if array.dtype.kind == "O" else array.astype(str)).ravel().tolist())
        return {"type": "labels", "dtype": array.dtype.str, "shape": array.shape, "items": items}
    if name != "coef_" and array.size >= _SPARSE_FROM and 4 * np.count_nonzero(array) < array.size:
        arrays[f"{name}.positions"] = positions = np.flatnonzero(array)
        arrays[f"{name}.values"] = array.flat[positions]
        return {"type": "sparse", "name": name, "shape": array.shape}
    arrays[name] = array
    return {"type": "array", "name": name}


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    match value:
        case list():
            return [_decode(item, arrays) for item in value]
        case {"type": "status", "value": text}:
            return Status(text)
        case {"type": "float", "value": text}:
            return float(text)
        case {"type": "tuple", "items": items}:
            return tuple(_decode(items, arrays))
        case {"type": "dict", "items": items}:
            return dict(_decode(items, arrays))
        case {"type": "tensor", "value": array}:
            return torch.from_numpy(_decode(array, arrays))
        case {"type": "labels", "dtype": dtype, "shape": shape, "items": items}:
            return np.array(_decode(items, arrays), dtype=dtype).reshape(shape)
        case {"type": "sparse", "name": name, "shape": shape}:
            dense = np.zeros(shape, arrays[f"{name}.values"].dtype)
            dense.flat[arrays[f"{name}.positions"]] = arrays[f"{name}.values"]
            return dense
        case {"type": "array", "name": name}:
            return arrays[name]
        case {"type": kind, "fields": parts} if kind in _RECORDS:
            return _RECORDS[kind](**{name: _decode(part, arrays) for name, part in parts.items()})
        case dict():
            raise ValueError(f"it has a value of the unknown type {value.get('type')!r}")
    return value
