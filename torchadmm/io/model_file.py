"""Model files: an estimator's class, options and fitted attributes, as JSON and arrays."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import torchadmm
from torchadmm import forcing, storage
from torchadmm.driver.checkpoint.tree import Tree
from torchadmm.errors import InputError
from torchadmm.estimators.summary import Inference
from torchadmm.io.schema import Column, Schema
from torchadmm.result import Iteration, Result

if TYPE_CHECKING:
    from torchadmm.estimators.base import LinearEstimator

VERSION = 5
_OF_THE_RUN = ("callback", "checkpoint", "device", "distributed")  # they mean nothing in another process
_KINDS = (Result, Iteration, Schema, Column, Inference, *(getattr(forcing, name) for name in forcing.__all__))
_RECORDS = {kind.__name__: kind for kind in _KINDS}


def save(model: LinearEstimator, path: storage.FilePath) -> None:
    """Write the fitted estimator `model` to the file `path`, whole or not at all."""
    if type(model) is not _estimator_class(type(model).__name__):
        raise InputError(f"save(model, path) takes one of torchadmm's own estimators; got {type(model).__name__}.")
    if not hasattr(model, "result_"):
        raise InputError(f"this {type(model).__name__} is not fitted: call fit before save.")
    tree, options = Tree(records=_RECORDS), {}
    for name, value in model.get_params(deep=False).items():
        try:
            if name not in _OF_THE_RUN:
                options[name] = tree.encode(_as_lists(value) if name == "groups" else value, name)
        except InputError as error:
            warnings.warn(f"{error} The loaded model will have the default {name}.", stacklevel=2)
    attributes = {name: value for name, value in vars(model).items() if _is_fitted_attribute(name)}
    if schema_of(model) is not attributes.get("schema_"):  # then the names imply it, and `load` makes it again
        attributes.pop("schema_", None)
    fitted = {name: tree.encode(value, name) for name, value in attributes.items()}
    content = {"class": type(model).__name__, "release": torchadmm.__version__, "options": options, "fitted": fitted}
    storage.write(path, tree.arrays, content, kind="model", version=VERSION)


def load(path: storage.FilePath) -> LinearEstimator:
    """The fitted estimator in the model file `path`. It needs no process group, wherever it was fitted."""
    arrays, content = storage.read(path, kind="model", version=VERSION)
    tree = Tree(arrays, _RECORDS)
    try:
        if (kind := _estimator_class(content["class"])) is None:
            raise ValueError(f"there is no estimator {content['class']!r}")
        model = kind(**{name: tree.decode(value) for name, value in content["options"].items()})
        for name in filter(_is_fitted_attribute, content["fitted"]):
            setattr(model, name, tree.decode(content["fitted"][name]))
        if model.coef_.shape[-1] != model.n_features_in_:
            raise ValueError("its coefficients do not match its number of features")
        if "schema_" not in content["fitted"]:
            model.schema_ = schema_of(model)
        if "inference_" in content["fitted"] and model.coef_se_.shape != model.coef_.shape:
            raise ValueError("its standard errors do not match its coefficients")
        if "method" not in content["options"]:
            _upgrade_format_1(model)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{path} holds a model that this release of torchadmm cannot rebuild: {error}.") from error
    return model


def attach_schema(model: Any, schema: Schema) -> None:
    """Record how files or a frame became the features that a model was fitted to."""
    model.schema_ = schema
    if names := _given_names(schema):
        model.feature_names_in_ = np.array(names, dtype=object)


def schema_of(model: Any) -> Schema:
    """How files become this model's features: as recorded, unless it has since been fitted to other features."""
    names = list(getattr(model, "feature_names_in_", ()))
    schema: Schema | None = getattr(model, "schema_", None)
    if schema and (schema.n_features, _given_names(schema)) == (model.n_features_in_, names):
        return schema
    columns = tuple(map(Column, names))
    return Schema(n_features=model.n_features_in_, columns=columns, text_target=has_text_labels(model))


def has_text_labels(model: Any) -> bool:
    return hasattr(model, "classes_") and model.classes_.dtype.kind not in "biuf"


def _upgrade_format_1(model: Any) -> None:
    """It named no method: proximal Newton was the metric "hessian", and the forcing "residual" asked for nothing."""
    method = "proximal_newton" if model.result_.metric == "hessian" else "admm"
    history = [replace(row, method=method) for row in model.result_.history]
    model.result_ = replace(model.result_, method=method, history=history)
    model.forcing = "auto" if model.forcing == "residual" else model.forcing


def _as_lists(groups: Any) -> Any:
    """An array for each group would take an entry of the file's header, which is capped."""
    if not isinstance(groups, list | tuple):
        return groups
    return type(groups)(group.tolist() if hasattr(group, "tolist") else group for group in groups)


def _given_names(schema: Schema) -> list[str]:
    """The features' names, unless they are mere positions."""
    return [] if all(column.name.isdecimal() or column.width for column in schema.columns) else schema.feature_names


def _estimator_class(name: str) -> Any:
    found = getattr(torchadmm, name) if name in torchadmm.__all__ else None
    return found if isinstance(found, type) and hasattr(found, "get_params") else None


def _is_fitted_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")
