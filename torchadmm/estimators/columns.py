"""From a table's columns to its features: options by name or by column, reference levels, and warm starts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchadmm.errors import InputError, suggestion
from torchadmm.io.model_file import schema_of
from torchadmm.io.schema import MISSING_LEVEL, Schema


def by_name(option: str, values: Mapping[str, Any], default: Any, schema: Schema) -> list[Any]:
    """One value for each feature, from values for some features or for whole columns."""
    members = {name: [position] for position, name in enumerate(schema.feature_names)}
    for column in schema.columns:
        members[column.name] = [members[name][0] for name in column.feature_names]
    folded = {name.casefold(): positions for name, positions in members.items()}
    found = [default] * schema.n_features
    for name, value in values.items():
        if not isinstance(name, str) or (positions := members.get(name) or folded.get(name.casefold())) is None:
            raise InputError(f"{option} names {name!r}, which is no column or feature.{suggestion(name, members)}")
        for position in positions:
            found[position] = value
    return found


def bounds_by_name(option: str, pairs: Mapping[str, Any], schema: Schema) -> tuple[list[float], list[float]]:
    """The lower and the upper bound of each feature."""
    for name, pair in pairs.items():
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"{option} must give {name!r} a pair (lower, upper); got {pair!r}.")
    lower, upper = zip(*by_name(option, pairs, (None, None), schema), strict=True)
    return [-math.inf if x is None else x for x in lower], [math.inf if x is None else x for x in upper]


def spread(values: Any, model: Any) -> Any:
    """A value for each of the model's columns becomes one for each feature. Anything else is left as it is."""
    schema = getattr(model, "schema_", None)
    if schema is None or not hasattr(values, "__len__") or isinstance(values, str | dict):
        return values
    if getattr(values, "ndim", 1) != 1 or not 0 < len(schema.columns) == len(values) < schema.n_features:
        return values
    each = values.tolist() if hasattr(values, "tolist") else list(values)
    return values if any(map(np.ndim, each)) else [each[column] for column in schema.groups]


def references(schema: Schema, intercept: bool) -> list[int]:
    """The feature of each text column's first level. A column's levels sum to one, as the intercept does.

    Without an intercept the first text column keeps them all. Cox's baseline hazard acts as an intercept.
    """
    features, start = [], 0
    for column in schema.columns:
        if column.levels:
            features.append(start + column.levels.index(_first(column.levels)))
        start += column.n_features
    return features if intercept else features[1:]


def zero(X: Any, features: Sequence[int]) -> None:
    """In place. A fit holds the coefficient of a constant column at zero."""
    if features and isinstance(X, np.ndarray):
        X[:, features] = 0
    elif features:
        X.data[np.isin(X.indices, features)] = 0


def sources(previous: Any, schema: Schema) -> np.ndarray:
    """For each feature, the position of the `previous` model's feature of that name, or −1."""
    before = {name: position for position, name in enumerate(schema_of(previous).feature_names)}
    return np.array([before.get(name, -1) for name in schema.feature_names])


def carried(previous: Any, schema: Schema) -> np.ndarray:
    """The `previous` model's coefficients for these features, and zero for those that are new."""
    positions = sources(previous, schema)
    return previous.coef_[..., positions] * (positions >= 0)


def _first(levels: Sequence[str]) -> str:
    """The levels are sorted as text, which puts the missing one first, and 10 before 2."""
    present = [level for level in levels if level != MISSING_LEVEL] or levels
    try:
        return min(present, key=float)
    except ValueError:
        return present[0]
