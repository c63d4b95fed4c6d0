"""Regularisation paths of any estimator."""

import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.errors import InputError, require_count
from torchadmm.estimators import inputs
from torchadmm.estimators.base import EstimatorConvergenceWarning, LinearEstimator, Task, stacked
from torchadmm.linalg.operators import to_host
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.problems.linear.path import follow, null_model
from torchadmm.result import Result

_SPAN = 1e-3  # the grid's last alpha, as a share of the largest useful one under a pure L1 penalty
_RIDGE_SPAN = 1e-5  # a ridge shrinks gradually, so its grid must reach further
_LEAST_L1_RATIO = 1e-3  # no alpha makes a ridge's coefficients zero, so its grid starts where this mixture's would


@dataclass(frozen=True, kw_only=True, eq=False)
class RegularizationPath:
    """Fits at falling `alphas`. For each, `coefs`, `intercepts` and `results` hold what a fit at that alpha stores."""

    alphas: np.ndarray
    coefs: np.ndarray = field(repr=False)
    intercepts: np.ndarray = field(repr=False)
    results: list[Result] = field(repr=False)


@documented
def fit_path(
    estimator: LinearEstimator, X: Any, y: Any, *, alphas: Any = 100, sample_weight: Any = None, offset: Any = None
) -> RegularizationPath:
    """Fit a copy of `estimator` at each alpha, from the largest down. It is collective if the estimator is."""
    if not isinstance(estimator, LinearEstimator):
        raise InputError(f"fit_path needs a torchadmm estimator, such as Lasso(); got {estimator!r}.")
    model = copy(estimator)
    with model._task(X, y, sample_weight, offset, partial(check_request, model, alphas, offset)) as task:
        path = whole_path(model, task, alphas)
    warn_of_failures([(f"alpha={alpha:.4g}", result) for alpha, result in zip(path.alphas, path.results, strict=True)])
    return path


def check_request(estimator: LinearEstimator, alphas: Any, offset: Any) -> dict[str, Any]:
    if estimator.checkpoint is not None:
        raise InputError("checkpoint holds one fit, so it cannot be used with a path or with cross-validation.")
    if offset is not None and not estimator._takes_offset:
        raise InputError(f"{type(estimator).__name__} takes no offset.")
    return {"alphas": _checked_alphas(alphas)}


def whole_path(estimator: LinearEstimator, task: Task, alphas: Any) -> RegularizationPath:
    """The path on all rows."""
    estimator = copy(estimator)
    datasets, grid = prepare(estimator, task, task.rows), _checked_alphas(alphas)
    grid, starts = _grid(estimator, task, datasets, grid) if isinstance(grid, int) else (grid, None)
    results, coefs, intercepts = [], [], []
    for result in trace(estimator, task, datasets, grid, starts):
        estimator._adopt(result)
        results.append(estimator.result_)
        coefs.append(estimator.coef_)
        intercepts.append(estimator.intercept_)
    return RegularizationPath(alphas=grid, coefs=np.array(coefs), intercepts=np.array(intercepts), results=results)


def prepare(estimator: LinearEstimator, task: Task, rows: Rows) -> list[Data]:
    return [estimator._prepare(part, task) for part in estimator._problems(rows)]


def trace(
    estimator: LinearEstimator, task: Task, datasets: list[Data], alphas: np.ndarray, starts: list[Tensor] | None = None
) -> list[Result]:
    paths = []
    for data, start in zip_longest(datasets, starts or []):
        family = partial(estimator._penalty, data, l1_ratio=estimator.l1_ratio)
        paths.append(list(follow(data, family, alphas.tolist(), task.options, task.comm, start)))
    return [stacked(results) for results in zip(*paths, strict=True)]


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


def _grid(estimator: LinearEstimator, task: Task, datasets: list[Data], count: int) -> tuple[np.ndarray, list[Tensor]]:
    """The alphas, and each problem's solution at the first."""
    ratio = max(estimator.l1_ratio, _LEAST_L1_RATIO)
    nulls = [null_model(d, partial(estimator._penalty, d, l1_ratio=ratio), task.options, task.comm) for d in datasets]
    first = max(alpha for _, alpha in nulls) or 1.0  # at zero, every alpha gives the same model
    last = first * ratio * (_SPAN if estimator.l1_ratio else _RIDGE_SPAN)
    return np.geomspace(first, last, count), [model for model, _ in nulls]
