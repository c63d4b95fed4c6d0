"""Linear models under the Hessian metric: when to measure curvature, and how much of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.metrics.curvature import LowRank
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import Forecast
from torchadmm.problems.linear.working_set import Move
from torchadmm.solvers.admm.parts import Report, Splitting
from torchadmm.solvers.admm.state import State
from torchadmm.solvers.admm.stopping import Progress
from torchadmm.solvers.newton.block import RELAXATION, NewtonBlock
from torchadmm.solvers.newton.center import NewtonCenter
from torchadmm.solvers.newton.memory import Accepted, NewtonState, Request
from torchadmm.transport.communicator import Communicator

_PATIENCE = 30
_INNER_SHARE = 0.03
_MOST_REJECTIONS = 8
_MODEL_ACCURACY = 0.01  # how far each assembled model is minimised, as a fraction of the error
_STALE = 3e-3  # a relative change of the objective that suggests that the curvature has changed too
_GOOD_CONTRACTION = 0.1
_POLISHING_SECONDS = 0.05  # as modelled
_POLISHED = 1e-11  # the error, relative to the first slopes, at which a tiny problem ends


@dataclass
class NewtonStage:
    progress: Progress
    error: float = 0.0  # at the last survey
    objective: float = math.inf
    spent: float = 0.0  # modelled seconds spent on this working set


@dataclass(frozen=True)
class NewtonStrategy:
    data: Data
    options: Options
    comm: Communicator
    estimates_gap: ClassVar[bool] = True
    eagerness: ClassVar[float] = 0.1

    @property
    def smallest_set(self) -> int:
        return self.data.costs.first_size()

    def splitting(self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser) -> Splitting:
        rank, linked = self.comm.rank, self.comm.size > 1
        blocks = [NewtonBlock(loss, state.center, rank == index == 0, linked) for index, loss in enumerate(losses)]
        return Splitting(blocks, NewtonCenter(penalty, self.data.loss.quadratic, _MODEL_ACCURACY), RELAXATION)

    def forecast(self, state: State, report: Report, penalty: Regulariser) -> Forecast:
        memory: NewtonState = state.center
        stage: NewtonStage = state.problem.stage
        point, costs, size = memory.accepted, self.data.costs, len(state.z)
        assert point is not None and memory.fulfilled is not None
        state.history[-1].dual_residual, stage.error = point.error, stage.error or point.error
        gap = math.inf if penalty.unpenalised.all() else _gap_estimate(point, penalty)
        stage.spent += costs.iteration(size, memory.fulfilled)
        if memory.rejections >= _MOST_REJECTIONS:  # the model is beyond repair, so buy the best there is
            stage.spent += costs.best_price(size)
            state.z, memory.model, memory.accepted, memory.secant = point.z, None, None, None
        request = costs.request(size, memory.fulfilled, stage.spent)
        if memory.model is None or self._worth_measuring(memory, request, size, gap):
            memory.request = request
        if point.objective < stage.objective - 1e-13 * abs(point.objective):
            stage.objective, stage.progress.iteration = point.objective, state.iteration
        stalled = stage.progress.stalled(point.error, state.iteration, _PATIENCE) or point.optimal
        if memory.rejections:
            return Forecast(math.inf, stalled)
        # The newest point has not been evaluated, so expect of its step what the last one achieved.
        exact = self.data.loss.quadratic and memory.fulfilled.fraction == 1
        contraction = _MODEL_ACCURACY / 10 if exact else min(max(memory.contraction, _MODEL_ACCURACY), 1.0)
        error, ceiling = contraction * point.error, point.objective + 1e-11 * abs(point.objective)
        return self._qualify(state, Forecast(error / (stage.error or 1.0), stalled, contraction * gap, ceiling), gap)

    def _qualify(self, state: State, forecast: Forecast, gap: float) -> Forecast:
        """Where steps cost next to nothing, take the coefficients to full precision, and not only the objective."""
        row, stage = state.history[-1], state.problem.stage
        row.objective = state.center.accepted.objective * self.data.objective_unit
        row.gap_estimate = gap if gap < math.inf else None
        polishing = self.data.costs.negligible and self.options.tol <= Options.tol and stage.spent < _POLISHING_SECONDS
        polished = forecast.reduction * stage.error <= _POLISHED * state.problem.slope_size
        return forecast._replace(finished=polished or not polishing)

    def sources(self, state: State) -> list[Tensor]:
        return [state.z] * len(state.workers)

    def retain(self, old: Tensor, new: Tensor) -> Tensor:
        return new

    def begin_stage(
        self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser, gradient: Tensor, move: Move | None
    ) -> None:
        costs, size = self.data.costs, len(state.z)
        if state.center is None:
            state.center = NewtonState(costs.request(size))
        elif move is not None:
            memory: NewtonState = state.center
            memory.accepted, memory.rejections = None, 0
            if not move.identity:
                model, memory.request, memory.secant = memory.model, costs.request(size), None
                low_rank = memory.request.rows == 0
                memory.model = _carry(model, move) if low_rank and isinstance(model, LowRank) else None
        if move is not None:
            spent = state.problem.stage.spent if move.identity and state.problem.stage else 0.0
            state.problem.stage = NewtonStage(Progress(iteration=state.iteration), spent=spent)
        state.problem.stage.error = float(penalty.violation(state.z, gradient).norm())

    def try_first(self, state: State, guess: Tensor, objective: float, penalty: Regulariser) -> None:
        gradient = state.problem.gradient[state.problem.coordinates]
        violation = penalty.violation(state.z, gradient)
        state.center.accepted = Accepted(state.z, gradient, violation, objective, float(violation.norm()))
        state.z = guess

    def _worth_measuring(self, memory: NewtonState, new: Request, size: int, gap: float) -> bool:
        """Rent or buy: measure the curvature again once iterating on the old model has cost as much as that would."""
        costs, old = self.data.costs, memory.fulfilled
        assert old is not None and memory.accepted is not None
        each, price = costs.iteration(size, old), costs.measurement(size, new)
        paid = (memory.age + 1) * each >= price and (memory.contraction > _GOOD_CONTRACTION or 4 * price < each)
        better = new.rows >= 2 * old.rows > 0 or new.rows > old.rows == 0 or new.precise > old.precise
        nearly_done = gap * min(memory.contraction, 1.0) ** (2 * price / each) < self.options.tol
        change = abs(memory.accepted.objective - memory.measured_at)
        stale = not self.data.loss.quadratic and change > _STALE * abs(memory.accepted.objective)
        return paid and (stale or (better and not nearly_done))


class HingedStrategy(NewtonStrategy):
    """The iterations see only an augmented loss, which changes with the multipliers after every survey."""

    def begin_stage(
        self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser, gradient: Tensor, move: Move | None
    ) -> None:
        super().begin_stage(state, losses, penalty, gradient, move)
        state.problem.stage.error = 0.0  # unknown until the next step

    def try_first(self, state: State, guess: Tensor, objective: float, penalty: Regulariser) -> None:
        """A guess would need multipliers to match, so it is passed over."""

    def _qualify(self, state: State, forecast: Forecast, gap: float) -> Forecast:
        """Solve well within the present gap, or the multipliers drift where a weak penalty should steer them."""
        loose = self.options.tol < _INNER_SHARE * min(state.problem.gap, 1.0) < forecast.gap < math.inf
        solved = forecast.reduction * state.problem.stage.error < 1e-13
        return Forecast(1.0 if loose else forecast.reduction, forecast.stalled or solved, ceiling=forecast.ceiling)

    def _worth_measuring(self, memory: NewtonState, new: Request, size: int, gap: float) -> bool:
        return True  # the curvature jumps whenever a row meets the kink, which secants cannot follow


def _carry(model: LowRank, move: Move) -> LowRank:
    """The model on another working set, with those secants that keep most of their curvature."""
    diagonal = torch.where(move.fresh, model.diagonal.mean(), move(model.diagonal))
    carried = LowRank(diagonal, stretch=model.stretch)
    for step, change in zip(model.steps, model.changes, strict=True):
        if dot(move(step), move(change)) > dot(step, change) / 2:
            carried.steps.append(move(step))
            carried.changes.append(move(change))
    return carried


def _gap_estimate(point: Accepted, penalty: Regulariser) -> float:
    """The relative duality gap on the working set, to first order, from the gradient alone."""
    settled = point.violation * (penalty.free(point.z) | penalty.weak(point.z))  # a survey's dual point removes these
    pull = settled - point.gradient
    held, lean = float(penalty.value(point.z)), dot(pull, point.z)
    loss = point.objective - held
    gaps = [held + penalty.conjugate(s * pull) - s * lean + (1 - s) ** 2 * loss for s in penalty.dual_scales(pull)]
    return (max(min(gaps), 0.0) + dot(settled, settled)) / (point.objective or 1.0)
