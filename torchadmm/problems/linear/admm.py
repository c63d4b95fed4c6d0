"""Linear models by inexact ADMM, in a metric that the cost model chooses for each working set."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.errors import InputError
from torchadmm.forcing import Residual
from torchadmm.metrics.assembled import LARGEST_MATRIX
from torchadmm.metrics.base import Diagonal
from torchadmm.metrics.measurement import Measurement, Request, Shares
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.shard import fetch
from torchadmm.problems.linear.strategy import Forecast, Restricted, Stage, Strategy, estimate_gap
from torchadmm.problems.linear.working_set import Move
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.consensus import Consensus, ConsensusState
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.preconditioners import LARGEST_FACTOR
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.state import Message, Worker
from torchadmm.solvers.admm.step import step, update
from torchadmm.solvers.admm.tuning import ROUGH_RHO
from torchadmm.solvers.newton.state import Point

_PATIENCE = 20  # iterations without progress, at the level of rounding error
_SMALLEST_DENSE_SET = 128  # under a diagonal, local solves make many passes, each in proportion to the set
_SPARSE_RHO = 1.3  # words that occur together make a few eigenvalues larger than the diagonal
_LARGEST_RADIUS = 100.0  # in standardised coordinates, where such a coefficient is already extreme
_DIAGONAL_RADIUS = 10.0  # smaller, because no test of the objective corrects a diagonal's
_WIDENING, _NARROWING = 3.0, 20.0  # of the radius: a rejection wastes a round and a measurement, so it is made rare
_OVERDAMPED = 30.0  # the error has fallen so far since the damping was set that it now slows the iterations
_HARMLESS_DAMPING = 1e-5  # below the curvature of any direction that a standardised design determines
_RELAXATION_OF_A_GUESS = 1.6  # a step that measures its diagonal runs under an older one, so it may overshoot
_LEAST_CONTRACTION = 0.03  # the z-step's own accuracy


@dataclass(kw_only=True)
class GuardedState(ConsensusState):
    """Where a loss flattens out, its Hessian is far too small a metric. So B is damped by error ÷ radius, and a z that
    is worse than the point where B was measured sends the run back to its best point, with a smaller radius."""

    best: Point
    radius: float = _LARGEST_RADIUS
    damping: float = 0.0  # in the present metric
    error: float = 0.0  # at the latest z, as the messages tell it


ADMMStage = Stage[GuardedState]


class ADMMStrategy(Strategy[GuardedState]):
    method = "admm"

    def begin(self, old: ADMMStage | None, move: Move, problem: Restricted, start: Point) -> ADMMStage:
        kept = old if move.identity else None
        request = self._request(len(start.z), kept.curvature if kept else None, kept.spent if kept else 0.0)
        workers, local = [Worker(start.z) for _ in problem.losses], [LocalState(start.z) for _ in problem.losses]
        rho, unknown = self.options.tuning.rho or 1.0, Shares([], Diagonal(start.z))
        solver = GuardedState(z=start.z, workers=workers, local=local, metric=unknown, rho=rho, best=start)
        stage = Stage(solver, request, request, spent=kept.spent if kept else 0.0)
        if old is not None:
            solver.control, solver.radius, stage.measured_at = old.solver.control, old.solver.radius, old.measured_at
        if request.diagonal:
            self._guess_diagonal(stage, old.solver if old and old.curvature.diagonal else None, move, problem)
        elif kept and kept.curvature == request and self.data.loss.quadratic:
            solver.metric, stage.request = kept.solver.metric, None
            self._restart(stage, problem, start.gradient)
        solver.error = start.error
        solver.forget()
        return stage

    def step(self, stage: ADMMStage, problem: Restricted, turn: Turn) -> Iteration:
        while stage.request is not None and not stage.request.diagonal:
            self._renew(stage, stage.request, problem, turn.iteration)
        solver, request, pacing = stage.solver, stage.request, self.options.pacing
        if not self.options.named_forcing:
            pacing = replace(pacing, forcing=Residual(fraction=self.data.costs.forcing_fraction(len(solver.z))))
        variant = self.options.tuning.variant(pacing, close=self._close(stage.curvature))
        measure = partial(self._measure, request, problem, solver, turn.iteration) if request else None
        if request and self.options.tuning.relaxation is None:
            variant = replace(variant, relaxation=min(variant.relaxation, _RELAXATION_OF_A_GUESS))
        if self._guarded(stage.curvature):  # every local solve first tries z
            fetch(problem.losses, solver.z)
        row = step(self._splitting(problem, stage.curvature), variant, solver, turn, measure)
        # Where the metric matches the curvature, the messages add up to the negative gradient at z.
        report, value = solver.report, solver.report.extras[0] / pacing.participation
        point = Point.at(problem.penalty, report.message.anchor, -report.message.total, value)
        gap = estimate_gap(point, problem.penalty) + report.residual**2 / (abs(point.objective) or 1.0)
        row.gap_estimate = gap if gap < math.inf and not self.data.costs.hinged else None
        if not self._accept(stage, point):
            turn.stop = None if turn.stop == Status.DIVERGED else turn.stop
            return row
        contraction = min(point.error / (solver.error or point.error or 1.0), 1.0)
        solver.error, stage.error, stage.age = point.error, stage.error or point.error, stage.age + 1
        if request is not None:
            stage.curvature, stage.request, stage.age, stage.measured_at = request, None, 0, point.objective
        self._plan(stage, point, contraction, gap, turn.iteration)
        left = report.residual + report.accuracy + report.z_error + point.error
        stalled = left <= report.rounding * (10 if stage.stall.reached(left, _PATIENCE) else 0.01)
        # The local solutions, whose slopes a survey takes under a diagonal, lie half way to the next z.
        expected = 0.5 if stage.curvature.diagonal else max(contraction, _LEAST_CONTRACTION)
        refined = self._refined_gap(stage, point, problem.penalty, gap, contraction)
        stage.forecast = Forecast(expected * point.error, stalled, expected * gap, self._ceiling(stage), refined)
        return row

    def try_first(self, stage: ADMMStage, guess: Tensor, start: Point, penalty: Regulariser) -> None:
        if stage.curvature.diagonal:  # a matrix has already given a Newton step
            stage.solver.z = guess

    def names(self, stage: ADMMStage) -> tuple[str, str]:
        return stage.curvature.metric, self.x_solver

    def newest(self, stage: ADMMStage) -> Tensor:
        return stage.solver.best.z if self._guarded(stage.curvature) else stage.solver.z

    def sources(self, stage: ADMMStage, latest: bool = False) -> list[Tensor]:
        """A prox in a diagonal metric leaves z rough along the stiff directions, where a local solution is accurate."""
        return (
            [local.x for local in stage.solver.local] if latest or stage.curvature.diagonal else super().sources(stage)
        )

    def retain(self, stage: ADMMStage, old: Tensor, new: Tensor) -> Tensor:
        """Under a diagonal, dropping a coordinate jolts every local solution, so drop none until most are idle."""
        both = torch.cat([old, new]).unique() if stage.curvature.diagonal else new
        return both if len(both) <= 2 * len(new) else new

    def opens_with_newton(self, stage: ADMMStage) -> bool:
        return stage.request is not None and not stage.request.diagonal

    @property
    def smallest_set(self) -> int:
        size, diagonal = super().smallest_set, self.options.keeps_curvature
        return min(size, _SMALLEST_DENSE_SET) if diagonal and not self.data.costs.sparse else size

    @cached_property
    def x_solver(self) -> str:
        named = self.options.x_solver
        return self.data.costs.local_solver(self.options.required_metric) if named == "auto" else named

    def _renew(self, stage: ADMMStage, request: Request, problem: Restricted, seed: int) -> None:
        """Collective. Measure a matrix or a sketch at z, and go on from there, unless z is rejected."""
        solver, z = stage.solver, stage.solver.z
        evaluated, returned = problem.evaluated(z), z is solver.best.z
        solver.local = [LocalState(z, *pair) for pair in evaluated]
        measurement = self._measure(request, problem, solver, seed)
        point, curvature = problem.pooled(z, evaluated, self.comm, *measurement.parts)
        if returned or self._accept(stage, point):
            solver.metric, solver.error = measurement.shares(curvature, self.data.costs.workers), point.error
            solver.z, solver.best = point.z, point if returned else solver.best
            solver.radius = min(_WIDENING * solver.radius, _LARGEST_RADIUS)
            stage.curvature, stage.request, stage.age, stage.measured_at = request, None, 0, point.objective
            self._restart(stage, problem, point.gradient)

    def _restart(self, stage: ADMMStage, problem: Restricted, gradient: Tensor) -> None:
        """With x at z and yᵢ = −∇fᵢ, the messages are known without a solve, and the z-step is a Newton step."""
        solver, z = stage.solver, stage.solver.z
        for worker, local, loss in zip(solver.workers, solver.local, problem.losses, strict=True):
            if local.gradient is None:
                local.value, local.gradient = loss.value_and_gradient(z)
            worker.y = -local.gradient
        solver.rho, message = self.options.tuning.rho or 1.0, Message(z, [w.y for w in solver.workers], -gradient)
        update(solver, message, self._splitting(problem, stage.curvature).z_step(solver, message, 0))
        solver.forget()

    def _guess_diagonal(self, stage: ADMMStage, old: GuardedState | None, move: Move, problem: Restricted) -> None:
        """Each worker can guess a diagonal, so the first step needs no round before it, and carries the true one."""
        solver, workers = stage.solver, self.data.costs.workers
        for k, loss in enumerate(problem.losses):
            x, share = solver.z if old is None else move(old.local[k].x), loss.shard.share
            value, gradient = loss.value_and_gradient(x)
            # At a solution yᵢ = −∇fᵢ, and Σyᵢ lies in ∂g(z). Share out what the gradients lack of that.
            y = share * solver.best.violation - gradient
            level = float(loss.hessian(x).rows.diagonal.sum()) / self.data.shape[0] or 1 / workers
            guess = level + share * (problem.penalty.curvature + solver.best.error / _DIAGONAL_RADIUS)
            if old is not None:
                y, known = torch.where(move.fresh, y, move(old.workers[k].y)), old.metric.local[k].diagonal
                guess = torch.where(move.fresh, guess, move(known)) if known.ndim else known
            solver.local[k], solver.workers[k].y = LocalState(x, value, gradient), y
            solver.metric.local.append(Diagonal(guess))
        first = _SPARSE_RHO if self.data.costs.latency == 0 else 1.0  # on a slow link, local solves deal with them
        first = first if self._close(stage.curvature) else ROUGH_RHO
        solver.rho, solver.radius = self.options.tuning.rho or (old.rho if old else first), _DIAGONAL_RADIUS
        if self._textbook:
            solver.metric, stage.request = Shares.uniform(solver.z.new_ones(()), len(solver.local), workers), None

    def _accept(self, stage: ADMMStage, point: Point) -> bool:
        """Keep the point if it is the best so far. If it is above the ceiling, plan a restart from the best."""
        solver = stage.solver
        if self._guarded(stage.curvature) and not point.objective <= self._ceiling(stage):
            solver.z, solver.error, solver.radius = solver.best.z, solver.best.error, solver.radius / _NARROWING
            stage.request, stage.forecast = stage.request or stage.curvature, Forecast(stalled=solver.radius < 1e-12)
            return False
        if point.objective < solver.best.objective:
            solver.best = point
        return True

    def _ceiling(self, stage: ADMMStage) -> float:
        slack = max(1e-10, self.data.noise) * abs(stage.measured_at)  # for rounding
        return stage.measured_at + slack if self._guarded(stage.curvature) else math.inf

    def _plan(self, stage: ADMMStage, point: Point, contraction: float, gap: float, iteration: int) -> None:
        """Decide whether the next step measures the curvature again."""
        costs, solver, size = self.data.costs, stage.solver, len(point.z)
        each = costs.iteration(size, stage.curvature, solver.report.steps / costs.workers)
        stage.spent += each
        request = self._request(size, stage.curvature, stage.spent)
        overdamped = solver.damping > max(_OVERDAMPED * point.error / _LARGEST_RADIUS, _HARMLESS_DAMPING)
        # Nothing guards a diagonal, so it must settle for the theory of a fixed metric to apply.
        settling = self._textbook or (request.diagonal and stage.age < iteration / 2 - 1)
        if not settling and self._worth_measuring(stage, request, each, point.objective, contraction, gap, overdamped):
            stage.request = request

    def _measure(self, request: Request, problem: Restricted, solver: GuardedState, seed: int) -> Measurement:
        points = [local.x for local in solver.local] if request.diagonal else [solver.z] * len(solver.local)
        hessians = (loss.hessian(x) for loss, x in zip(problem.losses, points, strict=True))
        solver.damping = 0.0 if self.data.loss.quadratic else solver.error / solver.radius
        ridge = problem.penalty.curvature + solver.damping
        if request.fraction < 1:
            # A sample understates the curvature of rare features. Those have large thresholds, and mostly rest at zero.
            ridge += problem.penalty.threshold * (solver.z == 0)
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
        preferred = "full" if self.options.metric == "hessian" and size <= LARGEST_MATRIX else None
        return costs.shared_metric(size, previous, spent, metric or preferred)

    def _splitting(self, problem: Restricted, request: Request) -> Consensus:
        look_ahead = self.options.pacing.participation == 1
        return Consensus(
            problem.losses, problem.penalty, SOLVERS[self.x_solver](), look_ahead, from_z=self._guarded(request)
        )

    def _guarded(self, request: Request) -> bool:
        """ADMM converges in any fixed metric, and a quadratic's is fixed. Under a diagonal, z is too rough to judge."""
        return not (request.diagonal or self.data.loss.quadratic)

    def _close(self, request: Request) -> bool:
        """Whether the metric is near the Hessian, as a diagonal is for sparse columns, which overlap little."""
        costs, everyone = self.data.costs, self.options.pacing.participation == 1
        return not request.diagonal or (request.metric == "diagonal" and costs.sparse and everyone and not costs.hinged)

    @property
    def _textbook(self) -> bool:
        """Whether the metric is a given rho times the identity."""
        return self.options.metric == "scalar" and self.options.tuning.rho is not None
