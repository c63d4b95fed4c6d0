"""A model's score on the rows of all ranks, from sums over each rank's own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import kl_div, logsumexp, xlogy

from torchadmm.estimators.classification import Classifier, LogisticModel
from torchadmm.estimators.concordance import concordant_pairs
from torchadmm.estimators.regression import PoissonRegressor, QuantileRegressor
from torchadmm.estimators.survival import CoxRegressor, Survival, follow_up_of
from torchadmm.io.schema import Dataset
from torchadmm.transport.communicator import Communicator

Sums = dict[str, Any]
Score = dict[str, float | None]  # under the names of `torchadmm score`; None where there is no finite value

_BLOCK = 1 << 18  # entries of X or scores, which stay in the cache
_CANCELLED = 1e-8  # a variance below this share of the mean square has lost half of its digits


def blocks(X: Any, outputs: int = 1, rows: np.ndarray | None = None) -> Iterator[slice | np.ndarray]:
    """The given rows or all, few enough at a time to be copied. There is at least one block."""
    step = max(1, _BLOCK // max(X.size // max(X.shape[0], 1), outputs))
    for first in range(0, max(1, X.shape[0] if rows is None else len(rows)), step):
        yield slice(first, first + step) if rows is None else rows[first : first + step]


def weights_of(dataset: Dataset) -> np.ndarray:
    return np.ones(dataset.X.shape[0]) if dataset.weight is None else dataset.weight


def training_score(model: Any, dataset: Dataset, y: np.ndarray, comm: Communicator) -> Score:
    """Collective. It takes one pass over X, and one round unless the target is far off centre."""
    tally, models = Tally(model, dataset, y), model.result_.x.numpy()[None]
    sums = pooled(tally.sums(models), comm)
    if "y" in sums and (mean := sums["y"] / sums["weight"]) * sums["y"] > (1 - _CANCELLED) * sums["y²"]:
        sums = pooled(replace(tally, centre=mean).sums(models), comm)
    return score(sums)


def pooled(sums: Sums, comm: Communicator) -> Sums:
    """Collective. One model's sums, over all ranks."""
    return dict(zip(sums, comm.total(np.ravel(list(sums.values()))), strict=True))


@dataclass(frozen=True)
class Tally:
    """Judges models of one kind on this rank's rows."""

    estimator: Any
    dataset: Dataset
    y: np.ndarray
    centre: float = 0.0  # the same on every rank, and near the target's mean if that dwarfs its spread

    @np.errstate(all="ignore")
    def sums(self, models: np.ndarray, rows: np.ndarray | None = None) -> Sums:
        """Weighted sums over the given rows or all, for each of the models × outputs × (features + 1)."""
        X, weights, flat = self.dataset.X, weights_of(self.dataset), models.reshape(-1, models.shape[2])
        coefficients = np.ascontiguousarray(flat[:, :-1].T)
        parts = ((at, (X[at] @ coefficients + flat[:, -1]).T) for at in blocks(X, len(flat), rows))
        if isinstance(self.estimator, CoxRegressor):
            return self._pairs(np.hstack([risks for _, risks in parts]), slice(None) if rows is None else rows)
        found: Sums = {}
        for at, scores in parts:
            scores = scores.reshape(*models.shape[:2], -1)
            terms = self._classes(scores, at) if isinstance(self.estimator, Classifier) else self._numbers(scores, at)
            for name, term in (terms | {"weight": 1.0}).items():  # a row of no weight may have an infinite loss
                counted = np.where(weights[at] > 0, term, 0.0) @ weights[at]
                found[name] = found.get(name, np.zeros(len(models))) + counted
        return found

    def _classes(self, scores: np.ndarray, at: slice | np.ndarray) -> Sums:
        scores = np.concatenate([np.zeros_like(scores), scores], axis=1) if scores.shape[1] == 1 else scores
        classes = self.estimator.classes_
        truth = np.searchsorted(classes, self.y[at].astype(classes.dtype))
        terms = {"accuracy": scores.argmax(1) == truth}
        if isinstance(self.estimator, LogisticModel):
            terms["log_loss"] = logsumexp(scores, axis=1) - scores[:, truth, np.arange(len(truth))]
        return terms

    def _numbers(self, scores: np.ndarray, at: slice | np.ndarray) -> Sums:
        y, predicted, offset = self.y[at].astype(float), scores[:, 0], self.dataset.offset
        terms = {"y": y - self.centre, "y²": (y - self.centre) ** 2}
        if isinstance(self.estimator, PoissonRegressor):
            exposure = np.exp(0.0 if offset is None else offset[at].astype(float))
            predicted = np.exp(predicted) * exposure
            terms |= {"deviance": kl_div(y, predicted), "count": y, "exposure": exposure}
            terms["saturated"] = xlogy(y, y / exposure)
        errors = y - predicted
        if isinstance(self.estimator, QuantileRegressor):
            quantile = self.estimator.quantile
            terms |= {"pinball_loss": np.maximum(quantile * errors, (quantile - 1) * errors), "coverage": errors <= 0}
        return terms | {"error²": errors**2}

    def _pairs(self, risks: np.ndarray, at: slice | np.ndarray) -> Sums:
        own = (None if column is None else column[at] for column in (self.y, self.dataset.event, self.dataset.strata))
        seen, weights = follow_up_of(self.estimator._targets(Survival(*own), risks.shape[1])), weights_of(self.dataset)
        concordant, pairs = np.transpose([concordant_pairs(seen, each, weights[at]) for each in risks])
        return {"concordance": concordant, "weight": pairs}


@np.errstate(all="ignore")
def score(sums: Sums) -> Score:
    """From the pooled sums of one model."""
    mean, found = {name: value / sums["weight"] for name, value in sums.items()}, {}
    if "deviance" in mean:  # the null model has one rate for all rows
        null = mean["saturated"] - xlogy(mean["count"], mean["count"] / mean["exposure"])
        found["d2"] = 1 - mean["deviance"] / null if null > 1e-12 * abs(mean["saturated"]) else np.nan
    if "error²" in mean:
        variance = mean["y²"] - mean["y"] ** 2
        found["r2"] = 1 - mean["error²"] / variance if variance > _CANCELLED * mean["y²"] else np.nan
        found["rmse"] = np.sqrt(mean["error²"])
    plain = ("accuracy", "log_loss", "concordance", "pinball_loss", "coverage")
    found |= {name: mean[name] for name in plain if name in mean}
    return {name: float(value) if np.isfinite(value) else None for name, value in found.items()}
