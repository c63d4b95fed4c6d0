"""A linear model as a problem for the loop: iterate on a working set, survey all features, grow the set or stop."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchadmm.admm.parts import Report
from torchadmm.admm.state import State, Worker
from torchadmm.comm import Communicator
from torchadmm.errors import InputError
from torchadmm.inner.subproblem import LocalState
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear import working_set
from torchadmm.problems.linear.certificate import Survey, survey
from torchadmm.problems.linear.cost import P
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.local import LocalStrategy
from torchadmm.problems.linear.newton import NewtonStrategy
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import Strategy
from torchadmm.result import Status

_MOST_UNPENALISED = 2000  # certifying needs their Gram matrix
_LONGEST_STAGE = 40
_ROUNDING = 1e-14  # of the objective; the gap allows for it
_FLOOR = 1e-9  # an optimum below this fraction of the squared slopes at the start counts as this large


@dataclass
class LinearState:
    coordinates: Tensor  # the working set
    best: Tensor  # the best point surveyed, over all coordinates
    objective: float = math.inf
    bound: float = 0.0  # no loss is negative
    floor: float = 0.0
    slope_size: float = 0.0
    error: float = math.inf  # the largest violation of optimality at the best point
    wanted: float = 0.0  # the reduction of the error that calls for the next survey
    surveyed: int = 0  # the iteration of the last one
    stage: Any = None  # the strategy's own

    @property
    def gap(self) -> float:
        excess = max(self.objective - self.bound, 0.0) + _ROUNDING * self.objective
        return excess / max(self.bound, self.floor, 1e-300)


class LinearProblem:
    def __init__(self, data: Data, penalty: Regulariser, options: Options, comm: Communicator) -> None:
        self.data, self.penalty, self.options, self.comm = data, penalty, options, comm
        newton = options.chosen_metric == "hessian"
        self.strategy: Strategy = NewtonStrategy(data) if newton else LocalStrategy(data, options, comm)
        self.usable = data.spread(data.deviation, float(data.fit_intercept)) > 0
        self.losses: list[ShardLoss] = []
        unpenalised = penalty.unpenalised & self.usable
        features = int(unpenalised.view(data.shape)[:, :-1].sum())
        self.certify = features == 0 or (bool((self.usable & ~unpenalised).any()) and features <= _MOST_UNPENALISED)
        if options.private and self.certify and features:
            raise InputError("private=True cannot certify unpenalised features, as that shares their Gram matrix.")

    def start(self, model: Tensor | None = None) -> State:
        """Collective. `model` is a warm start, as the user's [coefficients, intercept] for each output."""
        z = torch.nn.functional.pad(self.data.null_intercept[:, None], (len(self.data.mean), 0)).reshape(-1)
        if model is not None:
            z = self.data.to_solver(model) * self.usable
        z = self.penalty.prox(z, 0.0)
        support = (z != 0).index_fill_(0, z.new_tensor([len(z) - 1], dtype=torch.long), True)
        support = self.penalty.complete(support)
        coordinates = support.nonzero()[:, 0]
        x = z[coordinates]
        state = State(x, [Worker(x, LocalState(x)) for _ in self.data.shards], problem=LinearState(coordinates, z))
        self._restrict(coordinates)
        found = self._survey(state, certify=False)
        state.problem.slope_size, state.problem.floor = found.slope_size, _FLOOR * min(found.objective, 1.0)
        self._begin_stage(state, found, z != 0)
        return state

    def assemble(self, state: State) -> None:
        self._restrict(state.problem.coordinates)
        self.splitting = self.strategy.splitting(state, self.losses, self.restricted)

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        linear: LinearState = state.problem
        tol, row = self.options.tol, state.history[-1]
        forecast = self.strategy.forecast(state, report, self.restricted)
        may_pass = self.certify and forecast.gap is not None and forecast.gap <= tol
        overdue = state.iteration - linear.surveyed >= _LONGEST_STAGE and forecast.reduction < math.inf
        if not (last or may_pass or overdue or forecast.stalled or forecast.reduction <= linear.wanted):
            return None
        found = self._survey(state, self.certify)
        row.objective = linear.objective * self.data.objective_unit
        row.gap = linear.gap if self.certify else None
        if self._distance(linear) <= 1:
            return Status.CONVERGED
        if last:
            return None
        kept = torch.zeros_like(self.usable).index_copy_(0, linear.coordinates, self.strategy.anchored(state))
        grew = self._begin_stage(state, found, kept | (found.z != 0))
        return Status.STALLED if forecast.stalled and not grew else None

    def _distance(self, linear: LinearState) -> float:
        """How many times too large the stopping measure still is."""
        error = linear.gap if self.certify else linear.error / (linear.slope_size or 1.0)
        return error / max(self.options.tol, 1e-300)

    def _survey(self, state: State, certify: bool) -> Survey:
        linear: LinearState = state.problem
        found = survey(self.data, self.losses, self.penalty, state.z, certify, self.comm)
        state.z = found.z[linear.coordinates]
        linear.surveyed, linear.bound = state.iteration, max(linear.bound, found.bound)
        if found.objective <= linear.objective * (1 + _ROUNDING):
            linear.best, linear.objective = found.z, found.objective
            if not self.certify:
                linear.error = float((self.penalty.violation(found.z, found.gradient) * self.usable).abs().max())
        return found

    def _begin_stage(self, state: State, found: Survey, kept: Tensor) -> bool:
        """Change the working set if a coordinate outside it violates optimality, and say whether it did."""
        linear: LinearState = state.problem
        old, first = linear.coordinates, linear.stage is None
        violation = self.penalty.violation(found.z, found.gradient).mul_(self.usable)
        outside = float(violation.index_fill(0, old, 0.0).norm())
        grow = first or (outside > P("OUT", 0.1) * float(violation.norm()) and math.isfinite(found.objective))
        move = None
        if grow:
            new = working_set.choose(
                self.penalty, self.usable, kept, found.gradient, found.z, self.data.costs.first_size()
            )
            move = None if first else working_set.Move(old, new)
            linear.coordinates, state.z = new, found.z[new]
            self._restrict(new)
        self.strategy.begin_stage(state, self.losses, self.restricted, found.gradient[linear.coordinates], move)
        self.assemble(state)
        complete = len(linear.coordinates) >= int(self.usable.sum())
        if grow and not complete:
            left = float(violation.index_fill(0, linear.coordinates, 0.0).norm())
            linear.wanted = P("W1", 0.3) if left > 0 else P("W2", 0.1)
        elif self.certify and isinstance(self.strategy, NewtonStrategy):
            linear.wanted = 0.0 if complete else 0.01
        else:
            linear.wanted = min(max(0.5 / max(self._distance(linear), 1.0), 0.01), 0.5)
        return grow

    def _restrict(self, coordinates: Tensor) -> None:
        if self.losses and self.losses[0].layout.coordinates is coordinates:
            return
        layout = Layout(coordinates, self.data.shape)
        self.losses, self.splitting = [], None  # free the old copies of columns before making the new
        self.losses = [ShardLoss(shard, layout) for shard in self.data.shards]
        self.restricted = self.penalty.restrict(coordinates)
