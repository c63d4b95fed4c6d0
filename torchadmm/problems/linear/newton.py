"""Linear models by proximal Newton."""

import math
from functools import partial

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.metrics.measurement import Measurement, Request
from torchadmm.problems.linear.strategy import Forecast, Restricted, Stage, Strategy, estimate_gap
from torchadmm.problems.linear.working_set import Move
from torchadmm.result import Iteration
from torchadmm.solvers.newton.state import NewtonState, Point
from torchadmm.solvers.newton.step import ProximalNewton

_PATIENCE = 30  # iterations without progress: more than a full set of secants takes to renew
_MOST_REJECTIONS = 8  # so many backtracks mean that the model is beyond repair
# How far a model is minimised, as a fraction of the error. One from a sample, or from secants, deserves less.
_WHOLE_ACCURACY, _ROUGH_ACCURACY = 0.01, 0.1


class NewtonStrategy(Strategy[NewtonState]):
    def begin(
        self, old: Stage[NewtonState] | None, move: Move, problem: Restricted, start: Point
    ) -> Stage[NewtonState]:
        z, request = start.z, self.data.costs.request(len(start.z))
        if old is None:
            return Stage(NewtonState(z), request, request)
        solver, model = old.solver, old.solver.model
        solver.z, solver.accepted, solver.rejections = z, None, 0
        if move.identity:
            return Stage(solver, old.curvature, old.request, old.age, old.measured_at, old.spent)
        solver.model = solver.secant = None
        if isinstance(model, LimitedMemory) and request.metric == "diagonal":
            solver.model = model.carried(move, torch.where(move.fresh, model.diagonal.mean(), move(model.diagonal)))
        return Stage(solver, request, request)

    def step(self, stage: Stage[NewtonState], problem: Restricted, turn: Turn) -> Iteration:
        solver, request = stage.solver, stage.request
        whole = _whole(request or stage.curvature)
        hessians = (loss.hessian(solver.z) for loss in problem.losses)
        linked = turn.comm.size > 1
        measure = partial(Measurement, request, hessians, seed=turn.iteration, linked=linked) if request else None
        row = ProximalNewton(*problem, _WHOLE_ACCURACY if whole else _ROUGH_ACCURACY).step(solver, turn, measure)
        point, costs, size = solver.accepted, self.data.costs, len(solver.z)
        assert point is not None
        if request is not None and solver.age == 0:
            stage.curvature, stage.request, stage.measured_at = request, None, point.objective
        stage.age, stage.error = solver.age, stage.error or point.error
        gap, each = estimate_gap(point, problem.penalty), costs.iteration(size, stage.curvature)
        stage.spent += each
        if solver.rejections >= _MOST_REJECTIONS:  # buy the best model there is
            stage.spent += costs.best_price(size)
            solver.z, solver.model, solver.accepted, solver.secant = point.z, None, None, None
        request = costs.request(size, stage.curvature, stage.spent)
        # A hinged loss's curvature jumps whenever a row meets the kink, which secants cannot follow.
        jumps = costs.hinged or solver.model is None
        if jumps or self._worth_measuring(stage, request, each, point.objective, solver.contraction, gap):
            stage.request = request
        stage.forecast = self._forecast(stage, point, gap)
        if not (solver.rejections or costs.hinged):
            row.objective, row.gap_estimate = point.objective, gap if gap < math.inf else None
        return row

    def try_first(self, stage: Stage[NewtonState], guess: Tensor, start: Point) -> None:
        stage.solver.accepted, stage.solver.z = start, guess

    def names(self, stage: Stage[NewtonState]) -> tuple[str, str]:
        return "hessian", "closed_form"

    def newest(self, stage: Stage[NewtonState]) -> Tensor:
        return (stage.solver.accepted or stage.solver).z

    def _forecast(self, stage: Stage[NewtonState], point: Point, gap: float) -> Forecast:
        if point.objective < stage.objective - 1e-13 * abs(point.objective):
            stage.objective, stage.stall.idle = point.objective, -1
        stalled = stage.stall.reached(point.error, _PATIENCE) or point.optimal
        if stage.solver.rejections:
            return Forecast(stalled=stalled)
        # The newest point has not been evaluated, so expect of its step what the last one achieved.
        exact = self.data.loss.quadratic and _whole(stage.curvature)
        contraction = _WHOLE_ACCURACY / 10 if exact else min(max(stage.solver.contraction, _WHOLE_ACCURACY), 1.0)
        ceiling = point.objective + 1e-11 * abs(point.objective)
        return Forecast(contraction * point.error, stalled, contraction * gap, ceiling)


def _whole(request: Request) -> bool:
    return request.metric == "full" and request.fraction == 1
