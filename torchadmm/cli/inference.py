"""What `torchadmm fit --standard-errors` adds: a reference level for each text column."""

from dataclasses import replace
from typing import Any

from torchadmm.cli import console
from torchadmm.cli.options import Given
from torchadmm.estimators import columns
from torchadmm.estimators.summary import REFERENCE
from torchadmm.io.schema import Dataset, Schema


def drop_references(dataset: Dataset, given: Given) -> None:
    columns.zero(dataset.X, _references(dataset.schema, given))


def mark_references(model: Any, given: Given) -> None:
    """Once the model has its schema, which also lets a warning name the columns."""
    reasons = model.inference_.reasons | dict.fromkeys(_references(model.schema_, given), REFERENCE)
    model.inference_ = replace(model.inference_, reasons=reasons)
    if model.result_.converged and (text := model.summary().warning):
        console.tell("warning", text)


def _references(schema: Schema, given: Given) -> list[int]:
    return columns.references(schema, given.get("fit_intercept", True) or given["loss"] == "cox")
