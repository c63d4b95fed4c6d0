"""Choosing alpha by cross-validation."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.devices import HOST, moved
from torchadmm.errors import InputError
from torchadmm.estimators.base import LinearEstimator, Task
from torchadmm.estimators.classification import Classifier, LogisticModel
from torchadmm.estimators.folds import Fold, make_folds
from torchadmm.estimators.least_squares import GramEstimator
from torchadmm.estimators.path import RegularizationPath, as_path, path_task, paths, warn_of_failures
from torchadmm.estimators.regression import Regressor
from torchadmm.linalg.kernels import total
from torchadmm.linalg.operators import as_tensor, to_host
from torchadmm.problems.linear.data import Rows
from torchadmm.result import Result
from torchadmm.terms.cox import Cox

_SCORES = 1 << 22  # held-out scores computed at once: 32 MB


@dataclass(frozen=True, eq=False)
class Validation:
    path: RegularizationPath  # on all rows
    losses: np.ndarray  # alphas × folds: the weighted mean loss of the held-out rows
    converged: np.ndarray  # alphas × folds

    @property
    def best(self) -> int:
        return int(np.nan_to_num(self.losses.mean(1), nan=np.inf).argmin())

    @property
    def alpha(self) -> float:
        return float(self.path.alphas[self.best])

    def record(self, estimator: Any) -> None:
        estimator.alpha_, estimator.alphas_ = self.alpha, self.path.alphas
        estimator.coef_path_, estimator.intercept_path_ = self.path.coefs, self.path.intercepts
        estimator.cv_losses_, estimator.cv_converged_ = self.losses, self.converged


def cross_validate(
    estimator: LinearEstimator,
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    alphas: Any = 100,
    sample_weight: Any = None,
    offset: Any = None,
    event: Any = None,
    strata: Any = None,
    groups: Any = None,
    random_state: Any = 0,
) -> Validation:
    """Collective. Leave `estimator` fitted at the alpha of least held-out loss, and set its `alpha` if it has one."""
    with path_task(estimator, X, y, alphas, sample_weight, offset, event, strata) as task:
        rows, comm = task.rows, task.comm
        weights = rows.all_weights()
        rows, classes = replace(rows, weights=weights), estimator._strata(rows)
        grouping = {"groups": groups, "private": estimator.private}
        folds = make_folds(cv, X, to_host(y), weights.cpu().numpy(), classes, random_state, comm, **grouping)
        held_weights = check_folds(estimator, task, folds, weights)
        grid, lines = paths(estimator, task, alphas, [fold.training for fold in folds])
        path = as_path(estimator, grid, next(lines))
        fits = [(f"alpha={alpha:.4g}", result) for alpha, result in zip(path.alphas, path.results, strict=True)]
        sums, converged = [], []
        for number, (fold, results) in enumerate(zip(folds, lines, strict=True)):
            if isinstance(task.loss, Cox):
                sums.append(added_losses(task.loss, rows, fold, results))
            else:
                sums.append(held_out_losses(estimator, task, take(rows, fold.held_out), results))
            converged.append([result.converged for result in results])
            bare = results[0].x[:0].clone()  # so that the fold's models can be freed
            for alpha, result in zip(grid, results, strict=True):
                fits.append(
                    (f"alpha={alpha:.4g} in fold {number}", result if result.converged else replace(result, x=bare))
                )
        losses = comm.sum(torch.stack(sums, dim=1))[0].numpy(force=True) / held_weights
        found = Validation(path, losses, np.array(converged).T)
        estimator._adopt(estimator._solve(task.restarted(), found.alpha))
    if "alpha" in estimator.get_params():
        estimator.set_params(alpha=found.alpha)
    warn_of_failures([(f"the chosen alpha={found.alpha:.4g}", estimator.result_), *fits], stacklevel=4)
    return found


@dataclass(kw_only=True, eq=False, repr=False)
class CrossValidated(LinearEstimator):
    alphas: Any = 100
    cv: Any = 5
    random_state: Any = 0

    if TYPE_CHECKING:
        alpha_: float = field(init=False)
        alphas_: np.ndarray = field(init=False)

    @documented
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Any:
        """Fit a path on each fold and on all rows, then fit all rows at the alpha of least held-out loss."""
        options = {"cv": self.cv, "alphas": self.alphas, "random_state": self.random_state}
        cross_validate(self, X, y, sample_weight=sample_weight, groups=groups, **options).record(self)
        if end := self._open_end():
            text = f"The best alpha, {self.alpha_:.3g}, is at the end of the grid. Pass {end} ones in `alphas`."
            warnings.warn(text, stacklevel=2)
        return self

    def _open_end(self) -> str | None:
        """Which alphas to try, if the best one ends the grid and those beyond it would give other models."""
        if self.alphas_[0] == self.alphas_[-1]:
            return None
        if self.alpha_ == self.alphas_[-1] > 0:
            return "smaller"
        factors, bounds = self._factors_and_bounds()
        rest = 0.0 if bounds is None else np.clip(0.0, *bounds)
        shrinkable = ((self.coef_ != rest) & (True if factors is None else factors > 0)).any()
        return "larger" if self.alpha_ == self.alphas_[0] and np.ndim(self.alphas) and shrinkable else None


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class LassoCV(CrossValidated, Regressor, GramEstimator):
    """`Lasso`, with alpha chosen by cross-validation."""

    l1_ratio: ClassVar[float] = 1.0


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class ElasticNetCV(CrossValidated, Regressor, GramEstimator):
    """`ElasticNet`, with alpha chosen by cross-validation."""

    l1_ratio: float = 0.5


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class LogisticRegressionCV(CrossValidated, LogisticModel):
    """`LogisticRegression`, with alpha chosen by the log-loss of stratified cross-validation."""

    l1_ratio: float = 0.0


def check_folds(estimator: LinearEstimator, task: Task, folds: list[Fold], weights: Tensor) -> np.ndarray:
    """Refuse a fold that cannot be fitted or judged, before any long work. Return each fold's held-out weight."""
    classes = estimator._strata(task.rows)
    host, width = weights.cpu().numpy(), max(len(task.rows.targets), 2)
    totals = np.array([[np.bincount(classes[side], host[side], width) for side in fold] for fold in folds])
    (pooled,) = task.comm.sum(as_tensor(totals, HOST))
    for number, (training, held_out) in enumerate(pooled):
        if not (training.any() and held_out.any()):
            side = "held-out" if training.any() else "training"
            raise InputError(f"fold {number} has no {side} row with a weight above zero: use fewer folds.")
        if isinstance(estimator, Classifier) and training.count_nonzero() < 2:
            raise InputError(f"the training rows of fold {number} have only one class.")
    return pooled[:, 1].numpy().sum(1)


def take(rows: Rows, indices: np.ndarray) -> Rows:
    assert rows.weights is not None
    picks = as_tensor(indices, rows.weights.device, torch.int64)
    picks = picks[rows.weights[picks] > 0]
    offset = None if rows.offset is None else rows.offset[picks]
    return Rows(rows.matrix.rows(picks), rows.targets[:, picks], rows.weights[picks], offset)


def held_out_losses(estimator: LinearEstimator, task: Task, rows: Rows, results: list[Result]) -> Tensor:
    """For each model, the weighted sum of its losses on this rank's rows."""
    assert rows.weights is not None
    problems, sums = estimator._problems(rows), []
    batch = max(1, _SCORES // max(rows.targets.numel(), results[0].x.numel()))
    for first in range(0, len(results), batch):
        models = torch.cat(moved([result.x for result in results[first : first + batch]], rows.matrix.device))
        scores = rows.matrix.apply(models[:, :-1]) + models[:, -1:]
        for own in (scores if rows.offset is None else scores + rows.offset).split(len(rows.targets)):
            parts = zip(own.chunk(len(problems)), problems, strict=True)
            sums.append(total(task.loss.evaluate(s, part.targets)[0] @ rows.weights for s, part in parts))
    return torch.stack(sums)


def added_losses(loss: Cox, rows: Rows, fold: Fold, results: list[Result]) -> Tensor:
    """For each model, what the held-out rows add to the training rows' loss (Verweij and van Houwelingen, 1993).

    Alone they would have risk sets too small to judge by, and none at all in matched pairs.
    """
    weights, device = rows.all_weights().cpu().numpy(), rows.matrix.device
    sides = [weights * np.bincount(side, minlength=len(weights)) for side in (np.concatenate(fold), fold.training)]
    losses = [(loss.weighted(side, device), as_tensor(side, device)) for side in sides]
    sums = []
    for model in moved([result.x for result in results], device):
        scores = rows.matrix.apply(model[:, :-1])
        both, training = (part.evaluate(scores, rows.targets)[0] @ side for part, side in losses)
        sums.append(both - training)
    return torch.stack(sums)
