"""`torchadmm predict`."""

from __future__ import annotations

import codecs
import csv
import sys
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torchadmm import storage
from torchadmm.cli import checks, console, files, startup
from torchadmm.cli.console import Exit, cell
from torchadmm.cli.options import Given
from torchadmm.io.schema import Dataset, Schema

if TYPE_CHECKING:
    import numpy as np

_BATCH = 1 << 14  # rows turned into Python objects at once


def run(given: Given) -> int:
    model, schema = load_model(given)
    shown = "out" in given or not sys.stdout.isatty()  # a bar would garble the rows
    with closing(files.stream(given, schema, labelled=False, shown=shown)) as pieces:
        if "out" not in given:
            _write(sys.stdout, model, pieces)
            return Exit.OK
        # A spreadsheet takes a file for UTF-8 only by its byte-order mark.
        plain = all(str(label).isascii() for label in getattr(model, "classes_", ()))
        with storage.replacing(given["out"]) as file:
            _write(codecs.getwriter("utf-8" if plain else "utf-8-sig")(file), model, pieces)
    return Exit.OK


def load_model(given: Given) -> tuple[Any, Schema]:
    """The model, and the schema through which to read its data. torch loads only once the flags are found good."""
    checks.model_flags(given)
    with startup.importing_estimators():
        from torchadmm.io.model_file import load, schema_of

    model = load(given["model"])
    schema = schema_of(model)
    if not model.result_.converged:
        console.tell("warning", f"{given['model']} is from a fit that did not converge ({model.result_.status}).")
    if hasattr(model, "feature_names_in_"):
        del model.feature_names_in_  # the reader has matched the names, and gives bare arrays
    return model, schema


def predictions(model: Any, dataset: Dataset) -> np.ndarray:
    return model.predict(dataset.X) if dataset.offset is None else model.predict(dataset.X, dataset.offset)


def _columns(model: Any, piece: Dataset) -> dict[str, np.ndarray]:
    import numpy as np

    # An estimator refuses a matrix with no rows, so one of zeros then gives the titles.
    rows = piece if piece.kept.any() else replace(piece, X=np.zeros((1, model.n_features_in_)), offset=None)
    found = predictions(model, rows)
    columns = {"prediction": found} if found.ndim == 1 else {f"prediction_{k}": own for k, own in enumerate(found.T)}
    if hasattr(model, "predict_proba"):
        titles = (f"probability_{label}" for label in model.classes_)
        columns.update(zip(titles, model.predict_proba(rows.X).T, strict=True))
    return columns


def _write(stream: Any, model: Any, pieces: Iterable[Dataset]) -> None:
    """One line for each input row. That of a dropped row is blank, so that the lines stay beside their rows."""
    writer = csv.writer(stream, lineterminator="\n")
    for number, piece in enumerate(pieces):
        columns = _columns(model, piece)
        if number == 0:
            writer.writerow(columns)
        rows = (
            row
            for first in range(0, piece.kept.sum(), _BATCH)
            for row in zip(*(_cells(column[first : first + _BATCH]) for column in columns.values()), strict=True)
        )
        writer.writerows(next(rows) if present else [""] * len(columns) for present in piece.kept)


def _cells(values: np.ndarray) -> list[Any]:
    return values.tolist() if values.dtype.kind in "biuf" else [cell(value) for value in values.astype(str).tolist()]
