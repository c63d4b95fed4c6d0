"""`torchadmm score`."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import kl_div
from sklearn import metrics

from torchadmm.cli import console
from torchadmm.cli.console import Exit
from torchadmm.cli.options import Given
from torchadmm.cli.predict import model_and_data, predictions
from torchadmm.cli.survival import follow_up
from torchadmm.errors import InputError, listed
from torchadmm.estimators.regression import PoissonRegressor, QuantileRegressor
from torchadmm.estimators.survival import CoxRegressor
from torchadmm.io.schema import Dataset


def run(given: Given) -> int:
    model, dataset = model_and_data(given, labelled=True)
    if dataset.y is None:
        column = dataset.schema.target
        raise InputError(f"the data has no {f'column {column!r}' if column else 'target'}: name one with --target.")
    if not dataset.kept.any():
        raise InputError("every row has a missing value.")
    weights = np.ones(len(dataset.y)) if dataset.weight is None else dataset.weight
    if not (counted := weights > 0).any():
        raise InputError("no row has a weight above zero.")
    if not counted.all():  # a row of no weight adds nothing, even if its loss is infinite
        dataset = dataset.take(counted)
    y = dataset.y
    assert y is not None
    kind = (
        _classification if hasattr(model, "classes_") else _survival if isinstance(model, CoxRegressor) else _regression
    )
    with np.errstate(all="ignore"):
        found = kind(model, dataset, y, weights[counted])
    if undefined := [name for name, value in found.items() if not np.isfinite(value)]:
        cause = "the target does not vary" if (y == y[0]).all() else "they have no finite value on these rows"
        console.tell("note", f"these metrics are null, as {cause}: {listed(undefined)}.")
    console.print_json({name: float(value) for name, value in found.items()} | {"rows": len(weights)})
    return Exit.OK


def _regression(model: Any, dataset: Dataset, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    if y.dtype.kind == "O":
        raise InputError("the target holds text, but the model predicts numbers.")
    predicted = predictions(model, dataset)
    if predicted.ndim > 1:
        raise InputError(f"the model predicts {predicted.shape[1]} targets, and a file gives one: score it in Python.")
    mean, errors = partial(np.average, weights=weights), y - predicted
    mse, r2 = mean(errors**2), np.nan
    if np.ptp(y):
        r2 = 1 - mse / mean((y - mean(y)) ** 2)
    elif y.size > 1:
        r2 = float(mse == 0)
        console.tell("note", "the target does not vary, so r2 is 0, or 1 for an exact fit, as in scikit-learn.")
    found = {"r2": r2, "mse": mse, "rmse": np.sqrt(mse), "mae": mean(np.abs(errors))}
    if isinstance(model, PoissonRegressor):
        found["deviance"] = 2 * mean(kl_div(y, predicted, dtype=np.float64))
        found["d2"] = model.score(dataset.X, y, weights, dataset.offset)
    if isinstance(model, QuantileRegressor):
        found["pinball_loss"] = mean(np.maximum(model.quantile * errors, (model.quantile - 1) * errors))
        found["coverage"] = mean(y <= predicted)
    return found


def _survival(model: Any, dataset: Dataset, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    if dataset.event is None and (column := dataset.schema.event):
        raise InputError(f"the data has no column {column!r}, which tells events from censored times. See --event.")
    if dataset.strata is None and (column := dataset.schema.strata):
        console.tell("note", f"the data has no column {column!r}, so all rows are compared as one stratum.")
    return {"concordance": model.score(dataset.X, y, weights, **follow_up(dataset))}


def _classification(model: Any, dataset: Dataset, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    truth, scores = _positions(y, model.classes_), model.decision_function(dataset.X)
    right = truth == (scores > 0 if scores.ndim == 1 else scores.argmax(1))
    _, kinds = np.unique(y, return_inverse=True)
    totals, hits = np.bincount(kinds, weights), np.bincount(kinds, weights * right)
    found = {
        "accuracy": hits.sum() / totals.sum(),
        "balanced_accuracy": np.mean(hits / totals),
    }
    known = truth.min() >= 0
    if hasattr(model, "predict_log_proba"):
        losses = -model.predict_log_proba(dataset.X)[np.arange(len(y)), truth]
        found["log_loss"] = np.average(losses, weights=weights) if known else np.inf
    if scores.ndim == 1:
        defined = known and totals.size == 2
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
