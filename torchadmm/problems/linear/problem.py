"""A linear model as a problem for the loop: iterate on a working set, survey all features, grow the set or stop."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear import working_set
from torchadmm.problems.linear.certificate import Survey, survey
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.local import LocalStrategy
from torchadmm.problems.linear.multipliers import Multipliers
from torchadmm.problems.linear.newton import HingedStrategy, NewtonStrategy
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import Forecast, Strategy
from torchadmm.result import Result, Status
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.parts import Report
from torchadmm.solvers.admm.state import Control, State, Worker
from torchadmm.terms.losses.hinged import Hinged
from torchadmm.transport.communicator import Communicator

_MOST_UNPENALISED = 2000  # certifying needs their Gram matrix
_LONGEST_STAGE = 40
# The reductions of the error that call for a survey: while violators were left out of the working set; just after it
# took them all; once a survey found it right; and between updates of a hinged loss's multipliers.
_CROWDED, _ROOMY, _SETTLED, _SPLIT = 0.2, 0.03, 0.001, 0.03
_ROUNDING = 1e-14  # of the objective; the gap allows for it
_FLOOR = 1e-9  # an optimum below this fraction of the first objective counts as this large


@dataclass
class LinearState:
    coordinates: Tensor  # the working set
    best: Tensor  # the best point surveyed, over all coordinates
    gradient: Tensor  # of the loss, there
    multipliers: Multipliers | None
    objective: float = math.inf
    bound: float = 0.0  # no loss is negative
    floor: float = 0.0
    slope_size: float = 0.0  # at the start
    error: float = math.inf  # where there is no gap: the largest violation of optimality at the best point
    wanted: float = 0.0  # the reduction of the error that calls for the next survey
    surveyed: int = 0  # the iteration of the last one
    stage: Any = None  # the strategy's own

    @property
    def gap(self) -> float:
        excess = max(self.objective - self.bound, 0.0) + _ROUNDING * self.objective
        return excess / max(self.bound, self.floor, 1e-300)


class LinearProblem:
    """`start`, `retarget` and `review` are collective."""

    def __init__(self, data: Data, penalty: Regulariser, options: Options, comm: Communicator) -> None:
        self.data, self.options, self.comm = data, options, comm
        newton = HingedStrategy if isinstance(data.loss, Hinged) else NewtonStrategy
        self.strategy: Strategy = (newton if options.chosen_metric == "hessian" else LocalStrategy)(data, options, comm)
        self.usable = data.spread(data.deviation, float(data.fit_intercept)) > 0
        self.losses: list[ShardLoss] = []
        self._penalise(penalty)

    def start(self, model: Tensor | None = None) -> State:
        """`model` is a warm start, as the user's [coefficients, intercept] for each output."""
        z = torch.nn.functional.pad(self.data.null_intercept[:, None], (len(self.data.mean), 0)).reshape(-1)
        z = self.penalty.prox(z if model is None else self.data.to_solver(model) * self.usable, 0.0)
        support = z != 0
        support[-1] = True  # so that it is never empty
        coordinates = self.penalty.complete(support).nonzero()[:, 0]
        x, linear = z[coordinates], LinearState(coordinates, z, z, Multipliers.start(self.data))
        state = State(x, [Worker(x, LocalState(x)) for _ in self.data.shards], problem=linear)
        self._restrict(linear)
        found = self._survey(state, certify=False)
        linear.slope_size, linear.floor = found.slope_size, _FLOOR * min(found.objective, 1.0)
        self._begin_stage(state, found.z, found.gradient, grow=True)
        return state

    def retarget(self, state: State, penalty: Regulariser, guess: Tensor | None = None) -> None:
        """Go on from a finished run to another penalty, keeping its working set, curvature and multipliers.

        `guess` is a point over all coordinates to try first. It is zero outside the working set.
        """
        linear: LinearState = state.problem
        z, gradient = linear.best, linear.gradient
        linear.objective += float(penalty.value(z) - self.penalty.value(z))
        linear.bound, linear.error, linear.surveyed = 0.0, math.inf, 0
        state.iteration, state.history, state.control = 0, [], Control(budget=state.control.budget)
        self._penalise(penalty)
        outside = (penalty.violation(z, gradient) * self.usable).index_fill_(0, linear.coordinates, 0.0)
        lost = int(z.count_nonzero()) > int(z[linear.coordinates].count_nonzero())
        self._begin_stage(state, z, gradient, grow=lost or bool(outside.any()), changed=True)
        if guess is not None:
            self.strategy.try_first(state, guess[linear.coordinates], linear.objective, self.restricted)

    def assemble(self, state: State) -> None:
        self._restrict(state.problem)
        self.splitting = self.strategy.splitting(state, self.losses, self.restricted)

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        linear: LinearState = state.problem
        forecast = self.strategy.forecast(state, report, self.restricted)
        if not (last or self._survey_due(state, forecast)):
            return None
        iterations = state.iteration - linear.surveyed
        found = self._survey(state, self.certify)
        state.history[-1].objective = linear.objective * self.data.objective_unit
        state.history[-1].gap = linear.gap if self.certify else None
        if self._distance(linear) <= 1 and (last or forecast.finished or forecast.stalled):
            return Status.CONVERGED
        if last or not (forecast.stalled or found.smoothed <= forecast.ceiling):
            return None
        violation = self.penalty.violation(found.z, found.gradient).mul_(self.usable)
        grow = violation.index_fill(0, linear.coordinates, 0.0).norm() > self.strategy.eagerness * violation.norm()
        if linear.multipliers is not None:
            linear.multipliers.update(self.losses, self.strategy.sources(state), iterations)
        elif forecast.stalled and not grow:
            return Status.STALLED
        self._begin_stage(state, found.z, found.gradient, bool(grow), changed=linear.multipliers is not None)
        return None

    def outcome(self, state: State, status: Status, resumed_from: int | None = None) -> Result:
        """Its `x` holds the user's [coefficients, intercept] for each output, the same bits on every rank."""
        return Result(
            x=self.comm.first(self.data.to_user(state.problem.best)),
            status=status,
            objective=state.problem.objective * self.data.objective_unit,
            gap=state.problem.gap if self.certify else None,
            n_iter=state.iteration,
            rounds=self.comm.rounds,
            bytes_sent=self.comm.bytes_sent,
            metric=self.options.chosen_metric,
            x_solver=self.options.chosen_solver,
            resumed_from=resumed_from,
            history=state.history,
        )

    def _penalise(self, penalty: Regulariser) -> None:
        self.penalty = penalty
        unpenalised = penalty.unpenalised & self.usable
        features = int(unpenalised.view(self.data.shape)[:, :-1].sum())
        self.certify = features == 0 or (bool((self.usable & ~unpenalised).any()) and features <= _MOST_UNPENALISED)
        if self.options.private and self.certify and features:
            raise InputError("private=True cannot certify unpenalised features, as that shares their Gram matrix.")

    def _survey_due(self, state: State, forecast: Forecast) -> bool:
        linear: LinearState = state.problem
        may_pass = self.certify and forecast.finished and forecast.gap <= self.options.tol
        overdue = state.iteration - linear.surveyed >= _LONGEST_STAGE and forecast.reduction < math.inf
        return may_pass or overdue or forecast.stalled or forecast.reduction <= linear.wanted

    def _distance(self, linear: LinearState) -> float:
        """How many times too large the stopping measure still is."""
        error = linear.gap if self.certify else linear.error / (linear.slope_size or 1.0)
        return error / max(self.options.tol, 1e-300)

    def _survey(self, state: State, certify: bool) -> Survey:
        linear: LinearState = state.problem
        sources, private = self.strategy.sources(state), self.options.private
        found = survey(
            self.data, self.losses, self.penalty, state.z, sources, self.comm, certify=certify, private=private
        )
        state.z = found.z[linear.coordinates]
        linear.surveyed, linear.bound = state.iteration, max(linear.bound, found.bound)
        if found.objective <= linear.objective * (1 + _ROUNDING):
            linear.best, linear.gradient, linear.objective = found.z, found.gradient, found.objective
            if not self.certify:
                violation = self.penalty.violation(found.z, found.gradient) * self.usable
                linear.error = max(float(violation.abs().max()), abs(found.objective - found.smoothed))
        return found

    def _begin_stage(self, state: State, z: Tensor, gradient: Tensor, grow: bool, changed: bool = False) -> None:
        """Go on from a surveyed point. `grow` chooses the working set anew; `changed` says that the objective did."""
        linear: LinearState = state.problem
        old = linear.coordinates
        if grow:
            smallest = self.strategy.smallest_set
            linear.coordinates = working_set.choose(self.penalty, self.usable, z, gradient, smallest)
            linear.coordinates = self.strategy.retain(old, linear.coordinates)
        state.z = z[linear.coordinates]
        self._restrict(linear)
        move = working_set.Move(old, linear.coordinates) if grow or changed else None
        self.strategy.begin_stage(state, self.losses, self.restricted, gradient[linear.coordinates], move)
        self.splitting = self.strategy.splitting(state, self.losses, self.restricted)
        complete = len(linear.coordinates) >= int(self.usable.sum())
        if linear.multipliers is not None:
            linear.wanted = _SPLIT
        elif grow and not complete and not changed:
            left_out = (self.penalty.violation(z, gradient) * self.usable).index_fill_(0, linear.coordinates, 0.0).any()
            linear.wanted = _CROWDED if left_out else _ROOMY
        elif self.certify and self.strategy.estimates_gap:
            linear.wanted = 0.0 if complete or changed else _SETTLED
        else:
            linear.wanted = min(max(0.5 / max(self._distance(linear), 1.0), 0.01), 0.5)

    def _restrict(self, linear: LinearState) -> None:
        if not (self.losses and self.losses[0].layout.coordinates is linear.coordinates):
            layout = Layout(linear.coordinates, self.data.shape)
            self.losses.clear()  # free the old copies of columns before making the new
            self.__dict__.pop("splitting", None)
            self.losses = [ShardLoss(shard, layout) for shard in self.data.shards]
        if linear.multipliers is not None:
            pairs = zip(self.losses, linear.multipliers.losses(self.data), strict=True)
            self.losses = [ShardLoss(old.shard, old.layout, old.design, loss) for old, loss in pairs]
        self.restricted = self.penalty.restrict(linear.coordinates)
