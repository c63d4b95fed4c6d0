"""Linear models under the scalar and diagonal metrics, where each worker solves its own subproblem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import Forecast
from torchadmm.problems.linear.working_set import Move
from torchadmm.solvers.admm.diagonal import FIRST_RHO, Weights, consensus_splitting
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.cholesky import LARGEST_FACTOR
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.parts import Report, Splitting
from torchadmm.solvers.admm.state import State
from torchadmm.solvers.admm.stopping import Progress
from torchadmm.transport.communicator import Communicator

_PATIENCE = 20
_SMALLEST_DENSE_SET = 128  # local solves make many passes, each in proportion to the set


@dataclass
class LocalStage:
    weights: Weights
    progress: Progress
    residual: float | None = None  # just after the last survey


@dataclass(frozen=True)
class LocalStrategy:
    data: Data
    options: Options
    comm: Communicator
    estimates_gap: ClassVar[bool] = False
    eagerness: ClassVar[float] = 0.5

    @property
    def smallest_set(self) -> int:
        costs = self.data.costs
        return costs.first_size() if costs.sparse else min(costs.first_size(), _SMALLEST_DENSE_SET)

    def splitting(self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser) -> Splitting:
        solver, weights = SOLVERS[self.options.chosen_solver](), state.problem.stage.weights
        return consensus_splitting(losses, solver, penalty, weights, self.options.tuning, self.options.settings)

    def forecast(self, state: State, report: Report, penalty: Regulariser) -> Forecast:
        stage: LocalStage = state.problem.stage
        fresh = stage.residual is None
        if report.residual > report.rounding or not fresh:
            stage.residual = stage.residual or report.residual
        stalled = stage.progress.stalled(report.residual, state.iteration, _PATIENCE)
        # Just after a change of penalty x still rests at z, and only the z-step knows better.
        moved = float((state.z - state.problem.best[state.problem.coordinates]).abs().max()) if fresh else 0.0
        stalled = report.residual + report.accuracy + moved <= report.rounding * (10 if stalled else 0.01)
        return Forecast(report.residual / stage.residual if stage.residual else 1.0, stalled)

    def sources(self, state: State) -> list[Tensor]:
        """The prox leaves z rough along the stiff directions, where a local solution is accurate."""
        return [worker.local.x for worker in state.workers]

    def retain(self, old: Tensor, new: Tensor) -> Tensor:
        """Dropping a coordinate jolts every local solution, so drop none until most of the set is idle."""
        both = torch.cat([old, new]).unique()
        return both if len(both) <= 2 * len(new) else new

    def begin_stage(
        self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser, gradient: Tensor, move: Move | None
    ) -> None:
        stage: LocalStage | None = state.problem.stage
        if move is None:
            state.problem.stage.residual = None
            return
        self._require_room(len(state.z))
        weights = self._weights(state.z, losses)
        # At a solution yᵢ = −∇fᵢ, and Σyᵢ lies in ∂g(z). Share out what the gradients lack of that.
        shortfall = penalty.violation(state.z, gradient) / weights.total
        for worker, loss, weight in zip(state.workers, losses, weights.local, strict=True):
            x = move(worker.local.x)
            value, own = loss.value_and_gradient(x)
            y = torch.addcmul(-own, weight, shortfall)
            worker.y = y if stage is None else torch.where(move.fresh, y, move(worker.y))
            worker.local = LocalState(x, value, own)
        if stage is None:
            state.rho = self.options.tuning.rho or FIRST_RHO
        state.problem.stage = LocalStage(weights, Progress(iteration=state.iteration))
        state.forget()

    def try_first(self, state: State, guess: Tensor, objective: float, penalty: Regulariser) -> None:
        state.z = guess

    def _weights(self, z: Tensor, losses: Sequence[ShardLoss]) -> Weights:
        scalar = self.options.chosen_metric == "scalar"
        if scalar and self.options.tuning.rho is not None:
            return Weights.uniform(z, len(losses), self.comm)
        return Weights.from_curvature([loss.hessian(z).diagonal() for loss in losses], self.comm, scalar=scalar)

    def _require_room(self, size: int) -> None:
        costs = self.data.costs
        rows = costs.rows * costs.outputs // (costs.ranks * len(self.data.shards))
        if self.options.chosen_solver == "cholesky" and size * min(size, rows) > LARGEST_FACTOR:
            raise InputError(
                f"x_solver='cholesky' would need a dense {min(size, rows):,} × {size:,} matrix on each worker, "
                f"above the limit of {LARGEST_FACTOR:,} numbers. Use 'pcg' or 'lbfgs'."
            )
