"""`torchadmm score`."""

from typing import Any

import numpy as np
from sklearn import metrics

from torchadmm.cli import console
from torchadmm.cli.console import Exit
from torchadmm.cli.options import Given
from torchadmm.cli.predict import model_and_data, predictions
from torchadmm.errors import InputError
from torchadmm.estimators.regression import PoissonRegressor, QuantileRegressor
from torchadmm.io.schema import Dataset


def run(given: Given) -> int:
    model, dataset = model_and_data(given, labelled=True)
    if dataset.y is None:
        column = dataset.schema.target
        raise InputError(f"the data has no {f'column {column!r}' if column else 'target'}: name one with --target.")
    weights = np.ones(len(dataset.y)) if dataset.weight is None else dataset.weight
    if not weights.any():
        raise InputError("no row has a weight above zero.")
    found = (_classification if hasattr(model, "classes_") else _regression)(model, dataset, dataset.y, weights)
    console.print_json({name: float(value) for name, value in found.items()} | {"rows": len(weights)})
    return Exit.OK


def _regression(model: Any, dataset: Dataset, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    if y.dtype.kind == "O":
        raise InputError("the target holds text, but the model predicts numbers.")
    predicted = predictions(model, dataset)
    if predicted.ndim > 1:
        raise InputError(f"the model predicts {predicted.shape[1]} targets, and a file gives one: score it in Python.")
    found = {
        "r2": metrics.r2_score(y, predicted, sample_weight=weights),
        "mse": metrics.mean_squared_error(y, predicted, sample_weight=weights),
        "rmse": metrics.root_mean_squared_error(y, predicted, sample_weight=weights),
        "mae": metrics.mean_absolute_error(y, predicted, sample_weight=weights),
    }
    if isinstance(model, PoissonRegressor):
        found["deviance"] = metrics.mean_poisson_deviance(y, predicted, sample_weight=weights)
        found["d2"] = model.score(dataset.X, y, weights, dataset.offset)
    if isinstance(model, QuantileRegressor):
        found["pinball_loss"] = metrics.mean_pinball_loss(y, predicted, sample_weight=weights, alpha=model.quantile)
        found["coverage"] = np.average(y <= predicted, weights=weights)
    return found


def _classification(model: Any, dataset: Dataset, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    truth, scores = _positions(y, model.classes_), model.decision_function(dataset.X)
    right = truth == (scores > 0 if scores.ndim == 1 else scores.argmax(1))
    _, kinds = np.unique(y, return_inverse=True)
    totals, hits = np.bincount(kinds, weights), np.bincount(kinds, weights * right)
    found = {
        "accuracy": hits.sum() / totals.sum(),
        "balanced_accuracy": np.mean(hits[totals > 0] / totals[totals > 0]),
    }
    known = truth.min() >= 0
    if hasattr(model, "predict_log_proba"):
        losses = -model.predict_log_proba(dataset.X)[np.arange(len(y)), truth]
        found["log_loss"] = np.average(losses, weights=weights) if known else np.inf
    if scores.ndim == 1:
        defined = known and np.count_nonzero(totals) == 2
        found["roc_auc"] = metrics.roc_auc_score(truth, scores, sample_weight=weights) if defined else np.nan
    return found


def _positions(y: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's position among the classes, or −1."""
    as_text = y.dtype.kind == "O" or classes.dtype.kind not in "biuf"
    labels, kinds = np.unique(y, return_inverse=True)
    ours, theirs = ([_spelt(label) if as_text else label for label in side.tolist()] for side in (classes, labels))
    places = {label: position for position, label in enumerate(ours)}
    if strange := [label for label in theirs if label not in places]:
        remark = f"the data has the labels {strange[:5]}, which are not among the model's classes {ours[:10]}"
        if len(strange) == len(theirs):
            raise InputError(f"{remark}.")
        console.tell("warning", f"{remark}; those rows count as mistakes.")
    return np.array([places.get(label, -1) for label in theirs])[kinds]


def _spelt(label: object) -> str:
    """A label as the readers would give it in a text column."""
    if str(label).lower() in ("true", "false"):
        return str(label).lower()
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)
