"""What `torchadmm fit --standard-errors` adds: a reference level for each text column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchadmm.cli import console
from torchadmm.cli.options import Given
from torchadmm.estimators.summary import REFERENCE
from torchadmm.io.schema import MISSING_LEVEL, Dataset, Schema


def drop_references(dataset: Dataset, given: Given) -> None:
    """Zero their features, in place. A fit holds the coefficient of a constant column at zero."""
    if not (features := _references(dataset.schema, given)):
        return
    if isinstance(X := dataset.X, np.ndarray):
        X[:, features] = 0
    else:
        X.data[np.isin(X.indices, features)] = 0


def mark_references(model: Any, given: Given) -> None:
    """Once the model has its schema, which also lets a warning name the columns."""
    reasons = model.inference_.reasons | dict.fromkeys(_references(model.schema_, given), REFERENCE)
    model.inference_ = replace(model.inference_, reasons=reasons)
    if model.result_.converged and (text := model.summary().warning):
        console.tell("warning", text)


def _references(schema: Schema, given: Given) -> list[int]:
    """The feature of each text column's first level. A column's levels sum to one, as the intercept does.

    Without an intercept the first text column keeps them all. Cox's baseline hazard acts as an intercept.
    """
    features, start = [], 0
    for column in schema.columns:
        if column.levels:
            features.append(start + column.levels.index(_first(column.levels)))
        start += column.n_features
    return features if given.get("fit_intercept", True) or given["loss"] == "cox" else features[1:]


def _first(levels: Sequence[str]) -> str:
    """The levels are sorted as text, which puts the missing one first, and 10 before 2."""
    present = [level for level in levels if level != MISSING_LEVEL] or levels
    try:
        return min(present, key=float)
    except ValueError:
        return present[0]
