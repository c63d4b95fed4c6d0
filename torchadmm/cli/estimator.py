"""From options to an estimator: first those that stand alone, and then those that name features or labels."""

import math
from typing import Any

import numpy as np
from sklearn.base import is_classifier

import torchadmm
from torchadmm.cli import values
from torchadmm.cli.options import CLUSTER, ESTIMATORS, MODEL, SOLVER, Given, flag
from torchadmm.errors import InputError, suggestion
from torchadmm.estimators.path import check_request
from torchadmm.io.model_file import load, schema_of
from torchadmm.io.schema import Dataset, Schema

_NEED_DATA = ("groups", "group_weights", "penalty_factors", "bounds", "class_weight")


def build(given: Given, distributed: bool) -> Any:
    """The estimator, with every option checked that can be before the data is read."""
    loss = given["loss"]
    if "groups" in given and loss != "squared":
        raise InputError(f"--groups fits the group lasso, whose loss is squared; got --loss {loss}.")
    model = getattr(torchadmm, "GroupLasso" if "groups" in given else ESTIMATORS[loss])(distributed=distributed)
    asked = {name: given[name] for name in MODEL | SOLVER | CLUSTER if name in given.keys() - {"loss", "workers"}}
    unused = [name for name in asked if name not in model.get_params()]
    if unused := unused + ["offset"] * ("offset" in given and not model._takes_offset):
        raise InputError(
            f"{flag(unused[0])} does not apply to {'--groups' if 'groups' in given else f'--loss {loss}'}."
        )
    model.set_params(**{name: asked[name] for name in asked if name not in (*_NEED_DATA, "warm_start")})
    model.n_features_in_ = 1
    model._options()
    model._check_options()
    if "cv" in given:
        check_request(model, given.get("alphas", 1), None)
    return model


def previous_model(given: Given) -> Any:
    return load(given["warm_start"]) if "warm_start" in given else None


def complete(model: Any, given: Given, dataset: Dataset, previous: Any) -> np.ndarray:
    """Set the options that depend on the data, and return y as the estimator should see it."""
    schema, y = dataset.schema, dataset.y
    if y is None:
        raise InputError("the data has no target: name its column with --target.")
    if schema.text_target and not is_classifier(model):
        raise InputError(
            f"the target {schema.target!r} holds text, and --loss {given['loss']} needs numbers. "
            "For classes, use --loss logistic or --loss hinge."
        )
    options = {name: given[name] for name in _NEED_DATA if name in given}
    if options.get("groups") == "columns":
        options["groups"] = np.array(schema.groups)
    if isinstance(factors := options.get("penalty_factors"), dict):
        options["penalty_factors"] = _per_feature("penalty_factors", factors, 1.0, schema)
    if isinstance(bounds := options.get("bounds"), dict):
        options["bounds"] = tuple(_per_feature("bounds", bounds, (-math.inf, math.inf), schema).T)
    if isinstance(weights := options.get("class_weight"), dict) and not schema.text_target:
        options["class_weight"] = {values.number("a label in --class-weight", key): weights[key] for key in weights}
    model.set_params(**options)
    if previous is not None:
        _start_from(model, previous, schema)
    whole = is_classifier(model) and not schema.text_target and (np.abs(y) < 2**53).all() and not (y % 1).any()
    return y.astype(np.int64) if whole else y


def _per_feature(option: str, by_name: dict[str, Any], default: Any, schema: Schema) -> np.ndarray:
    """One value for each feature, from values for some features or for whole columns."""
    members = {name: [position] for position, name in enumerate(schema.feature_names)}
    for column in schema.columns:
        members[column.name] = [members[name][0] for name in column.feature_names]
    folded = {name.casefold(): positions for name, positions in members.items()}
    found = np.array([default] * schema.n_features)
    for name, value in by_name.items():
        if (positions := members.get(name) or folded.get(name.casefold())) is None:
            raise InputError(
                f"{flag(option)} names {name!r}, which is no column or feature.{suggestion(name, members)}"
            )
        found[positions] = value
    return found


def _start_from(model: Any, previous: Any, schema: Schema) -> None:
    """Features are matched by name, so the data may have gained or lost some."""
    before = {name: position for position, name in enumerate(schema_of(previous).feature_names)}
    sources = np.array([before.get(name, -1) for name in schema.feature_names])
    if (sources < 0).all():
        raise InputError("the model of --warm-start has no feature in common with the data.")
    model.coef_, model.intercept_ = previous.coef_[..., sources] * (sources >= 0), previous.intercept_
    model.set_params(warm_start=True)
