"""One worker's share of the mean loss, as a smooth function of the coordinates in a working set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.design import Design
from torchadmm.linalg.kernels import dot
from torchadmm.linalg.matrix import BLOCK_SCORES
from torchadmm.problems.linear.hessian import ShardHessian
from torchadmm.problems.linear.layout import Layout
from torchadmm.terms.losses import Curvature, Loss


@dataclass(frozen=True)
class Shard:
    design: Design
    loss: Loss
    targets: Tensor  # one-hot targets are in int8
    weights: Tensor  # they sum to 1 over all workers
    offset: Tensor | None

    @cached_property
    def weightless(self) -> Tensor | None:
        return None if self.weights.all() else self.weights == 0

    def rows(self, rows: slice) -> "Shard":
        offset = None if self.offset is None else self.offset[rows]
        return Shard(self.design.rows(rows), self.loss, self.targets[:, rows].double(), self.weights[rows], offset)


class Evaluation(NamedTuple):
    scores: Tensor
    value: float
    slope: Tensor


class ShardLoss:
    """With many outputs and rows it keeps no scores, and `evaluate` is only for its `pieces`."""

    def __init__(
        self, shard: Shard, layout: Layout, design: Design | None = None, loss: Loss | None = None, noise: float = 0.0
    ) -> None:
        self.loss = loss or shard.loss
        self.shard = shard
        self.layout = layout
        self.design = shard.design.columns(layout.features) if design is None else design
        self.noise = noise  # of its values, relatively, if its products are in float32
        self.quadratic = shard.loss.quadratic
        self._keeps = len(shard.targets) == 1 or shard.targets.numel() <= BLOCK_SCORES
        self._last: tuple[Tensor, Evaluation] | None = None

    def with_noise(self, noise: float) -> "ShardLoss":
        """With products in float32, unless `noise` is 0."""
        if noise == 0:
            return self
        return ShardLoss(self.shard, self.layout, replace(self.design, dtype=torch.float32), self.loss, noise)

    def with_loss(self, loss: Loss) -> "ShardLoss":
        """It keeps the scores that are known."""
        other = ShardLoss(self.shard, self.layout, self.design, loss, self.noise)
        if self._last is not None:
            x, scores = self._last[0], self._last[1].scores
            values, slope = loss.evaluate(scores, self.shard.targets)
            other._last = x, Evaluation(scores, dot(values, self.shard.weights), slope)
        return other

    @property
    def pieces(self) -> Sequence[slice | None]:
        """For `piece`, which takes None for all the rows."""
        return [None] if self._keeps else self.shard.design.matrix.cuts(len(self.shard.targets), torch.float64)

    def piece(self, rows: slice | None) -> "ShardLoss":
        return self if rows is None else ShardLoss(self.shard.rows(rows), self.layout, self.design.rows(rows))

    def scores(self, x: Tensor) -> Tensor:
        return self.design.apply(self.layout.scatter(x))

    def adjoint(self, slopes: Tensor) -> Tensor:
        return self.layout.gather(self.design.adjoint(slopes))

    def evaluate(self, x: Tensor) -> Evaluation:
        return self._known(x) or self._keep(x, self.design.scan(self.layout.scatter(x), self._evaluate))

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        if known := self._known(x):
            return known.value, self.adjoint(known.slope * self.shard.weights)
        blocks: dict[int, Evaluation] = {}

        def slopes(rows: slice, scores: Tensor) -> Tensor:
            at = self._evaluate(rows, scores)
            blocks[rows.start] = at if self._keeps else Evaluation(x, at.value, x)
            return at.slope * self.shard.weights[rows].to(at.slope.dtype)

        gradient = self.layout.gather(self.design.sweep(self.layout.scatter(x), slopes))
        ordered = [blocks[start] for start in sorted(blocks)]
        return self._keep(x, ordered).value if self._keeps else sum(at.value for at in ordered), gradient

    def along(self, start: Tensor, end: Tensor, lengths: Sequence[float]) -> Tensor:
        """The value at start + t·(end − start) for each length t, from the scores at the two ends."""
        shard, first, last = self.shard, self.evaluate(start).scores, self.evaluate(end).scores
        values = [self.loss.evaluate(torch.lerp(first, last, t), shard.targets)[0] @ shard.weights for t in lengths]
        return torch.stack(values)

    def hessian(self, x: Tensor) -> ShardHessian:
        shard = self.shard
        if self.quadratic:
            curvature = Curvature(shard.weights[None])
        elif self._keeps:
            curvature = self._curvature(slice(0, len(shard.weights)), self.evaluate(x))
        else:
            both = shard.weights.new_zeros((2, *shard.targets.shape), dtype=torch.float32)

            def fill(rows: slice, scores: Tensor) -> None:
                for whole, part in zip(both, self._curvature(rows, self._evaluate(rows, scores)), strict=True):
                    whole[:, rows] = 0.0 if part is None else part

            self.design.scan(self.layout.scatter(x), fill)
            curvature = Curvature(*both)
        return ShardHessian(self.design, self.layout, x, curvature, uniform=self.quadratic)

    def _evaluate(self, rows: slice, scores: Tensor) -> Evaluation:
        shard, scores = self.shard, scores.double() if self._keeps else scores
        if shard.offset is not None:
            scores += shard.offset[rows]
        if shard.weightless is not None:  # so that such a row cannot overflow
            scores.masked_fill_(shard.weightless[rows], 0.0)
        values, slope = self.loss.on(rows).evaluate(scores, shard.targets[:, rows].to(scores.dtype))
        return Evaluation(scores, dot(values.double(), shard.weights[rows]), slope)

    def _curvature(self, rows: slice, at: Evaluation) -> Curvature:
        targets, weights = self.shard.targets[:, rows].to(at.slope.dtype), self.shard.weights[rows].to(at.slope.dtype)
        return self.loss.curvature(at.scores, targets, at.slope).weighted(weights)

    def _known(self, x: Tensor) -> Evaluation | None:
        return self._last[1] if self._last and (self._last[0] is x or torch.equal(self._last[0], x)) else None

    def _keep(self, x: Tensor, blocks: Sequence[Evaluation]) -> Evaluation:
        scores, values, slopes = zip(*blocks, strict=True)
        whole = blocks[0] if len(blocks) == 1 else Evaluation(torch.cat(scores, 1), sum(values), torch.cat(slopes, 1))
        self._last = x, whole
        return whole
