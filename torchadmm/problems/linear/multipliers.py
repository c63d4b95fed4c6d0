"""The outer variables of a loss that is solved by splitting its scores off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.terms.losses import Hinged, Loss

_EASY, _HARD = 8, 25  # iterations
_FAST, _SLOW = 3.0, 1.5
_EFFORT, _LEAST, _GAIN = 20, 1.3, 0.5
_STIFFEST = 1e6  # beyond it, rounding in the scores spoils the multipliers


@dataclass
class Multipliers:
    values: list[Tensor]  # one for each row of each shard
    stiffness: float = 1.0
    gap: float = math.inf  # at the last update
    products: int = 0  # that conjugate gradients have taken since

    @classmethod
    def start(cls, data: Data) -> "Multipliers | None":
        return (
            cls([torch.zeros_like(shard.targets) for shard in data.shards]) if isinstance(data.loss, Hinged) else None
        )

    def losses(self, data: Data) -> list[Loss]:
        assert isinstance(data.loss, Hinged)
        return [data.loss.augmented(values, self.stiffness) for values in self.values]

    def update(self, losses: Sequence[ShardLoss], points: Sequence[Tensor], iterations: int, gap: float) -> None:
        """A stiffer splitting needs fewer updates and has harder subproblems, so stiffen it while they are easy."""
        self.values = [loss.evaluate(x).slope for loss, x in zip(losses, points, strict=True)]
        factor = _FAST if iterations <= _EASY else _SLOW if iterations <= _HARD else 0.7
        if self.products:
            factor = min(max((_EFFORT / self.products) ** 0.5, _LEAST if gap > _GAIN * self.gap else 1.0), _FAST)
        self.stiffness, self.gap, self.products = min(self.stiffness * factor, _STIFFEST), gap, 0
