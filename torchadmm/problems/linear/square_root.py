"""Linear models by proximal Newton on the Hessian's square root, for what is too ill-conditioned for the matrix.

Its damping, its line search and its measure of error all go by the scores, so collinear columns do not affect them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.measurement import Request
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.certificate import score_rounding
from torchadmm.problems.linear.expansion import Expansion, over_pieces
from torchadmm.problems.linear.shard import Evaluation, ShardLoss
from torchadmm.problems.linear.strategy import Forecast, Restricted, Stage, Strategy
from torchadmm.problems.linear.working_set import Move
from torchadmm.result import Iteration
from torchadmm.solvers.newton.state import Point
from torchadmm.terms.losses import Curvature

_LENGTHS = (0.0, *(2.0**-k for k in range(24, 0, -2)), 0.5, 0.75, 1.0)  # that the line search compares
_LEAST_DAMPING, _FIRST_DAMPING = 1e-12, 1e-4  # each row's added curvature, as a share of the objective
_EASING = 30.0  # of the damping, after a whole step
_PATIENCE = 4  # steps that gain only rounding
_FALLING = 0.8  # of the decrement. Nearly separated rows move on under a faint penalty, and the objective cannot tell


@dataclass
class SquareRootState:
    z: Tensor
    objective: float
    damping: float = _FIRST_DAMPING
    idle: int = 0
    energy: float = math.inf  # the least squared decrement so far
    falling: bool = True  # the last step lowered it


SquareRootStage = Stage[SquareRootState]


class SquareRootStrategy(Strategy[SquareRootState]):
    def begin(self, old: SquareRootStage | None, move: Move, problem: Restricted, start: Point) -> SquareRootStage:
        damping = _FIRST_DAMPING if old is None else old.solver.damping
        return Stage(SquareRootState(start.z, start.objective, damping), Request(metric="full"))

    def step(self, stage: SquareRootStage, problem: Restricted, turn: Turn) -> Iteration:
        solver, penalty, losses, z = stage.solver, problem.penalty, problem.losses, stage.solver.z

        def damped(piece: ShardLoss, at: Evaluation) -> tuple[Tensor, Curvature]:
            curvature = piece.loss.curvature(at.scores, piece.shard.targets, at.slope)
            return at.slope, curvature.raised(0.0 if piece.quadratic else solver.damping * abs(solver.objective))

        expansion = Expansion(self.data, losses, [z] * len(losses), losses[0].layout.coordinates, damped, self.comm)
        model, gradient = expansion.rooted(reach=max(float(z.norm()), 1.0))
        target = self.comm.first(penalty.minimise_exactly(model, z, gradient, turn.deadline).nan_to_num_(0.0, 0.0, 0.0))
        image = model.root @ (target - z)
        energy = dot(image, image) + dot(penalty.curvature * (target - z), target - z)  # Newton's decrement, squared
        (energy,), heights, noise = self._along(problem, z, target, energy * (self.comm.rank == 0), turn)
        best = min(heights, key=heights.__getitem__)
        length = 1.0 if heights[1.0] <= heights[best] + noise else best
        solver.z, solver.objective = target if length == 1 else torch.lerp(z, target, length), heights[length]
        factor = 1 / _EASING if length == 1 else 1 / max(length, _LENGTHS[1])
        solver.damping = min(max(solver.damping * factor, _LEAST_DAMPING), 1 / _LEAST_DAMPING)
        solver.falling = energy < _FALLING * solver.energy
        gained = heights[length] < heights[0.0] - noise or solver.falling
        solver.idle, solver.energy = 0 if gained else solver.idle + 1, min(energy, solver.energy)
        error, gap = math.sqrt(energy), energy / max(abs(solver.objective), 1e-300)
        stage.error, stage.forecast = stage.error or error, Forecast(error, solver.idle >= _PATIENCE, gap)
        row = Iteration(iteration=turn.iteration, method="proximal_newton", dual_residual=error, variables=len(z))
        if not self.data.costs.hinged:
            row.objective, row.gap_estimate = solver.objective, gap
        return row

    def try_first(self, stage: SquareRootStage, guess: Tensor, start: Point, penalty: Regulariser) -> None:
        """A guess would spare less than a step."""

    def names(self, stage: SquareRootStage) -> tuple[str, str]:
        return "hessian", "closed_form"

    def prices(self, stage: SquareRootStage) -> tuple[float, float]:
        return 0.0, self.data.costs.today.rooted_step(len(stage.solver.z))

    def _along(
        self, problem: Restricted, z: Tensor, target: Tensor, number: float, turn: Turn
    ) -> tuple[list[float], dict[float, float], float]:
        """The sum of `number`, the objective at each length, and how much of that may be rounding."""

        def sums(shard: int, rows: slice | None) -> list[Tensor]:
            piece = problem.losses[shard].piece(rows)
            return [piece.evaluate(z).slope.square().sum(0) @ piece.shard.weights, piece.along(z, target, _LENGTHS)]

        square, values, rounding = over_pieces(sums, problem.losses, score_rounding(problem.losses[0], z))
        values += self.comm.from_first(torch.stack([problem.penalty.value(z.lerp(target, t)) for t in _LENGTHS]))
        numbers, (square, values, rounding) = turn.all_reduce([number], square, values, self.comm.from_first(rounding))
        heights = dict(zip(_LENGTHS, values.nan_to_num(math.inf, math.inf).tolist(), strict=True))
        return numbers, heights, 2 * float(rounding * (square.sqrt() + rounding)) + 1e-15 * abs(heights[0.0])
