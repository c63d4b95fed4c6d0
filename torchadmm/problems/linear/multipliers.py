"""The outer variables of a loss that is solved by splitting its scores off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.linalg import reproducible
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.certificate import Survey
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import Stage
from torchadmm.solvers.newton.state import Point
from torchadmm.terms.losses import Hinged, Loss

_REDUCTION = 0.03  # of the error and of the gap between updates, where a step is a whole Newton step or a local solve
# Conjugate gradients pay for every digit. A survey is due once the subproblem's gap is expected to be the first share
# of the last gap, and an update if it proves to be the second share of the present one.
_EXPECTED, _SOLVED = 0.4, 0.3
_EASY, _HARD = 8, 25  # iterations
_EFFORT = 20  # products between updates, which take about as long as the passes over all rows beside them
_FASTEST, _SLOWEST = 3.0, 1.3  # growth of the stiffness; a faster one loses more in the subproblems than it saves
_STIFFEST = 1e6  # beyond it, rounding in the scores spoils the multipliers


@dataclass
class Multipliers:
    values: list[Tensor]  # one for each row of each shard
    stiffness: float = 1.0
    gap: float = math.inf  # at the last update

    @classmethod
    def start(cls, data: Data, penalty: Regulariser) -> "Multipliers | None":
        if not isinstance(data.loss, Hinged):
            return None
        stiffness = 1.0
        if (
            penalty.smooth
            and not penalty.absent
            and data.costs.newton_model(len(penalty.curvature), True).metric == "products"
        ):
            # A row's curvature then matches the ridge along that row, which conjugate gradients find easy.
            stiffness = min(data.costs.rows / reproducible.sums(penalty.inverse_curvature)[0], _FASTEST)
        return cls([torch.zeros_like(shard.targets) for shard in data.shards], stiffness)

    def losses(self, data: Data) -> list[Loss]:
        assert isinstance(data.loss, Hinged)
        return [data.loss.augmented(values, self.stiffness) for values in moved(self.values, data.rows_device)]

    def due(self, stage: Stage[Any], gap: float, tol: float) -> bool:
        """Whether the subproblem seems solved well enough for a survey."""
        forecast, gap = stage.forecast, min(gap, 1.0)
        if stage.products and forecast.gap < math.inf:
            return forecast.gap <= _EXPECTED * max(gap, tol)
        # Solve well within the present gap, or the multipliers drift where a weak penalty should steer them.
        drifting = tol < _REDUCTION * gap < forecast.gap < math.inf
        return forecast.error <= max(0.0 if drifting else _REDUCTION * stage.error, 1e-13)

    def premature(self, stage: Stage[Any], penalty: Regulariser, found: Survey) -> bool:
        """Whether the survey shows that it was not."""
        excess = Point.at(penalty, found.z, found.gradient, found.loss).excess if stage.products else 0.0
        return excess > max(_SOLVED * (found.objective - max(found.bound, 0.0)), 0.0)

    def update(
        self, losses: Sequence[ShardLoss], points: Sequence[Tensor], iterations: int, products: int, gap: float
    ) -> None:
        """A stiffer splitting needs fewer updates and has harder subproblems, so stiffen it while they are easy."""
        self.values = [loss.evaluate(x).slope for loss, x in zip(losses, points, strict=True)]
        factor = _FASTEST if iterations <= _EASY else 1.5 if iterations <= _HARD else 0.7
        if products:  # they grow as the root of the stiffness, which must still rise while the gap fails to halve
            factor = min(max(math.sqrt(_EFFORT / products), _SLOWEST if 2 * gap > self.gap else 1.0), _FASTEST)
        self.stiffness, self.gap = min(self.stiffness * factor, _STIFFEST), gap
