"""Linear models by inexact ADMM, in a metric that the cost model chooses for each working set."""

import math
from dataclasses import dataclass, replace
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
from torchadmm.solvers.admm.state import Control, Message, Worker
from torchadmm.solvers.admm.step import step, update
from torchadmm.solvers.newton.state import Point
from torchadmm.tune import T

_PATIENCE = 20  # iterations without progress, at the level of rounding error
_SMALLEST_DENSE_SET = 128  # under a diagonal, local solves make many passes, each in proportion to the set
_SPARSE_RHO = 1.3  # words that occur together make a few eigenvalues larger than the diagonal
_LARGEST_RADIUS = 100.0  # in standardised coordinates, where such a coefficient is already extreme
_LEAST_CONTRACTION = 0.03  # the z-step's own accuracy


@dataclass(kw_only=True)
class GuardedState(ConsensusState):
    """Where a loss flattens out, its Hessian is far too small a metric. So B is damped by error ÷ radius, and a z that
    is worse than the point where B was measured sends the run back to its best point, with a smaller radius."""

    best: Point
    radius: float
    damping: float = 0.0  # in the present metric
    error: float = 0.0  # at the latest z, as the messages tell it


ADMMStage = Stage[GuardedState]


class ADMMStrategy(Strategy[GuardedState]):
    def begin(self, old: ADMMStage | None, move: Move, problem: Restricted, start: Point) -> ADMMStage:
        kept = old if move.identity else None
        request = self._request(len(start.z), kept.curvature if kept else None, kept.spent if kept else 0.0)
        if request.diagonal:
            stage = self._begin_in_place(old, move, problem, start, request)
        else:
            stage = self._begin_by_newton(
                kept, problem, start, request, old.solver.radius if old else T("radius", _LARGEST_RADIUS)
            )
        stage.spent, stage.solver.control = kept.spent if kept else 0.0, old.solver.control if old else Control()
        stage.solver.forget()
        return stage

    def step(self, stage: ADMMStage, problem: Restricted, turn: Turn) -> Iteration:
        solver, request, pacing = stage.solver, stage.request, self.options.pacing
        if not self.options.named_forcing:
            pacing = replace(pacing, forcing=Residual(fraction=self.data.costs.forcing_fraction(len(solver.z))))
        variant = self.options.tuning.variant(pacing, close=self._close(stage.curvature))
        measure = partial(self._measure, request, problem, solver, turn.iteration) if request else None
        row = step(self._splitting(problem, stage.curvature), variant, solver, turn, measure)
        # Where the metric matches the curvature, the messages add up to the negative gradient at z.
        report, value = solver.report, solver.report.extras[0] / pacing.participation
        point = Point.at(problem.penalty, report.message.anchor, -report.message.total, value)
        gap = estimate_gap(point, problem.penalty) + report.residual**2 / (abs(point.objective) or 1.0)
        row.gap_estimate = gap if gap < math.inf and not self.data.costs.hinged else None
        T.log(
            row,
            len(point.z),
            f"{stage.curvature.fraction:.2f} age {stage.age} err {point.error:.1e} res {report.residual:.1e} rho {solver.rho:.1g} damp {solver.damping:.1e} obj {point.objective:.8f}",
        )
        guarded = self._guarded(stage.curvature)
        if guarded and not point.objective <= stage.measured_at + 1e-10 * abs(stage.measured_at):
            self._retreat(stage, problem, point)
            turn.stop = None if turn.stop == "diverged" else turn.stop
            return row
        solver.best = point if not guarded or point.objective < solver.best.objective else solver.best
        contraction = min(point.error / (solver.error or point.error or 1.0), 1.0)
        solver.error, stage.error, stage.age = point.error, stage.error or point.error, stage.age + 1
        if request is not None:
            stage.curvature, stage.request, stage.age, stage.measured_at = request, None, 0, point.objective
            solver.radius = min(T("relax", 3) * solver.radius, T("radius", _LARGEST_RADIUS))
        self._plan(stage, point, contraction, gap, turn.iteration)
        left = report.residual + report.accuracy + report.z_error + point.error
        stalled = left <= report.rounding * (10 if stage.stall.reached(left, _PATIENCE) else 0.01)
        # The local solutions, whose slopes a survey takes under a diagonal, lie half way to the next z.
        expected = 0.5 if stage.curvature.diagonal else max(contraction, _LEAST_CONTRACTION)
        ceiling = stage.measured_at + 1e-10 * abs(stage.measured_at) if guarded else math.inf
        stage.forecast = Forecast(expected * point.error, stalled, expected * gap, ceiling)
        return row

    def try_first(self, stage: ADMMStage, guess: Tensor, start: Point) -> None:
        if stage.curvature.diagonal:  # a matrix has already given a Newton step
            stage.solver.z = guess

    def names(self, stage: ADMMStage) -> tuple[str, str]:
        return stage.curvature.metric, self.x_solver

    def newest(self, stage: ADMMStage) -> Tensor:
        return stage.solver.best.z if self._guarded(stage.curvature) else stage.solver.z

    def sources(self, stage: ADMMStage) -> list[Tensor]:
        """A prox in a diagonal metric leaves z rough along the stiff directions, where a local solution is accurate."""
        return [local.x for local in stage.solver.local] if stage.curvature.diagonal else super().sources(stage)

    def retain(self, stage: ADMMStage, old: Tensor, new: Tensor) -> Tensor:
        """Under a diagonal, dropping a coordinate jolts every local solution, so drop none until most are idle."""
        both = torch.cat([old, new]).unique() if stage.curvature.diagonal else new
        return both if len(both) <= 2 * len(new) else new

    @property
    def smallest_set(self) -> int:
        size, diagonal = super().smallest_set, self.options.required_metric in ("scalar", "diagonal")
        return min(size, _SMALLEST_DENSE_SET) if diagonal and not self.data.costs.sparse else size

    @cached_property
    def x_solver(self) -> str:
        named = self.options.x_solver
        return self.data.costs.local_solver(self.options.required_metric) if named == "auto" else named

    def _begin_by_newton(
        self, kept: ADMMStage | None, problem: Restricted, start: Point, request: Request, radius: float
    ) -> ADMMStage:
        """With x at z and yᵢ = −∇fᵢ, the messages are known without a solve, and the z-step is a Newton step."""
        z, evaluations = start.z, [loss.value_and_gradient(start.z) for loss in problem.losses]
        local, parts = [LocalState(z, *pair) for pair in evaluations], [-gradient for _, gradient in evaluations]
        solver = GuardedState(
            z=z,
            workers=list(map(Worker, parts)),
            local=local,
            metric=kept.solver.metric if kept else Shares([], Diagonal(z)),
            rho=self.options.tuning.rho or 1.0,
            best=start,
            radius=radius,
            error=start.error,
        )
        summed = -start.gradient
        if not (kept and kept.curvature == request and self.data.loss.quadratic):
            measurement = self._measure(request, problem, solver, seed=len(z))
            value = z.new_tensor(sum(value for value, _ in evaluations))
            value, summed, *curvature = self.comm.sum(value, total(parts), *measurement.parts)
            solver.metric = measurement.shares(curvature, self.data.costs.workers)
            solver.best = Point.at(problem.penalty, z, -summed, float(value))
        message = Message(z, parts, summed)
        update(solver, message, self._splitting(problem, request).z_step(solver, message, 0))
        return Stage(solver, request, measured_at=solver.best.objective)

    def _begin_in_place(
        self, old: ADMMStage | None, move: Move, problem: Restricted, start: Point, request: Request
    ) -> ADMMStage:
        """Each worker can guess a diagonal, so the first step needs no round before it, and carries the true one."""
        before, z = old.solver if old is not None and old.curvature.diagonal else None, start.z
        local, workers, guesses = [], [], []
        for k, loss in enumerate(problem.losses):
            x, share = z if before is None else move(before.local[k].x), float(loss.shard.weights.sum())
            value, own = loss.value_and_gradient(x)
            local.append(LocalState(x, value, own))
            # At a solution yᵢ = −∇fᵢ, and Σyᵢ lies in ∂g(z). Share out what the gradients lack of that.
            y = share * start.violation - own
            workers.append(Worker(y if before is None else torch.where(move.fresh, y, move(before.workers[k].y))))
            level = float(loss.hessian(x).rows.diagonal.sum()) / self.data.shape[0] or 1 / self.data.costs.workers
            guess = level + share * problem.penalty.curvature
            if before is not None:
                previous = before.metric.local[k].diagonal
                guess = (
                    torch.where(move.fresh, guess.maximum(previous.mean() * T("gf", 0.0)), move(previous))
                    if previous.ndim
                    else previous
                )
            guesses.append(Diagonal(guess))
        metric = Shares(list(guesses), guesses[0])
        if self._textbook:
            metric = Shares.uniform(z.new_ones(()), len(local), self.data.costs.workers)
        rho = self.options.tuning.rho or (
            before.rho if before else T("rhod", _SPARSE_RHO) if self._close(request) else ROUGH_RHO
        )
        solver = GuardedState(
            z=z,
            workers=workers,
            local=local,
            metric=metric,
            rho=rho,
            best=start,
            radius=T("radd", 10),
            error=start.error,
        )
        return Stage(solver, request, None if self._textbook else request)

    def _retreat(self, stage: ADMMStage, problem: Restricted, rejected: Point) -> None:
        best, old = stage.solver.best, stage.solver
        radius = min(old.radius, float((rejected.z - best.z).norm().nan_to_num(math.inf))) / T("shrink", 4)
        fresh = self._begin_by_newton(None, problem, best, stage.request or stage.curvature, max(radius, 1e-12))
        stage.solver, stage.curvature, stage.measured_at = fresh.solver, fresh.curvature, fresh.measured_at
        stage.request, stage.age, stage.forecast = None, 0, Forecast(stalled=radius < 1e-12)
        stage.solver.control, stage.solver.report = old.control, old.report
        stage.solver.forget()

    def _plan(self, stage: ADMMStage, point: Point, contraction: float, gap: float, iteration: int) -> None:
        """Decide whether the next step measures the curvature again."""
        costs, solver, size = self.data.costs, stage.solver, len(point.z)
        each = costs.iteration(size, stage.curvature, solver.report.steps / costs.workers)
        stage.spent += each
        request = self._request(size, stage.curvature, stage.spent)
        overdamped = solver.damping > max(T("od", 30) * point.error / T("radius", _LARGEST_RADIUS), T("odf", 1e-5))
        # Nothing guards a diagonal, so it must settle for the theory of a fixed metric to apply.
        settling = self._textbook or (request.diagonal and stage.age < T("settle", 0.5) * iteration - 1)
        if not settling and self._worth_measuring(stage, request, each, point.objective, contraction, gap, overdamped):
            stage.request = request

    def _measure(self, request: Request, problem: Restricted, solver: GuardedState, seed: int) -> Measurement:
        points = [local.x for local in solver.local] if request.diagonal else [solver.z] * len(solver.local)
        hessians = (loss.hessian(x) for loss, x in zip(problem.losses, points, strict=True))
        solver.damping = 0.0 if self.data.loss.quadratic else solver.error / solver.radius
        ridge = problem.penalty.curvature + solver.damping
        if request.fraction < 1:
            # A sample understates the curvature of rare features. Those have large thresholds, and mostly rest at zero.
            ridge += T("l1r", 1.0) * problem.penalty.threshold * (solver.z == 0)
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
        wanted = "full" if self.options.metric == "hessian" and size <= LARGEST_MATRIX else metric
        return costs.shared_metric(size, previous, spent, wanted)

    def _splitting(self, problem: Restricted, request: Request) -> Consensus:
        look_ahead = self.options.pacing.participation == 1
        return Consensus(*problem, SOLVERS[self.x_solver](), look_ahead, from_z=self._guarded(request))

    def _guarded(self, request: Request) -> bool:
        """ADMM converges in any fixed metric, and a quadratic's is fixed. Under a diagonal, z is too rough to judge."""
        return not (request.diagonal or self.data.loss.quadratic)

    def _close(self, request: Request) -> bool:
        """Whether the metric is near the Hessian, as a diagonal is for sparse columns, which overlap little."""
        costs, everyone = self.data.costs, self.options.pacing.participation == 1
        return T(
            "close",
            not request.diagonal or (request.metric == "diagonal" and costs.sparse and everyone and not costs.hinged),
        )

    @property
    def _textbook(self) -> bool:
        """Whether the metric is a given rho times the identity."""
        return self.options.metric == "scalar" and self.options.tuning.rho is not None
