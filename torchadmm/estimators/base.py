"""What all estimators share: their options, and the collective fit."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import torch
from sklearn import exceptions
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from torchadmm import errors
from torchadmm.descriptions import documented
from torchadmm.devices import HOST, moved
from torchadmm.driver.agreement import Call
from torchadmm.driver.checkpoint import kept_plan, run_resumably
from torchadmm.driver.loop import warn_unless_converged
from torchadmm.driver.settings import Settings
from torchadmm.errors import InputError, require_count, require_range, told_as
from torchadmm.estimators import columns, frames, inference, inputs
from torchadmm.estimators.copies import SharesGroup
from torchadmm.estimators.summary import Inference, Summary
from torchadmm.forcing import Forcing, as_forcing
from torchadmm.io.model_file import attach_schema, has_text_labels, schema_of
from torchadmm.io.schema import Schema
from torchadmm.linalg.operators import as_matrix, as_tensor, to_host
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.separable import Separable
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.problems.linear.fit import elastic_net, fitting
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.problem import LinearProblem, linear_problem
from torchadmm.problems.planning.plan import Plan
from torchadmm.problems.planning.planner import Planner
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.tuning import Pacing, Tuning
from torchadmm.terms.losses import Loss
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator
from torchadmm.transport.disclosure import Disclosure, may_be_a_row, require_everyone
from torchadmm.transport.rendezvous import Distributed, connect

# Options that may differ between ranks.
_LOCAL_OPTIONS = ("device", "callback", "checkpoint", "timeout", "deadline", "time_limit", "cv", "random_state")
# Options that a resumed run may change: they say when to stop, or where the work is done.
_ADJUSTABLE = ("tol", "max_iter", "checkpoint_every", "shards", "distributed", "warm_start", "plan", "standard_errors")
_BLOCK = 1 << 18  # entries, which stay in the cache

Encoded = tuple[Loss, np.ndarray, np.ndarray | None]  # the loss, its outputs × rows targets, and the rows' weights
Request = Callable[[], dict[str, Any]]  # checks a call's further arguments, and returns those that ranks must share


class Task(NamedTuple):
    """A rank's checked input."""

    rows: Rows
    loss: Loss
    call: Call[Options]
    comm: Communicator
    planner: Planner
    references: Sequence[int] = ()  # the features of a frame that were zeroed, for standard errors
    notes: Sequence[str] = ()  # the warnings on how a frame was read

    @property
    def options(self) -> Options:
        return self.call.checked

    def restarted(self) -> "Task":
        """For one more fit, with a time limit of its own."""
        return self.under(self.options.restarted())

    def under(self, options: Options) -> "Task":
        return self._replace(call=replace(self.call, checked=options, settings=options.settings))


class EstimatorConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Either library's filter catches it."""


@dataclass(kw_only=True, eq=False, repr=False)
class LinearEstimator(SharesGroup):
    """Minimises the weighted mean loss plus a penalty. A subclass chooses the loss, and how y is coded for it."""

    fit_intercept: bool = True
    standardize: bool = False
    penalty_factors: Any = None
    positive: bool = False
    bounds: Any = None
    warm_start: bool = False
    standard_errors: bool | str = False
    tol: float = 1e-6
    max_iter: int = 2000
    method: str = "auto"
    metric: str = "auto"
    x_solver: str = "auto"
    forcing: str | Forcing = "auto"
    rho: float | None = None
    relaxation: float | None = None
    plan: dict[str, float] | None = None
    shards: int = 1
    device: str | torch.device | None = None
    distributed: Distributed = False
    private: bool = False
    participation: float = 1.0
    deadline: float | None = None
    time_limit: float | None = None
    timeout: float = DEFAULT_TIMEOUT
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: int = 10
    callback: Callable[[Iteration], None] | None = None

    _takes: ClassVar[tuple[str, ...]] = ()  # what `fit` takes for each row, besides y and a weight
    _takes_columns: ClassVar[bool] = False  # y may hold several targets

    if TYPE_CHECKING:
        coef_se_: np.ndarray = field(init=False)
        intercept_se_: Any = field(init=False)
        inference_: Inference = field(init=False)
        schema_: Schema = field(init=False)

        @property
        def alpha(self) -> float: ...

        @property
        def l1_ratio(self) -> float: ...

    @documented
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model. With `distributed=True` every rank calls this with its own rows, and gets the same model."""
        return self._fit(X, y, sample_weight)

    def summary(self) -> Summary:
        """Estimates, standard errors, z, p and 95% intervals by column name, after a fit with `standard_errors`."""
        check_is_fitted(self)
        return inference.summarise(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    # What a subclass supplies.

    def _targets(self, y: Any, count: int) -> np.ndarray:
        """y as an array of so many rows."""
        return inputs.targets(self, y, count, columns=self._takes_columns)

    def _check_targets(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """This rank's y, checked, and what the other ranks need to know of it, as JSON."""
        return y if y.ndim == 2 else inputs.numbers("y", y, len(y)), None  # many are checked as they are read

    def _disclose(self, y: np.ndarray, weights: np.ndarray | None, summary: Any, rules: Disclosure) -> Any:
        """What of that summary may leave this site. Refuses rows that its rules keep out of a fit."""
        self._require_rows(weights, len(y), math.prod(y.shape[1:]), rules)
        return summary

    def _pool(self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any], comm: Communicator) -> list[Any]:
        """Collective. What `_encode` needs of all ranks' y, given their summaries."""
        return summaries

    def _encode(self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any]) -> Encoded:
        """This rank's y as the loss takes it, given what every rank said of its own."""
        raise NotImplementedError

    def _check_options(self) -> None:
        require_range("alpha", getattr(self, "alpha", 0))  # cross-validation chooses its own
        require_range("l1_ratio", self.l1_ratio)

    def _penalty(self, data: Data, alpha: float, l1_ratio: float) -> Regulariser:
        return self._elastic_net(data, alpha, l1_ratio, *self._factors_and_bounds())

    def _problems(self, rows: Rows) -> list[Rows]:
        """The independent problems whose solutions, stacked, make the model."""
        return [rows]

    def _datasets(self, rows: Rows, task: Task) -> Callable[[int], Data]:
        """Gives the data of the problem with that number, prepared on demand. Calling it is collective."""
        problems = self._problems(rows)
        return cache(lambda k: self._prepare(problems[k], task))

    def _strata(self, rows: Rows) -> np.ndarray:
        """For each row, a number from 0 of which every fold should get its share."""
        return np.zeros(rows.matrix.shape[0], dtype=int)

    def _solve(self, task: Task, alpha: float) -> Result:
        if len(problems := self._problems(task.rows)) > 1 and self.checkpoint is not None:
            raise InputError("checkpoint holds one problem, and one-vs-rest solves one for each class.")
        results: list[Result] = []
        start = self._warm_start(task)
        for k, rows in enumerate(problems):
            own = task.under(task.options.before(len(problems) - k - 1, len(problems)))
            problem = self._next_problem(self._prepare(rows, task), alpha, own, results)
            problem.start = None if start is None else start.chunk(len(problems))[k]
            results.append(problem.outcome(run_resumably(problem, own.call, task.comm, problem.data.mean.device)))
        return stacked(results)

    def _next_problem(self, data: Data, alpha: float, task: Task, done: list[Result]) -> LinearProblem[Any]:
        problem = linear_problem(data, self._penalty(data, alpha, self.l1_ratio), task.options, task.comm)
        problem.clock.wary = bool(done) and done[-1].status == Status.TIME_LIMIT
        return problem

    def _store(self, model: np.ndarray) -> None:
        """Shape the outputs × (features + 1) solution as scikit-learn's regressors do."""
        self.coef_: np.ndarray = (model[0, :-1] if len(model) == 1 else model[:, :-1]).copy()
        self.intercept_: Any = float(model[0, -1]) if len(model) == 1 else model[:, -1].copy()
        self.n_iter_: Any = self.result_.n_iter

    # The fit.

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Any:
        with self._task(X, y, sample_weight, offset) as task:
            if self.standard_errors:
                inference.fit_with_errors(self, task)
            else:
                self._adopt(self._solve(task, self.alpha))
        warn_unless_converged(self.result_, EstimatorConvergenceWarning, stacklevel=4)
        inference.warn_of_missing_errors(self, stacklevel=4)
        return self

    @contextmanager
    def _task(self, X: Any, y: Any, sample_weight: Any, offset: Any, request: Request = dict) -> Iterator[Task]:
        """Collective. The context of a fit. A failure inside it leaves the previous model whole."""
        before = dict(self.__dict__)
        try:
            device = X.device if self.device is None and isinstance(X, torch.Tensor) else self.device
            comm = connect(distributed=self.distributed, device=device, timeout=self.timeout)
            with comm.held(), fitting(comm.device):
                yield (task := self._agree(X, y, sample_weight, offset, request, comm))
        except BaseException:
            self.__dict__ = before
            raise
        frames.warn(task.notes)  # only now, as a filter may turn one rank's warning into an error

    def _prepare(self, rows: Rows, task: Task) -> Data:
        return Data.prepare(
            rows, task.loss, fit_intercept=self.fit_intercept, shards=self.shards, planner=task.planner, comm=task.comm
        )

    def _elastic_net(self, data: Data, alpha: float, l1_ratio: float, *limits: np.ndarray | None) -> Separable:
        factors, bounds = (None if a is None else as_tensor(a, data.mean.device) for a in limits)
        return elastic_net(data, alpha, l1_ratio, factors=factors, bounds=bounds, standardize=self.standardize)

    def _adopt(self, result: Result) -> None:
        """Store the result with an ordinary CPU tensor, within the bounds: undoing the scaling may round past one."""
        model = result.x.cpu().numpy().copy()
        if (bounds := self._factors_and_bounds()[1]) is not None:
            model[:, :-1] = model[:, :-1].clip(*bounds)
        with torch.inference_mode(False):
            self.result_: Result = replace(result, x=torch.from_numpy(model))
        self._store(model)
        for name in inference.ATTRIBUTES:  # of an earlier fit
            self.__dict__.pop(name, None)

    def _agree(self, X: Any, y: Any, weights: Any, offset: Any, request: Request, comm: Communicator) -> Task:
        """Check this rank's input, and learn the others' verdicts, options and labels: in one round, unless frames
        have to be encoded or put in one order.
        """
        given_rows, previous = (y, weights, offset), copy(self)
        references: list[int] = []

        def check(features: Any, schema: Schema | None) -> Call[Options]:
            nonlocal X, y, weights, offset
            y, weights, offset = given_rows
            options = self._options()
            with told_as("X cannot be used"):
                if schema is not None and self.standard_errors:
                    references.extend(columns.references(schema, self.fit_intercept or "event" in self._takes))
                    columns.zero(features, references)
                X = inputs.features(self, features, fitting=True, may_be_empty=bool(self.distributed))
                X = as_matrix(X, comm.device)
            self._describe_features(features, schema, previous)
            self._check_options()
            count = X.shape[0]
            with told_as("its weights or offsets cannot be used"):
                weights = None if weights is None else inputs.numbers("sample_weight", weights, count, negative=False)
                offset = None if offset is None else inputs.numbers("offset", offset, count)
            with told_as("y cannot be used"):
                y, summary = self._check_targets(self._targets(y, count), weights)
            self._factors_and_bounds()
            if comm.rules is not None:
                require_everyone(self.participation)
                summary = self._disclose(y, weights, summary, comm.rules)
            asked, summary = request(), [summary, self.time_limit is not None, self._kept_plan(comm)]
            if comm.size == 1 and self.checkpoint is None:  # there is nothing to compare the options with
                return Call(options, options.settings, {}, own=summary)
            # Each rank may have its own deadline, as long as all end up with the same method and metric.
            implied = {"the method": options.required_method, "the metric": options.required_metric}
            lasting, adjustable = self._identity(comm), {**asked, "a named forcing": options.named_forcing}
            adjustable = {name: _text(value) for name, value in adjustable.items()}
            adjustable |= {name: lasting.pop(name) for name in _ADJUSTABLE} | implied
            adjustable["the number of targets"] = math.prod(y.shape[1:])
            return Call(options, options.settings, lasting, adjustable, summary)

        call, answers, schema, notes = frames.agree_on(X, weights, check, comm)
        summaries, limits, kept = map(list, zip(*answers, strict=True))
        call = replace(call, checked=replace(call.checked, timed=any(limits)))
        loss, targets, weights = self._encode(y, weights, self._pool(y, weights, summaries, comm))
        if schema is not None:
            self.schema_ = replace(schema, text_target=has_text_labels(self))
        weights, offset = (None if a is None else as_tensor(a, comm.device) for a in (weights, offset))
        given = next((Plan.parse(rates) for rates in (self.plan, *kept) if rates is not None), None)
        planner = Planner(given, timed=any(limits))
        rows = Rows(X, as_tensor(targets, comm.device, None), weights, offset)
        return Task(rows, loss, call, comm, planner, references, notes)

    def _describe_features(self, X: Any, schema: Schema | None, previous: "LinearEstimator") -> None:
        """Keep the schema of an encoded frame, or else an earlier one if it describes these features too."""
        if schema is not None:
            attach_schema(self, schema)
            if self.warm_start and hasattr(previous, "coef_") and (start := columns.carried(previous, schema)).any():
                self.coef_ = start
        elif hasattr(self, "schema_") and (schema_of(self) is not self.schema_ or not frames.is_numeric(X)):
            del self.schema_

    def _require_rows(self, weights: np.ndarray | None, count: int, outputs: int, rules: Disclosure) -> None:
        rows = count if weights is None else int(np.count_nonzero(weights))
        rules.require_rows(rows, outputs * (self.n_features_in_ + bool(self.fit_intercept)))

    def _kept_plan(self, comm: Communicator) -> Any:
        if self.checkpoint is None or self.plan is not None:
            return None
        return kept_plan(os.fspath(self.checkpoint), comm)

    def _options(self) -> Options:
        require_count("shards", self.shards)
        if self.plan is not None:
            Plan.parse(self.plan)
        for name in ("fit_intercept", "standardize", "positive", "warm_start", "private"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False; got {value!r}.")
        return Options(
            tol=self.tol,
            method=self.method,
            metric=self.metric,
            x_solver=self.x_solver,
            named_forcing=self.forcing != "auto",
            private=self.private,
            exact=inference.wanted(self.standard_errors),
            pacing=Pacing(forcing=as_forcing(self.forcing), participation=self.participation, deadline=self.deadline),
            tuning=Tuning(rho=self.rho, relaxation=self.relaxation),
            settings=Settings(self.max_iter, self.time_limit, self.checkpoint, self.checkpoint_every, self.callback),
        )

    def _identity(self, comm: Communicator) -> dict[str, Any]:
        """What must be the same on every rank, as text."""
        given = self.get_params() | {"distributed": None}  # each rank has its own object for the group
        options = {name: _text(value) for name, value in given.items() if name not in _LOCAL_OPTIONS}
        identity = {"the estimator": type(self).__name__, "the number of features": self.n_features_in_, **options}
        names = getattr(self, "feature_names_in_", None)
        text = None if names is None else _text(names.tolist())
        if names is not None and comm.rules is not None and may_be_a_row(names):
            text = f"names that may be a row of data ({frames.digest(repr(names.tolist()))})"
        identity["the column names or their order"] = text
        identity["distributed"] = bool(self.distributed)
        if self.forcing == "auto":  # as checkpoints of format 1 spell the default
            identity["forcing"] = _text("residual")
        return identity

    def _factors_and_bounds(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        count, factors = self.n_features_in_, self.penalty_factors
        if isinstance(factors, dict):
            factors = columns.by_name("penalty_factors", factors, 1.0, schema_of(self))
        factors = columns.spread(factors, self)
        factors = None if factors is None else inputs.numbers("penalty_factors", factors, count, negative=False)
        if self.bounds is None and not self.positive:
            return factors, None
        sides = (None, None) if self.bounds is None else self.bounds
        if isinstance(sides, dict):
            sides = columns.bounds_by_name("bounds", sides, schema_of(self))
        if not hasattr(sides, "__len__") or len(sides) != 2:
            raise InputError(f"bounds must be a pair (lower, upper); got {self.bounds!r}.")
        lower, upper = (
            inputs.numbers("bounds", end if side is None else columns.spread(side, self), count, infinite=True)
            for side, end in zip(sides, (-math.inf, math.inf), strict=True)
        )
        lower = np.maximum(lower, 0.0) if self.positive else lower
        if (empty := (lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
            j = empty.argmax()
            raise InputError(f"the bounds of feature {j} allow no value: lower {lower[j]:g}, upper {upper[j]:g}.")
        return factors, np.stack([lower, upper])

    def _warm_start(self, task: Task) -> torch.Tensor | None:
        """Rank 0's previous model, if that has the right shape."""
        if not self.warm_start:
            return None
        shape = len(task.rows.targets), self.n_features_in_ + 1
        model = np.zeros(shape)
        if hasattr(self, "coef_"):
            previous = np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)])
            model = previous if previous.shape == shape else model
        start = task.comm.first(as_tensor(model, HOST))
        return start if start.any() else None

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = frames.features(self, X)
        if isinstance(X, torch.Tensor):
            return inputs.products(self, X, self.coef_) + self.intercept_
        if X.dtype == np.float64:
            return X @ self.coef_.T + self.intercept_
        count = max(1, _BLOCK * X.shape[0] // max(1, X.size))  # rows of float32 to widen at once
        blocks = [X[first : first + count] @ self.coef_.T for first in range(0, max(1, X.shape[0]), count)]
        return np.concatenate(blocks) + self.intercept_


def stacked(results: Sequence[Result]) -> Result:
    """Independent problems as one, whose objective is their sum. The largest relative gap bounds that of the sum."""
    if len(results) == 1:
        return results[0]
    gaps = [result.gap for result in results if result.gap is not None]
    history = {id(row): row for result in results for row in result.history}  # fits of one batch share their rows
    return replace(
        max(reversed(results), key=lambda result: result.rounds),  # the one that ended last
        x=torch.cat(moved([result.x for result in results], results[0].x.device)),
        status=min(results, key=lambda result: result.converged).status,
        objective=sum(result.objective for result in results),
        gap=max(gaps) if len(gaps) == len(results) else None,
        n_iter=max(result.n_iter for result in results),
        history=list(history.values()),
    )


def _text(value: Any) -> str:
    """An option as short text, the same for equal values."""
    value = to_host(value)
    if isinstance(value, np.ndarray | np.generic) or hasattr(value, "to_numpy"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        value = sorted(map(_text, value.items()))
    if isinstance(value, int) and not isinstance(value, bool):
        value = float(value)
    text = f"[{', '.join(map(_text, value))}]" if isinstance(value, list | tuple) else repr(value).removesuffix(".0")
    return text if len(text) <= 60 else f"{text[:40]}… ({frames.digest(text)})"
