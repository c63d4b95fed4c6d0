"""Linear models under the Hessian metric: when to measure curvature, and how much of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchadmm.admm.hessian.block import RELAXATION, NewtonBlock
from torchadmm.admm.hessian.center import NewtonCenter
from torchadmm.admm.hessian.memory import Accepted, NewtonState
from torchadmm.admm.parts import Report, Splitting
from torchadmm.admm.state import State
from torchadmm.admm.stopping import Progress
from torchadmm.linalg.curvature import LowRank
from torchadmm.linalg.kernels import dot
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.cost import P
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import Forecast
from torchadmm.problems.linear.working_set import Move

_PATIENCE = 30
_MODEL_ACCURACY = 1e-3


@dataclass
class NewtonStage:
    progress: Progress
    error: float = 0.0  # at the last survey
    objective: float = math.inf
    waste: float = 0.0  # modelled seconds spent on this working set


@dataclass(frozen=True)
class NewtonStrategy:
    data: Data

    def splitting(self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser) -> Splitting:
        blocks = [NewtonBlock(loss, state.center) for loss in losses]
        return Splitting(blocks, NewtonCenter(penalty, _MODEL_ACCURACY), RELAXATION)

    def forecast(self, state: State, report: Report, penalty: Regulariser) -> Forecast:
        memory: NewtonState = state.center
        stage: NewtonStage = state.problem.stage
        point, row = memory.accepted, state.history[-1]
        assert point is not None and memory.fulfilled is not None
        row.objective, row.dual_residual = point.objective * self.data.objective_unit, point.error
        self._schedule(memory, stage, len(state.z))
        if point.objective < stage.objective * (1 - 1e-13):
            stage.objective, stage.progress.iteration = point.objective, state.iteration
        stalled = stage.progress.stalled(point.error, state.iteration, _PATIENCE) or point.error == 0
        if memory.backtracking:
            return Forecast(math.inf, None, stalled)
        exact = self.data.loss.quadratic and memory.fulfilled.fraction == 1
        contraction = _MODEL_ACCURACY if exact else min(max(memory.contraction, 0.01), 1.0)
        gap = row.gap_estimate = _gap_estimate(point, penalty)
        return Forecast(contraction * point.error / (stage.error or 1.0), contraction * gap, stalled)

    def anchored(self, state: State) -> Tensor:
        return (state.z != 0) | (state.center.accepted.z != 0)

    def begin_stage(
        self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser, gradient: Tensor, move: Move | None
    ) -> None:
        error = float(penalty.violation(state.z, gradient).norm())
        if state.center is None:
            state.center = NewtonState(self.data.costs.request(len(state.z)))
            state.problem.stage = NewtonStage(Progress(iteration=state.iteration))
        elif move is not None:
            self._carry(state.center, gradient, move)
            state.problem.stage = NewtonStage(Progress(iteration=state.iteration))
        state.problem.stage.error = error

    def _carry(self, memory: NewtonState, gradient: Tensor, move: Move) -> None:
        """Keep the pending line search, and the secants of a low-rank model, on the new working set."""
        point, model = memory.accepted, memory.model
        assert point is not None
        known = move(point.gradient).add_(gradient * move.fresh)
        memory.accepted = Accepted(move(point.z), known, move(point.violation), point.objective, point.error)
        memory.request, memory.model, memory.secant = self.data.costs.request(len(gradient)), None, None
        if isinstance(model, LowRank) and memory.request.rows == 0 and P("KEEP", 1):
            steps, changes = move(model.steps), move(model.changes)
            sound = (steps * changes).sum(1) > 0.5 * (model.steps * model.changes).sum(1)
            diagonal = move(model.diagonal).masked_fill_(move.fresh, float(model.diagonal.mean()))
            memory.model = LowRank(diagonal, steps[sound], changes[sound])

    def _schedule(self, memory: NewtonState, stage: NewtonStage, size: int) -> None:
        """Rent or buy: measure the curvature again once iterating on the old model has cost as much as that would."""
        costs, old = self.data.costs, memory.fulfilled
        assert old is not None
        each = costs.iteration(size) + (costs.factorisation(size) if old.rows else 0.0)
        stage.waste += each
        new = costs.request(size, old, stage.waste / P("ESC", 4))
        price = costs.assembly(size, new.rows) if new.rows else P("DP", 3) * costs.iteration(size)
        better = new.rows >= 2 * old.rows > 0 or (new.rows > old.rows == 0) or new.precise > old.precise
        if (
            (better or not self.data.loss.quadratic)
            and (memory.age + 1) * each >= P("RENT", 1) * price
            and memory.contraction > P("GOOD", 0.1)
        ):
            memory.request = new


def _gap_estimate(point: Accepted, penalty: Regulariser) -> float:
    """The relative duality gap on the working set, to first order, from the gradient alone."""
    free = penalty.free(point.z)
    pull = point.gradient.neg().masked_fill_(free, 0.0)
    held, lean = float(penalty.value(point.z)), dot(pull, point.z)
    loss = point.objective - held
    gaps = [held + penalty.conjugate(s * pull) - s * lean + (1 - s) ** 2 * loss for s in penalty.dual_scales(pull)]
    return (max(min(gaps), 0.0) + dot(point.gradient * free, point.gradient)) / (point.objective or 1.0)
