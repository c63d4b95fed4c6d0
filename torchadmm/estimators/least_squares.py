"""What least-squares estimators add: fits from Gram matrices, and many targets."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import ClassVar

import numpy as np
from sklearn.utils import Tags
from torch import Tensor

from torchadmm.devices import HOST
from torchadmm.driver.loop import Run
from torchadmm.errors import InputError
from torchadmm.estimators import inputs
from torchadmm.estimators.base import LinearEstimator, Task, stacked
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.kernels import dot
from torchadmm.linalg.operators import as_tensor
from torchadmm.linalg.threads import pool_size
from torchadmm.problems.least_squares.cost import kernel_seconds, worthwhile
from torchadmm.problems.least_squares.kernel import MOST_ROWS, ROWS_PER_TARGET, Kernel
from torchadmm.problems.least_squares.moments import Moments, pooled_moments
from torchadmm.problems.least_squares.problem import Batch, largest_alpha
from torchadmm.problems.least_squares.quadratics import Net
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.result import Result, Status

_GRACE = 0.5  # seconds past a time limit


@dataclass(frozen=True)
class GramFits:
    """An estimator's fits from the moments of all rows and of each fold. Its methods are collective."""

    estimator: LinearEstimator
    task: Task
    moments: Moments

    @classmethod
    def of(
        cls, estimator: LinearEstimator, task: Task, alphas: int, trainings: Sequence[np.ndarray] = ()
    ) -> "GramFits | None":
        """None leaves every fit to the general solver, as does a lone fit on several workers."""
        rows, comm, sets = task.rows, task.comm, 1 + len(trainings)
        if not isinstance(estimator, GramEstimator) or task.options.required_method or estimator.checkpoint:
            return None
        if len(rows.targets) * alphas * sets == 1 and comm.size * estimator.shards > 1:
            return None
        # Without a batch, each point of a path would have a time limit of its own, and the path would end no sooner.
        haste = 1 / _core_seconds(task) if alphas * sets == 1 else 0.0
        own = as_tensor(np.array([rows.matrix.shape[0], rows.matrix.entries, haste]), HOST)
        count, entries, haste = comm.sum(own)[0].tolist()
        sizes = int(count), int(entries), rows.matrix.shape[1], len(rows.targets), alphas, sets
        if not worthwhile(*sizes, estimator._ridge, comm.size**2 / haste if haste else math.inf):
            return None
        moments = pooled_moments(rows, trainings, estimator.fit_intercept, comm)
        return None if moments is None else cls(estimator, task, moments)

    def largest_alpha(self, l1_ratio: float) -> float | None:
        """None if some features are unpenalised, as it then takes a fit to tell."""
        net = self._net(l1_ratio)
        return float(largest_alpha(self.moments, net)) if net.l1.all() else None

    def at(self, alphas: np.ndarray, start: Tensor | None = None) -> list[Result]:
        """A fit for each set of rows, each target and each alpha, in that order."""
        net, options, comm = self._net(self.estimator.l1_ratio), self.task.options, self.task.comm
        batch = Batch(self.moments, net, as_tensor(alphas, comm.device), options.tol, comm)
        start = None if start is None else start.to(comm.device)
        return batch.outcomes(Run(batch.init(start), comm).iterate(batch, options.settings))

    def _net(self, l1_ratio: float) -> Net:
        limits = self.estimator._factors_and_bounds()
        factors, bounds = (None if a is None else as_tensor(a, self.task.comm.device) for a in limits)
        return Net.of(self.moments, float(l1_ratio), factors, bounds, self.estimator.standardize)


class GramEstimator(LinearEstimator):
    """The squared loss under an elastic net. The general solver takes what Gram matrices do not suit or certify."""

    @property
    def _ridge(self) -> bool:
        return self.l1_ratio == 0 and self.bounds is None and not self.positive

    def _solve(self, task: Task, alpha: float) -> Result:
        count = len(task.rows.targets)
        if count > 1 and self.checkpoint is not None:
            raise InputError(f"checkpoint holds one problem, and y has {count} targets: fit them one at a time.")
        dataset = self._datasets(task.rows, task)
        found = self._from_kernel(task, dataset, alpha)
        gram = None if found else GramFits.of(self, task, 1)
        if gram is None and count == 1:
            return super()._solve(task, alpha)
        results: list[Result] = []
        start = self._warm_start(task)
        for k, result in zip_longest(range(count), gram.at(np.array([alpha], float), start) if gram else found):
            late = result is None and start is None and k > 0 and results[-1].status == Status.TIME_LIMIT
            if late and self.bounds is None:
                result = _unfitted(dataset(k), results[-1], task)
            if result is None or result.status == Status.STALLED:
                own = task.under(task.options.before(count - k - 1, count))
                problem = self._next_problem(dataset(k), alpha, own, results)
                state = problem.init(result.x if result else None if start is None else start[k : k + 1])
                run = Run(state, task.comm, list(result.history) if result else [])
                result = problem.outcome(run.iterate(problem, own.options.settings))
            results.append(result)
        return stacked(results)

    def _from_kernel(self, task: Task, dataset: Callable[[int], Data], alpha: float) -> list[Result]:
        """A fit for each target, if this is a ridge on wide dense rows in one process."""
        rows, options, comm = task.rows, task.options, task.comm
        (count, width), targets = rows.matrix.shape, len(rows.targets)
        suits = self._ridge and targets > 1 and count < min(width, MOST_ROWS, ROWS_PER_TARGET * targets)
        suits = suits and kernel_seconds(count, width) <= _core_seconds(task)
        if not (suits and isinstance(rows.matrix, DenseMatrix)) or comm.size > 1 or options.required_method:
            return []
        data, factors = dataset(0), self._factors_and_bounds()[0]
        l2 = as_tensor(np.full(width, alpha, float) * (1.0 if factors is None else factors), data.mean.device)
        if not l2.all():
            return []
        kernel = Kernel(rows, rows.matrix.values, data, l2 * data.deviation ** (2 * self.standardize), options.tol)
        return kernel.outcomes(Run(kernel.init(), comm).iterate(kernel, options.settings))


class ManyTargets(GramEstimator):
    """Each column of y is a problem of its own."""

    _takes_columns: ClassVar[bool] = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _problems(self, rows: Rows) -> list[Rows]:
        return [replace(rows, targets=column) for column in rows.targets.split(1)]

    def _datasets(self, rows: Rows, task: Task) -> Callable[[int], Data]:
        """The columns of X are standardised once, and a target is widened to float64 only for its own fit."""
        if len(rows.targets) == 1:
            return super()._datasets(rows, task)
        shared: list[Data] = []

        def dataset(k: int) -> Data:
            own = replace(rows, targets=rows.targets[k : k + 1].double().contiguous())
            if not shared:
                task.comm.agree(lambda: inputs.require_finite("y", rows.targets.T))
                shared.append(self._prepare(own, task))
            y = self._prepare(replace(own, matrix=DenseMatrix(own.targets.T)), task)
            shards = [replace(a, targets=b.targets) for a, b in zip(shared[0].shards, y.shards, strict=True)]
            return replace(shared[0], shards=shards, shift=y.shift, unit=y.unit, null_intercept=y.null_intercept)

        return dataset


def _core_seconds(task: Task) -> float:
    """The work that this rank can still do within the time limit."""
    return (max(task.options.settings.deadline - time.monotonic(), 0.0) + _GRACE) * pool_size()


def _unfitted(data: Data, last: Result, task: Task) -> Result | None:
    """Collective. The intercept alone, which takes no pass over X, if a rank's time is up."""
    square = sum(dot(shard.targets[0].square(), shard.weights) for shard in data.shards)
    late = time.monotonic() >= task.options.settings.deadline + _GRACE
    square, late_ranks = task.comm.sum(data.mean.new_tensor([square, late]))[0].tolist()
    model, gap = data.to_user(data.mean.new_zeros(data.shape[1])), None if last.gap is None else math.inf
    return replace(last, x=model, objective=square / 2 * data.objective_unit, gap=gap) if late_ranks else None
