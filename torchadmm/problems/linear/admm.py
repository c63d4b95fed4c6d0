"""Linear models by inexact ADMM, in a metric that the cost model chooses for each working set."""

import math
import time
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.errors import InputError
from torchadmm.forcing import Residual
from torchadmm.linalg.kernels import total
from torchadmm.metrics.assembled import LARGEST_MATRIX
from torchadmm.metrics.base import Diagonal
from torchadmm.metrics.measurement import Measurement, Request, Shares
from torchadmm.problems.linear.strategy import Forecast, Restricted, Stage, Strategy, estimate_gap
from torchadmm.problems.linear.working_set import Move
from torchadmm.result import Iteration
from torchadmm.solvers.admm.consensus import ROUGH_RHO, Consensus, ConsensusState
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.cholesky import LARGEST_FACTOR
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.parts import Variant
from torchadmm.solvers.admm.state import Message, Worker
from torchadmm.solvers.admm.step import step, update
from torchadmm.solvers.newton.state import Point
from torchadmm.tune import T

_PATIENCE = 20  # iterations without progress, at the level of rounding error
_SMALLEST_DENSE_SET = 128  # under a diagonal, local solves make many passes, each in proportion to the set
_RADIUS = 100.0  # in standardised coordinates: the longest step that the metric allows where the loss is flat


class ADMMStrategy(Strategy[ConsensusState]):
    def begin(
        self, old: Stage[ConsensusState] | None, move: Move, problem: Restricted, z: Tensor, gradient: Tensor
    ) -> Stage[ConsensusState]:
        kept = old if move.identity else None
        request = self._request(len(z), kept.curvature if kept else None, kept.spent if kept else 0.0)
        violation = problem.penalty.violation(z, gradient)
        if request.metric in ("scalar", "diagonal"):
            return self._begin_in_place(old, move, problem, z, violation, request)
        # With x at z and yᵢ = −∇fᵢ, the messages are known without a solve. The z-step that follows is Newton's.
        local = [LocalState(z, *loss.value_and_gradient(z)) for loss in problem.losses]
        parts = [-state.gradient for state in local if state.gradient is not None]
        if kept is None or kept.curvature != request:
            measurement = self._measure(request, problem, local, float(violation.norm()), seed=len(z), z=z)
            value, summed, *curvature = self.comm.sum(
                z.new_tensor(sum(state.value for state in local)), total(parts), *measurement.parts
            )
            metric = measurement.shares(curvature, self.data.costs.workers)
            measured_at, age = float(value + problem.penalty.value(z)), 0
        else:
            summed, metric, measured_at, age = -gradient, kept.solver.metric, kept.measured_at, kept.age
        rho = self.options.tuning.rho or T("rhom", 1.0)
        solver = ConsensusState(z=z, workers=list(map(Worker, parts)), metric=metric, rho=rho, local=local)
        message = Message(z, parts, summed)
        update(solver, message, self._splitting(problem).z_step(solver, message, 0))
        solver.control = solver.control if old is None else old.solver.control
        solver.forget()
        return Stage(solver, request, None, age, measured_at, kept.spent if kept else 0.0)

    def step(self, stage: Stage[ConsensusState], problem: Restricted, turn: Turn) -> Iteration:
        solver, request, costs, size = stage.solver, stage.request, self.data.costs, len(stage.solver.z)
        error = min(stage.error, stage.forecast.error)
        measure = partial(self._measure, request, problem, solver.local, error, turn.iteration, solver.z) if request else None
        row = step(self._splitting(problem), self._variant(stage), solver, turn, measure)
        report = solver.report
        # Where the metric matches the curvature, the messages add up to the negative gradient at z.
        z, gradient = report.message.anchor, -report.message.total
        violation = problem.penalty.violation(z, gradient)
        objective = report.extras[0] / self.options.pacing.participation + float(problem.penalty.value(z))
        point = Point(z, gradient, violation, objective, float(violation.norm()))
        contraction = min(point.error / (stage.latest or stage.error or point.error or 1.0), 1.0)
        stage.latest, stage.error, stage.age = point.error, stage.error or point.error, stage.age + 1
        gap = estimate_gap(point, problem.penalty) + T("cres", 1.0) * report.residual**2 / (abs(objective) or 1.0)
        if request is not None:
            stage.curvature, stage.request, stage.age, stage.measured_at = request, None, 0, objective
        each = costs.iteration(size, stage.curvature, report.steps / costs.workers)
        stage.spent += each
        request = self._request(size, stage.curvature, stage.spent)
        if not self._fixed and self._worth_measuring(stage, request, each, objective, contraction, gap):
            stage.request = request
        left = report.residual + report.accuracy + report.z_error + point.error
        stalled = left <= report.rounding * (10 if stage.stall.reached(left, _PATIENCE) else 0.01)
        expected = T("exd", 0.5) if self._rough(stage) else max(contraction, T("exm", 0.03))
        stage.forecast = Forecast(expected * point.error, stalled, expected * gap)
        row.gap_estimate = gap if gap < math.inf and not costs.hinged else None
        T.log(
            row,
            stage.curvature,
            f"{point.error:.1e} res {report.residual:.1e} zerr {solver.z_error:.1e} obj {objective:.8f}",
        )
        return row

    def try_first(self, stage: Stage[ConsensusState], guess: Tensor, start: Point) -> None:
        if self._rough(stage):
            stage.solver.z = guess

    def names(self, stage: Stage[ConsensusState]) -> tuple[str, str]:
        return stage.curvature.metric, self.x_solver

    def sources(self, stage: Stage[ConsensusState]) -> list[Tensor]:
        """A prox in a diagonal metric leaves z rough along the stiff directions, where a local solution is accurate."""
        return [local.x for local in stage.solver.local] if self._rough(stage) else super().sources(stage)

    def retain(self, stage: Stage[ConsensusState], old: Tensor, new: Tensor) -> Tensor:
        """Under a diagonal, dropping a coordinate jolts every local solution, so drop none until most are idle."""
        both = torch.cat([old, new]).unique() if self._rough(stage) else new
        return both if len(both) <= 2 * len(new) else new

    @property
    def smallest_set(self) -> int:
        size, rough = T("first",super().smallest_set), self.options.required_metric in ("scalar", "diagonal")
        return min(size, _SMALLEST_DENSE_SET) if rough and not self.data.costs.sparse else size

    @cached_property
    def x_solver(self) -> str:
        named = self.options.x_solver
        return self.data.costs.local_solver(self.options.required_metric) if named == "auto" else named

    def _begin_in_place(
        self,
        old: Stage[ConsensusState] | None,
        move: Move,
        problem: Restricted,
        z: Tensor,
        violation: Tensor,
        request: Request,
    ) -> Stage[ConsensusState]:
        """Each worker can guess a diagonal, so the first step needs no round before it, and carries the true one."""
        before = old.solver if old is not None and self._rough(old) else None
        local, workers, guesses = [], [], []
        for k, loss in enumerate(problem.losses):
            x, share = z if before is None else move(before.local[k].x), float(loss.shard.weights.sum())
            value, own = loss.value_and_gradient(x)
            local.append(LocalState(x, value, own))
            # At a solution yᵢ = −∇fᵢ, and Σyᵢ lies in ∂g(z). Share out what the gradients lack of that.
            y = share * violation - own
            workers.append(Worker(y if before is None else torch.where(move.fresh, y, move(before.workers[k].y))))
            level = float(loss.hessian(x).rows.diagonal.sum()) / self.data.shape[0] or 1 / self.data.costs.workers
            guess = level + share * T("ra", 1.0) * problem.penalty.curvature
            if before is not None and request.metric == "diagonal":
                guess = torch.where(move.fresh, guess, move(before.metric.local[k].diagonal))
            guesses.append(Diagonal(guess))
        metric = Shares(list(guesses), guesses[0])
        if self._fixed:
            metric = Shares.uniform(z.new_ones(()), len(local), self.data.costs.workers)
        rho = self.options.tuning.rho or (T("rhod", 1.3) if before is None else before.rho)
        solver = ConsensusState(z=z, workers=workers, metric=metric, rho=rho, local=local)
        solver.control = solver.control if old is None else old.solver.control
        solver.forget()
        return Stage(solver, request, None if self._fixed else request)

    def _measure(
        self, request: Request, problem: Restricted, local: list[LocalState], error: float, seed: int, z: Tensor
    ) -> Measurement:
        hessians = (loss.hessian(state.x) for loss, state in zip(problem.losses, local, strict=True))
        damping = 0.0 if self.data.loss.quadratic else error / T("radius", _RADIUS)
        ridge = T("ra", 1.0) * problem.penalty.curvature + damping + T("l1r",1.0) * problem.penalty.l1 * (z == 0) * (request.fraction < 1)
        return Measurement(request, hessians, seed=seed, linked=self.comm.size > 1, ridge=ridge)

    def _request(self, size: int, previous: Request | None, spent: float) -> Request:
        costs, metric = self.data.costs, self.options.required_metric
        rows = costs.rows * costs.outputs // costs.workers
        if self.x_solver == "cholesky" and size * min(size, rows) > LARGEST_FACTOR:
            raise InputError(
                f"x_solver='cholesky' would need a dense {min(size, rows):,} × {size:,} matrix on each worker, "
                f"above the limit of {LARGEST_FACTOR:,} numbers. Use 'pcg' or 'lbfgs'."
            )
        if metric == "full" and size > LARGEST_MATRIX:
            raise InputError(
                f"metric='full' would need a matrix for {size:,} coefficients, above the limit of "
                f"{LARGEST_MATRIX:,}. Use 'nystrom' or 'auto'."
            )
        return costs.shared_metric(size, previous, spent, metric)

    def _splitting(self, problem: Restricted) -> Consensus:
        return Consensus(
            *problem, SOLVERS[self.x_solver](), look_ahead=T("ahead", 1) and self.options.pacing.participation == 1
        )

    def _variant(self, stage: Stage[ConsensusState]) -> Variant:
        pacing = self.options.pacing
        if not self.options.named_forcing:
            pacing = replace(pacing, forcing=Residual(fraction=self.data.costs.forcing_fraction(len(stage.solver.z))))
        v = self.options.tuning.variant(pacing, close=not self._rough(stage))
        return replace(v, relaxation=T("ad" if self._rough(stage) else "am", 1.9))

    def _rough(self, stage: Stage[ConsensusState]) -> bool:
        return stage.curvature.metric in ("scalar", "diagonal")

    @property
    def _fixed(self) -> bool:
        """Whether the metric is rho times the identity, as in the textbook."""
        return self.options.metric == "scalar" and self.options.tuning.rho is not None
