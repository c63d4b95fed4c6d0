"""`torchadmm predict`."""

import codecs
import csv
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from torchadmm import storage
from torchadmm.cli import console, files
from torchadmm.cli.console import Exit, cell
from torchadmm.cli.options import Given
from torchadmm.errors import InputError
from torchadmm.io.schema import Dataset

_BATCH = 1 << 14  # rows turned into Python objects at once


def run(given: Given) -> int:
    files.check(given)
    model, dataset = model_and_data(given, labelled=False)
    # An estimator refuses a matrix with no rows, so one of zeros then gives the titles.
    rows = dataset if dataset.kept.any() else replace(dataset, X=np.zeros((1, model.n_features_in_)), offset=None)
    found = predictions(model, rows)
    columns = {"prediction": found} if found.ndim == 1 else {f"prediction_{k}": own for k, own in enumerate(found.T)}
    if hasattr(model, "predict_proba"):
        titles = (f"probability_{label}" for label in model.classes_)
        columns.update(zip(titles, model.predict_proba(rows.X).T, strict=True))
    if "out" not in given:
        _write(sys.stdout, columns, dataset.kept)
        return Exit.OK
    plain = all(str(label).isascii() for label in getattr(model, "classes_", ()))
    with storage.replacing(given["out"]) as file:  # a spreadsheet takes a file for UTF-8 only by its byte-order mark
        _write(codecs.getwriter("utf-8" if plain else "utf-8-sig")(file), columns, dataset.kept)
    return Exit.OK


def model_and_data(given: Given, *, labelled: bool) -> tuple[Any, Dataset]:
    """The model, and all rows, read through its schema."""
    from torchadmm.io.model_file import load, schema_of
    from torchadmm.transport.rendezvous import connect

    model = load(given["model"])
    if unused := files.unused_roles(given, model):
        raise InputError(f"--{unused[0]} does not apply to a {type(model).__name__}.")
    dataset = files.read(given, connect(), schema=schema_of(model), labelled=labelled)
    if not model.result_.converged:
        console.tell("warning", f"{given['model']} is from a fit that did not converge ({model.result_.status}).")
    if hasattr(model, "feature_names_in_"):
        del model.feature_names_in_  # the reader has matched the names, and gives bare arrays
    return model, dataset


def predictions(model: Any, dataset: Dataset) -> np.ndarray:
    return model.predict(dataset.X) if dataset.offset is None else model.predict(dataset.X, dataset.offset)


def _write(stream: Any, columns: dict[str, np.ndarray], kept: np.ndarray) -> None:
    """One line for each input row. That of a dropped row is blank, so that the lines stay beside their rows."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(columns)
    rows = (
        row
        for first in range(0, kept.sum(), _BATCH)
        for row in zip(*(_cells(column[first : first + _BATCH]) for column in columns.values()), strict=True)
    )
    writer.writerows(next(rows) if present else [""] * len(columns) for present in kept)


def _cells(values: np.ndarray) -> list[Any]:
    return values.tolist() if values.dtype.kind in "biuf" else [cell(value) for value in values.astype(str).tolist()]
