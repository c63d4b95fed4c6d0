"""Iterative refinement: gradients to the accuracy of float64, from products in float32."""

from dataclasses import replace

import torch
from torch import Tensor

from torchadmm.problems.linear.shard import ShardLoss


class AnchoredLoss(ShardLoss):
    """One pass in float64 gives the scores s̄, slopes r̄ and gradient ḡ at an anchor x̄. Near it, products only correct:

        s = s̄ + X(x − x̄)        g = ḡ + Xᵀw(r − r̄)

    Their rounding is in proportion to those corrections, and the data is not widened again.
    """

    def __init__(self, exact: ShardLoss, anchor: Tensor, noise: float) -> None:
        fresh = ShardLoss(exact.shard, exact.layout, exact.design)  # so that a resumed run finds the same bits
        self._anchor, self._gradient, self._at = anchor, fresh.unread(anchor)[1], fresh.evaluate(anchor)
        shard, design = replace(exact.shard, offset=self._at.scores), replace(exact.design, dtype=torch.float32)
        super().__init__(shard, exact.layout, design, noise=noise)
        self._last = anchor, self._at

    def placed(self, x: Tensor) -> Tensor:
        return super().placed(x - self._anchor)

    def unread(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, correction = super().unread(x)
        return value, self._gradient + correction

    def _weighted(self, rows: slice, slope: Tensor) -> Tensor:
        return super()._weighted(rows, slope - self._at.slope[:, rows])
