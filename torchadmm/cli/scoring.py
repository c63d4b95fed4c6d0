"""A model's metrics. Of the pieces of its data it keeps a few numbers for each row, since rankings need them all."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import kl_div
from sklearn import metrics

from torchadmm.cli import console
from torchadmm.cli.predict import predictions
from torchadmm.cli.survival import follow_up
from torchadmm.errors import InputError, listed
from torchadmm.estimators.regression import PoissonRegressor, QuantileRegressor
from torchadmm.estimators.survival import CoxRegressor
from torchadmm.io.schema import Dataset

Measured = tuple[dict[str, float], np.ndarray]  # the metrics, and the targets or their codes


def measure(model: Any, pieces: Iterable[Dataset]) -> dict[str, float]:
    with np.errstate(all="ignore"):
        sizes: list[int] = []
        found, y = (_classification if hasattr(model, "classes_") else _numbers)(model, _counted(pieces, sizes))
    if undefined := [name for name, value in found.items() if not np.isfinite(value)]:
        cause = "the target does not vary" if (y == y[0]).all() else "they have no finite value on these rows"
        console.tell("note", f"these metrics are null, as {cause}: {listed(undefined)}.")
    return {name: float(value) for name, value in found.items()} | {"rows": sum(sizes)}


def _counted(pieces: Iterable[Dataset], sizes: list[int]) -> Iterator[Dataset]:
    """The rows with a weight, as one without adds nothing even if its loss is infinite. `sizes` counts them all."""
    counts = False
    for piece in pieces:
        if piece.y is None:
            column = piece.schema.target
            raise InputError(f"the data has no {f'column {column!r}' if column else 'target'}: name one with --target.")
        sizes.append(len(piece.y))
        piece = replace(piece, weight=(weights := np.ones(len(piece.y)) if piece.weight is None else piece.weight))
        if (counted := weights > 0).any():
            counts = True
            yield piece if counted.all() else piece.take(counted)
    if not counts:
        raise InputError("no row has a weight above zero." if any(sizes) else "every row has a missing value.")


def _numbers(model: Any, pieces: Iterable[Dataset]) -> Measured:
    """A row's score stands for all its features, in a model whose only coefficient is 1."""
    parts: dict[str, list[Any]] = {name: [] for name in ("X", "y", "weight", "offset", "event", "strata")}
    for piece in pieces:
        if piece.y is not None and piece.y.dtype.kind == "O":
            raise InputError("the target holds text, but the model predicts numbers.")
        if (scores := model._scores(piece.X)).ndim > 1:
            raise InputError(f"the model predicts {scores.shape[1]} targets, and a file gives one: score it in Python.")
        for name, own in parts.items():
            if (values := scores[:, None] if name == "X" else getattr(piece, name)) is not None:
                own.append(np.array(values))  # a view would keep its piece
    whole: dict[str, Any] = {name: np.concatenate(parts.pop(name)) for name in list(parts) if parts[name]}
    unit, kind = copy(model), _survival if isinstance(model, CoxRegressor) else _regression
    unit.coef_, unit.intercept_, unit.n_features_in_ = np.ones(1), 0.0, 1
    return kind(unit, replace(piece, **whole), whole["y"], whole["weight"]), whole["y"]


def _regression(model: Any, dataset: Dataset, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    predicted = predictions(model, dataset)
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


def _classification(model: Any, pieces: Iterable[Dataset]) -> Measured:
    codes: dict[Any, int] = {}  # of the labels that are no class
    parts = []
    for piece in pieces:
        assert piece.y is not None
        labels, kinds = np.unique(piece.y, return_inverse=True)
        as_text = piece.y.dtype.kind == "O" or model.classes_.dtype.kind not in "biuf"
        ours, theirs = (
            [_spelt(each) if as_text else each for each in side.tolist()] for side in (model.classes_, labels)
        )
        places = {label: position for position, label in enumerate(ours)}
        # A class has its position for a code. Any other label gets a later one.
        own = [places[each] if each in places else codes.setdefault(each, len(ours) + len(codes)) for each in theirs]
        parts.append(_judged(model, piece, np.array(own, np.int32)[kinds]))
    truth, right, weights, losses, margins = map(np.concatenate, zip(*parts, strict=True))
    if strange := sorted(codes, key=lambda label: (isinstance(label, str), label)):
        remark = f"the data has the labels {strange[:5]}, which are not among the model's classes {ours[:10]}"
        if truth.min() >= len(ours):
            raise InputError(f"{remark}.")
        console.tell("warning", f"{remark}; those rows count as mistakes.")
    totals, hits = np.bincount(truth, weights), np.bincount(truth, weights * right)
    totals, hits = totals[totals > 0], hits[totals > 0]
    found = {"accuracy": hits.sum() / totals.sum(), "balanced_accuracy": np.mean(hits / totals)}
    if losses.size:
        found["log_loss"] = np.inf if strange else np.average(losses, weights=weights)
    if margins.size:
        defined = not strange and totals.size == 2
        found["roc_auc"] = metrics.roc_auc_score(truth, margins, sample_weight=weights) if defined else np.nan
    return found, truth


def _judged(model: Any, piece: Dataset, truth: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each row its class, whether that is predicted, and its weight; its log-loss and margin, if there are such."""
    scores, losses = model.decision_function(piece.X), np.empty(0)
    if hasattr(model, "predict_log_proba"):
        losses = -model.predict_log_proba(piece.X)[np.arange(len(truth)), np.minimum(truth, len(model.classes_) - 1)]
    right = truth == (scores > 0 if scores.ndim == 1 else scores.argmax(1))
    return truth, right, np.array(piece.weight), losses, scores if scores.ndim == 1 else np.empty(0)


def _spelt(label: object) -> str:
    """A label as the readers would give it in a text column."""
    if str(label).lower() in ("true", "false"):
        return str(label).lower()
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)
