"""Regularisation paths of any estimator."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.devices import HOST
from torchadmm.errors import InputError, require_count
from torchadmm.estimators import inputs
from torchadmm.estimators.base import EstimatorConvergenceWarning, LinearEstimator, Task, stacked
from torchadmm.estimators.least_squares import GramFits
from torchadmm.estimators.survival import Survival
from torchadmm.linalg.operators import as_tensor, to_host
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.problems.linear.path import MARGIN, follow, null_model
from torchadmm.result import Result, Status

_SPAN = 1e-3  # the grid's last alpha, as a share of the largest useful one under a pure L1 penalty
_RIDGE_SPAN = 1e-5  # a ridge shrinks gradually, so its grid must reach further
_LEAST_L1_RATIO = 1e-3  # no alpha makes a ridge's coefficients zero, so its grid starts where this mixture's would


@dataclass(frozen=True, kw_only=True, eq=False)
class RegularizationPath:
    """Fits at falling `alphas`. For each, `coefs`, `intercepts` and `results` hold what a fit at that alpha stores.

    `feature_names` is such a fit's `feature_names_in_`, or None.
    """

    alphas: np.ndarray
    coefs: np.ndarray = field(repr=False)
    intercepts: np.ndarray = field(repr=False)
    results: list[Result] = field(repr=False)
    feature_names: np.ndarray | None = field(default=None, repr=False)


@documented
def fit_path(
    estimator: LinearEstimator,
    X: Any,
    y: Any,
    *,
    alphas: Any = 100,
    sample_weight: Any = None,
    offset: Any = None,
    event: Any = None,
    strata: Any = None,
) -> RegularizationPath:
    """Fit a copy of `estimator` at each alpha, from the largest down. It is collective if the estimator is."""
    if not isinstance(estimator, LinearEstimator):
        raise InputError(f"fit_path needs a torchadmm estimator, such as Lasso(); got {estimator!r}.")
    model = copy(estimator)
    with path_task(model, X, y, alphas, sample_weight, offset, event, strata) as task:
        grid, fits = paths(model, task, alphas)
        path = as_path(model, grid, next(fits))
    warn_of_failures([(f"alpha={alpha:.4g}", result) for alpha, result in zip(path.alphas, path.results, strict=True)])
    return path


def check_request(estimator: LinearEstimator, alphas: Any, offset: Any) -> dict[str, Any]:
    if estimator.checkpoint is not None:
        raise InputError("checkpoint holds one fit, so it cannot be used with a path or with cross-validation.")
    if estimator.standard_errors:
        raise InputError("standard_errors needs one fit at alpha=0, and not a path or cross-validation of penalties.")
    if offset is not None and "offset" not in estimator._takes:
        raise InputError(f"{type(estimator).__name__} takes no offset.")
    return {"alphas": _checked_alphas(alphas)}


def path_task(
    estimator: LinearEstimator, X: Any, y: Any, alphas: Any, weights: Any, offset: Any, event: Any, strata: Any
) -> AbstractContextManager[Task]:
    """Collective. The context of a path's fits."""
    survival = "event" in estimator._takes

    def request() -> dict[str, Any]:
        if not (survival or (event is None and strata is None)):
            raise InputError(f"{type(estimator).__name__} takes no event or strata: those are for CoxRegressor.")
        return check_request(estimator, alphas, offset)

    return estimator._task(X, Survival(y, event, strata) if survival else y, weights, offset, request)


def paths(
    estimator: LinearEstimator, task: Task, alphas: Any, trainings: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, Iterator[list[Result]]]:
    """Collective. The grid, and the fits along it: on all rows, then on each set of training rows."""
    grid, rows, ratio = _checked_alphas(alphas), task.rows, max(estimator.l1_ratio, _LEAST_L1_RATIO)
    problems, dataset = range(len(estimator._problems(rows))), estimator._datasets(rows, task)
    starts: Sequence[Tensor | None] = [None] * len(problems)
    count = grid if isinstance(grid, int) else len(grid)
    gram = GramFits.of(estimator, task, count, trainings)
    if isinstance(grid, int):
        if gram and (first := gram.largest_alpha(ratio)) is not None:
            first *= math.exp(MARGIN)
        else:
            starts, firsts = zip(*(_null_model(estimator, task, dataset(k), ratio) for k in problems), strict=True)
            first = max(firsts)
        first = first or 1.0  # at zero, every alpha gives the same model
        grid = np.geomspace(first, first * ratio * (_SPAN if estimator.l1_ratio else _RIDGE_SPAN), count)
        grid = task.comm.first(as_tensor(grid, HOST)).numpy()  # machines round a power differently
    batch = gram.at(grid) if gram else []
    if any(result.status == Status.INTERRUPTED for result in batch):
        raise KeyboardInterrupt

    def fits(dataset: Callable[[int], Data], starts: Sequence[Tensor | None]) -> Iterator[list[Result]]:
        found = iter(batch)
        for training in (None, *trainings):
            if training is not None:
                dataset, starts = estimator._datasets(_only(training, rows), task), [None] * len(problems)
            lines = [
                _finish(estimator, task, partial(dataset, k), grid, list(islice(found, count)), starts[k])
                for k in problems
            ]
            yield [stacked(results) for results in zip(*lines, strict=True)]

    return grid, fits(dataset, starts)


def as_path(estimator: LinearEstimator, alphas: np.ndarray, fits: list[Result]) -> RegularizationPath:
    estimator, results, coefs, intercepts = copy(estimator), [], [], []
    for result in fits:
        estimator._adopt(result)
        results.append(estimator.result_)
        coefs.append(estimator.coef_)
        intercepts.append(estimator.intercept_)
    names = getattr(estimator, "feature_names_in_", None)
    return RegularizationPath(
        alphas=alphas, coefs=np.array(coefs), intercepts=np.array(intercepts), results=results, feature_names=names
    )


def warn_of_failures(fits: Sequence[tuple[str, Result]], stacklevel: int = 3) -> None:
    if failures := [(name, result) for name, result in fits if not result.converged]:
        name, result = failures[0]
        text = f"{len(failures)} of {len(fits)} fits did not converge. The first is at {name}. {result.message}"
        warnings.warn(text, EstimatorConvergenceWarning, stacklevel=stacklevel)


def _checked_alphas(alphas: Any) -> int | np.ndarray:
    if isinstance(alphas, Integral):
        require_count("alphas", alphas)
        return int(alphas)
    if np.ndim(to_host(alphas)) != 1 or len(alphas) == 0:
        raise InputError(f"alphas must be a list of numbers, or how many to choose; got {alphas!r}.")
    return np.sort(inputs.numbers("alphas", alphas, len(alphas), negative=False))[::-1].copy()


def _null_model(estimator: LinearEstimator, task: Task, data: Data, l1_ratio: float) -> tuple[Tensor, float]:
    options = task.options.restarted()
    return null_model(data, partial(estimator._penalty, data, l1_ratio=l1_ratio), options, task.comm)


def _finish(
    estimator: LinearEstimator,
    task: Task,
    dataset: Callable[[], Data],
    alphas: np.ndarray,
    found: list[Result],
    start: Tensor | None,
) -> list[Result]:
    """One problem's path. The general solver follows all of it, or the points at which a batch has stalled."""
    left = [k for k in range(len(alphas)) if not found or found[k].status == Status.STALLED]
    if not left:
        return found
    options = task.options.restarted()
    data, start = dataset(), found[left[0]].x if found else start
    family = partial(estimator._penalty, data, l1_ratio=estimator.l1_ratio)
    rest = dict(zip(left, follow(data, family, alphas[left].tolist(), options, task.comm, start), strict=True))
    return [rest.get(k) or found[k] for k in range(len(alphas))]


def _only(indices: np.ndarray, rows: Rows) -> Rows:
    """Other rows get a weight of zero, which selects these without a copy of the matrix."""
    times = as_tensor(np.bincount(indices, minlength=rows.matrix.shape[0]), rows.targets.device)
    return replace(rows, weights=times if rows.weights is None else rows.weights * times)
