"""How `--auto` cross-validates: down a coarse grid of alphas, for as long as the held-out loss falls."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchadmm.cli import tally
from torchadmm.cli.fit import FOLDS
from torchadmm.cli.options import Given
from torchadmm.cli.tally import Sums, Tally
from torchadmm.devices import HOST
from torchadmm.estimators.base import Task
from torchadmm.estimators.classification import Classifier
from torchadmm.estimators.folds import Fold, make_folds
from torchadmm.estimators.path import RegularizationPath, as_path, path_task, paths
from torchadmm.estimators.validation import Validation, added_losses, check_folds, held_out_losses, take
from torchadmm.io.schema import Dataset
from torchadmm.linalg.operators import as_tensor
from torchadmm.terms.cox import Cox

_PLENTY = 100_000  # rows, of which two folds tell the alphas apart as well as five
_MANTISSAS = (1, 3)  # the loss is flat around its least value, so two alphas in a decade find it
# Strengths in the solver's coordinates, where the loss has a slope and a curvature of about 1: that which leaves next
# to no model, and that which is always tried. A weak L1 penalty is slow to fit, so it is tried only if it gains.
_L1, _L2 = (1.0, 1e-2), (1e2, 1e-3)
_FURTHER = 1e-6  # times the latter: the end of the search
_GAIN = 1e-3  # of the held-out loss. A step that gains less ends the search
_LEVEL = 0.02  # likewise. Losses that differ by less are level
_SEPARABLE = 0.1  # of the loss without a model. Below it, a fit with next to no penalty is slow and overconfident
_SMALL = 500  # coefficients, which a ridge fits quickly at any alpha


class Trial(NamedTuple):
    """One model at one alpha."""

    alpha: float
    coef: np.ndarray  # on all rows, as is the intercept
    intercept: np.ndarray
    losses: np.ndarray  # the mean held-out loss of each fold
    converged: np.ndarray  # of each fold
    sums: list[Sums]  # over this rank's held-out rows of each fold

    @property
    def loss(self) -> float:
        return float(self.losses.mean())


@dataclass(frozen=True)
class Search:
    """Its methods are collective."""

    model: Any
    task: Task
    tally: Tally
    folds: list[Fold]
    held_weights: np.ndarray

    def descend(self, alphas: int | list[float] | None) -> list[Trial]:
        if alphas is not None:
            return self._try(alphas)
        first, least = self._range()
        trials, end = self._try(_grid(first, least)), least * _FURTHER
        while (rest := _grid(trials[-1].alpha / 2, end)) and self._gains(trials[-2].loss, trials[-1].loss, _GAIN):
            trials += self._try(rest[: len(_MANTISSAS)])
        # Nearly collinear columns, such as a start and an end time, show their difference only beyond a plateau.
        best, quick = min(trial.loss for trial in trials), self.model.l1_ratio == 0 and trials[0].coef.size <= _SMALL
        separable = isinstance(self.model, Classifier) and best < _SEPARABLE * trials[0].loss
        if rest and quick and not separable and trials[-1].loss < (1 + _LEVEL) * best:
            trials += self._try(rest) if self._gains(best, self._try(rest[-1:])[0].loss, _LEVEL) else []
        return trials

    def _gains(self, before: float, after: float, share: float) -> bool:
        """On separable classes the loss falls for ever, towards overconfidence. So a gain must be worth one row."""
        least = 1 / self.tally.dataset.pooled_rows if isinstance(self.model, Classifier) else 0.0
        return before - after > max(share * before, least)

    def _range(self) -> tuple[float, float]:
        """The first alpha, and the least that is always tried."""
        model = self.model
        data, factors = model._datasets(self.task.rows, self.task)(0), model._factors_and_bounds()[0]
        penalty, ends = model._elastic_net(data, 1.0, model.l1_ratio, factors, None), []
        # Chance gives slopes of 1 ÷ √rows, which an L1 penalty must come down to. A ridge is best near features ÷ rows
        # ÷ the ratio of signal to noise, so long tables need no strong one.
        chance, narrow = data.costs.rows**-0.5, 3 * data.costs.features / data.costs.rows
        spans = (_L1[0], min(_L1[1], chance)), (np.clip(narrow * _L2[0], 1.0, _L2[0]), _L2[1])
        for strengths, (high, low) in zip((penalty.l1, penalty.l2), spans, strict=True):
            felt = strengths[(strengths > 0) & (data.spread(data.deviation) > 0)].numpy(force=True) / data.curvature
            if len(felt):  # unless the columns are standardised, the loss may rest between the scales of two
                ends.append((high / felt.min(), low / (felt.min() if model.standardize else felt.max())))
        first, least = self.task.comm.first(as_tensor(np.min(ends or [(1.0, 0.1)], axis=0), HOST)).tolist()
        return first, least

    def _try(self, alphas: int | list[float]) -> list[Trial]:
        grid, lines = paths(self.model, self.task, alphas, [fold.training for fold in self.folds])
        path, losses, converged, sums = as_path(self.model, grid, next(lines)), [], [], []
        for fold, results in zip(self.folds, lines, strict=True):
            losses.append(self._losses(fold, results))
            converged.append([result.converged for result in results])
            sums.append(self.tally.sums(np.array([each.x.numpy(force=True) for each in results]), fold.held_out))
        means = np.nan_to_num(self.task.comm.total(losses).T / self.held_weights, nan=np.inf, posinf=np.inf)
        return [
            Trial(alpha, path.coefs[k], path.intercepts[k], means[k], np.array(converged)[:, k], _column(sums, k))
            for k, alpha in enumerate(grid.tolist())
        ]

    def _losses(self, fold: Fold, results: list[Any]) -> Any:
        task, rows = self.task, self.task.rows
        if isinstance(task.loss, Cox):
            return added_losses(task.loss, rows, fold, results).numpy(force=True)
        parts = (take(rows, at) for at in np.array_split(fold.held_out, 1 + (rows.matrix.entries >> 24)))
        return sum(held_out_losses(self.model, task, part, results).numpy(force=True) for part in parts)


@dataclass(frozen=True)
class Outcome:
    winner: int  # among the models
    validation: Validation  # of the winner
    held_out: tally.Score
    commonest: float | None = None  # a classifier's accuracy, if it always named the commonest class
    lone_classes: int = 0  # of one row, which is never held out


def search(models: Sequence[Any], dataset: Dataset, y: np.ndarray, given: Given) -> Outcome | None:
    """Collective. Try each of these models, which differ only in their penalty. None if the rows make no two folds."""
    first, alphas = models[0], [given["alpha"]] if "alpha" in given else given.get("alphas")
    with path_task(first, dataset.X, y, 1, dataset.weight, dataset.offset, dataset.event, dataset.strata) as task:
        task = task._replace(rows=replace(task.rows, weights=task.rows.all_weights()))
        if not (folds := _folds(first, task, given)):
            return None
        held_weights = check_folds(first, task, folds, task.rows.all_weights())
        judge, lines = Tally(first, dataset, y, _centre(first, dataset, y, task)), []
        for model in models:
            own = copy(first).set_params(penalty_factors=model.penalty_factors)
            own = own if model is first else own.set_params(l1_ratio=model.l1_ratio)
            lines.append(Search(own, task, judge, folds, held_weights).descend(alphas))
        winner = int(np.argmin([min(trial.loss for trial in line) for line in lines]))
        held_out = _held_out([trial for line in lines for trial in line], task)
        if not isinstance(first, Classifier):
            return Outcome(winner, _validation(lines[winner]), held_out)
        shares, lone = _class_shares(first, dataset, task)
    held_out["accuracy"] = held_out["accuracy"] and held_out["accuracy"] * float(1 - shares[lone].sum())
    return Outcome(winner, _validation(lines[winner]), held_out, float(shares.max()), int(lone.sum()))


def _held_out(trials: list[Trial], task: Task) -> tally.Score:
    """Each fold is scored under the penalty that the other folds prefer, as its own favourite would flatter it."""
    losses = np.array([trial.losses for trial in trials])
    own = [trials[np.delete(losses, k, axis=1).mean(1).argmin()].sums[k] for k in range(losses.shape[1])]
    return tally.score(tally.pooled({name: sum(fold[name] for fold in own) for name in own[0]}, task.comm))


def _class_shares(model: Classifier, dataset: Dataset, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Each class's share of the weight, and whether it has one row. That is never held out, and would be missed."""
    classes, weights = model._strata(task.rows), tally.weights_of(dataset)
    totals, sizes = task.comm.total(
        [np.bincount(classes, each, len(model.classes_)) for each in (weights, weights > 0)]
    )
    return totals / totals.sum(), sizes == 1


def _validation(line: list[Trial]) -> Validation:
    alphas, coefs, intercepts, losses, converged = map(np.array, zip(*(trial[:-1] for trial in line), strict=True))
    path = RegularizationPath(alphas=alphas, coefs=coefs, intercepts=intercepts, results=[])
    return Validation(path, losses, converged)


def _folds(model: Any, task: Task, given: Given) -> list[Fold]:
    comm, weights, classes = task.comm, task.rows.all_weights().numpy(force=True), model._strata(task.rows)
    sizes = np.bincount(classes[weights > 0], minlength=max(len(task.rows.targets), 2))
    if comm.rules is None:  # the only row of a class is never held out
        sizes = comm.total(sizes)
        count, rows = min(FOLDS, int(sizes[sizes > 1].sum())), sizes.sum()
    else:  # every site's part of a fold must reach its floor
        most = sizes[sizes > 1].sum() // comm.rules.min_level_rows
        *short, rows = comm.total([*(most < np.arange(1, FOLDS + 1)), sizes.sum()])
        count = short.count(0)
    if (count := given.get("cv", count)) < 2:
        return []
    folds = make_folds(count, None, None, weights, classes, given.get("random_state", 0), comm)
    return folds[:2] if rows >= _PLENTY and "cv" not in given else folds


def _centre(model: Any, dataset: Dataset, y: np.ndarray, task: Task) -> float:
    if isinstance(model, Classifier) or isinstance(task.loss, Cox):  # no time leaves a rank
        return 0.0
    weights = tally.weights_of(dataset)
    total, weight = task.comm.total([weights @ y, weights.sum()])
    return total / weight


def _grid(first: float, last: float) -> list[float]:
    """The round numbers from the one below `first` down to `last`."""
    powers = range(math.ceil(math.log10(first)), math.floor(math.log10(last)) - 1, -1)
    found = [float(f"{mantissa}e{power}") for power in powers for mantissa in reversed(_MANTISSAS)]
    return [alpha for alpha in found if last * 0.99 <= alpha <= first * 1.01]


def _column(sums: list[Sums], k: int) -> list[Sums]:
    return [{name: values[k] for name, values in fold.items()} for fold in sums]
