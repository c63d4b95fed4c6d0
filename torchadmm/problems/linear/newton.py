"""Linear models by proximal Newton."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.linalg.kernels import total
from torchadmm.metrics.blocks import BlockMeasurement
from torchadmm.metrics.implicit import Implicit, ProductMeasurement
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.metrics.measurement import Measurement, Request
from torchadmm.metrics.quasi_newton import QuasiNewton
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.shard import fetch
from torchadmm.problems.linear.strategy import Forecast, Restricted, Stage, Strategy, estimate_gap
from torchadmm.problems.linear.working_set import Move
from torchadmm.result import Iteration
from torchadmm.solvers.newton.state import NewtonState, Point
from torchadmm.solvers.newton.step import LARGEST_RADIUS, AnyMeasurement, ProximalNewton
from torchadmm.terms.smooth import rounding
from torchadmm.transport.slices import WHOLE, Divided, Slices

_PATIENCE = 30  # iterations without progress: more than a full set of secants takes to renew
_MOST_REJECTIONS = 8  # so many backtracks mean that the model is beyond repair
# How far a model is minimised, as a fraction of the error. One from a sample, or from secants, deserves less.
_WHOLE_ACCURACY, _ROUGH_ACCURACY = 0.01, 0.1
_LENGTHS = (0.005, 0.03, 0.12, 0.35, 0.65, 1.0, 1.7)  # that a search along a step compares
_NEARLY = 0.1  # of the best decrease: so small a loss is not worth another product
_FALLING = 0.9  # of the objective in one step: the curvature then changes too fast for blocks to repay their price

NewtonStage = Stage[NewtonState]


class NewtonStrategy(Strategy[NewtonState]):
    def begin(self, old: NewtonStage | None, move: Move, problem: Restricted, start: Point) -> NewtonStage:
        z, request = start.z, self.data.costs.newton_model(len(start.z), problem.penalty.smooth)
        z = self._centred(z.clone()) if problem.penalty.smooth else z
        if old is None:
            return Stage(NewtonState(z, z), request, request)
        solver, model = old.solver, old.solver.model
        solver.z, solver.origin, solver.accepted, solver.rejections = z, z, None, 0
        if move.identity and isinstance(model, QuasiNewton):
            slices = self._slices(len(z), problem.penalty)
            ridge = problem.penalty.curvature[slices.own]
            solver.model, solver.secant = model.adapted(ridge, problem.losses[0].design.dtype, slices.total), None
        if move.identity:
            return Stage(solver, old.curvature, old.request, old.age, old.measured_at, old.spent)
        solver.model = solver.secant = None
        if isinstance(model, LimitedMemory) and request.metric == "diagonal" and not problem.penalty.smooth:
            solver.model = model.carried(move, torch.where(move.fresh, model.diagonal.mean(), move(model.diagonal)))
        return Stage(solver, request, request)

    def step(self, stage: NewtonStage, problem: Restricted, turn: Turn) -> Iteration:
        solver, request, costs, size = stage.solver, stage.request, self.data.costs, len(stage.solver.z)
        slices = self._slices(size, problem.penalty)
        penalty = problem.sliced(slices.own) if isinstance(slices, Divided) else problem.penalty
        accuracy = _WHOLE_ACCURACY if _whole(request or stage.curvature) else _ROUGH_ACCURACY
        dtype = problem.losses[0].design.dtype
        pairs = costs.pairs(size)
        newton = ProximalNewton(problem.losses, penalty, slices, accuracy, pairs, dtype, costs.bending, self._centred)
        timed = self.options.timed and not penalty.smooth and costs.long_z_step(size, request or stage.curvature)
        newton = replace(newton, deadline=turn.deadline) if timed else newton
        if request and request.by_output:  # old blocks make room for new ones, which know more than old secants
            solver.model = solver.secant = None
        measure = partial(self._measure, stage, request, problem, newton, turn.iteration) if request else None
        fetch(problem.losses, solver.z)
        row = newton.step(solver, turn, measure)
        solver.z, point = self.comm.first(solver.z) if timed else solver.z, solver.accepted
        assert point is not None
        if request is not None and solver.age == 0:
            stage.curvature, stage.request, stage.measured_at = request, None, point.objective
        if isinstance(solver.model, Implicit):
            stage.products, solver.model = stage.products + solver.model.products, None
        if costs.hinged and penalty.smooth and not solver.rejections:
            solver.z = self._search(problem, point, solver.z)
        stage.age, stage.error = solver.age, stage.error or point.error
        gap = estimate_gap(point, problem.penalty)
        self._plan(stage, point, problem.penalty.smooth, gap)
        stage.forecast = self._forecast(stage, problem, point, gap)
        if not (solver.rejections or costs.hinged):
            row.objective, row.gap_estimate = point.objective, gap if gap < math.inf else None
        return row

    def try_first(self, stage: NewtonStage, guess: Tensor, start: Point, penalty: Regulariser) -> None:
        own = self._slices(len(guess), penalty).own
        stage.solver.accepted = replace(
            start, z=start.z[own], gradient=start.gradient[own], violation=start.violation[own]
        )
        stage.solver.z = guess

    def names(self, stage: NewtonStage) -> tuple[str, str]:
        return "hessian", "closed_form"

    def postpone(self, stage: NewtonStage) -> bool:
        if stage.solver.model is not None:
            stage.request = None
        return stage.request is None

    def newest(self, stage: NewtonStage) -> Tensor:
        return stage.solver.origin

    def _slices(self, size: int, penalty: Regulariser) -> Slices:
        edges = self.data.costs.slices(size) if penalty.smooth else None
        return WHOLE if edges is None else Divided(self.comm, edges)

    def _renews(self, size: int, request: Request) -> bool:
        return self.data.costs.bending and _whole(request) and self.spares_rounds(size)

    def _centred(self, z: Tensor) -> Tensor:
        """Adding one vector to every class changes no probability, and a smooth penalty is least at a sum of 0."""
        outputs = self.data.shape[0]
        if outputs > 1 and len(z) % outputs == 0:
            matrix = z.view(outputs, -1)
            matrix -= matrix.mean(0)
        return z

    def _measure(
        self, stage: NewtonStage, request: Request, problem: Restricted, newton: ProximalNewton, seed: int
    ) -> AnyMeasurement:
        solver, comm = stage.solver, self.comm
        hessians = (loss.hessian(solver.z) for loss in problem.losses)
        if request.metric == "products":
            curved = (hessian.curved_rows() for hessian in hessians)
            return ProductMeasurement(curved, lambda terms, numbers: comm.sum(terms, comm.from_first(numbers)))
        if request.metric == "full" or not newton.penalty.smooth:
            return Measurement(request, hessians, seed=seed, linked=comm.size > 1)
        error = solver.accepted.error if solver.accepted else stage.error
        ridge = newton.penalty.curvature + max(error / min(solver.radius, LARGEST_RADIUS), 1e-20)
        if request.metric == "diagonal":
            return Measurement(request, hessians, ridge=ridge)
        first = (newton.slices.own.start or 0) * self.data.shape[0] // len(solver.z)
        return BlockMeasurement(request, hessians, seed=seed, ridge=ridge, first=first)

    def _search(self, problem: Restricted, point: Point, z: Tensor) -> Tensor:
        """Collective. The best length of a step. Rows that cross a kink make the model's own length a poor guess."""
        penalty = problem.penalty
        values = total(loss.along(point.z, z, _LENGTHS) for loss in problem.losses).to(z.device)
        values += self.comm.from_first(torch.stack([penalty.value(torch.lerp(point.z, z, t)) for t in _LENGTHS]))
        heights = dict(zip(_LENGTHS, self.comm.sum(values)[0].tolist(), strict=True))
        best = min(_LENGTHS, key=heights.__getitem__)
        # The scores of the whole step are known, so it needs only to be nearly the best.
        slack = _NEARLY * abs(point.objective - heights[best]) + rounding(problem.losses[0], z) * abs(point.objective)
        return z if heights[1.0] <= heights[best] + slack else torch.lerp(point.z, z, best)

    def _plan(self, stage: NewtonStage, point: Point, smooth: bool, gap: float) -> None:
        """Decide whether the next step measures the curvature again."""
        solver, costs, size = stage.solver, self.data.costs, len(stage.solver.z)
        each = costs.iteration(size, stage.curvature, smooth=smooth)
        stage.spent += each
        if solver.rejections >= _MOST_REJECTIONS:  # buy the best model there is
            stage.spent += costs.best_price(size)
            solver.z, solver.model, solver.accepted, solver.secant = solver.origin, None, None, None
        request = costs.newton_model(size, smooth, stage.curvature, stage.spent)
        if request.by_output and solver.model and (solver.rejections or point.objective < _FALLING * stage.objective):
            return
        poor = isinstance(solver.model, QuasiNewton) and solver.model.outdated
        # A hinged loss's curvature jumps whenever a row meets the kink, which secants cannot follow.
        jumps = costs.hinged or solver.model is None or self._renews(size, request)
        if jumps or self._worth_measuring(stage, request, each, point.objective, solver.contraction, gap, poor, smooth):
            stage.request = request

    def _forecast(self, stage: NewtonStage, problem: Restricted, point: Point, gap: float) -> Forecast:
        resolution = rounding(problem.losses[0], point.z)
        if point.objective < stage.objective - resolution / 100 * abs(point.objective):
            stage.objective, stage.stall.idle = point.objective, -1
        stalled = stage.stall.reached(point.error, _PATIENCE) or point.optimal
        if stage.solver.rejections:
            return Forecast(stalled=stalled)
        # The newest point has not been evaluated, so expect of its step what the last one achieved.
        exact = self.data.loss.quadratic and _whole(stage.curvature)
        contraction = _WHOLE_ACCURACY / 10 if exact else min(max(stage.solver.contraction, _WHOLE_ACCURACY), 1.0)
        if problem.penalty.smooth and stage.age == 0 and self._renews(len(point.z), stage.curvature):
            contraction = min(stage.solver.contraction, 1.0) ** 2  # the convergence is quadratic
        ceiling = point.objective + resolution * abs(point.objective)
        refined = self._refined_gap(stage, point, problem.penalty, gap, stage.solver.contraction)
        return Forecast(contraction * point.error, stalled, contraction * gap, ceiling, refined)


def _whole(request: Request) -> bool:
    return request.metric == "full" and request.fraction == 1
