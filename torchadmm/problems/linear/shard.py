"""One worker's share of the mean loss, as a smooth function of the coordinates in a working set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.linalg.design import Design
from torchadmm.linalg.kernels import total
from torchadmm.linalg.matrix import BLOCK_SCORES
from torchadmm.problems.linear.hessian import ShardHessian, shard_hessian
from torchadmm.problems.linear.layout import Layout
from torchadmm.terms.losses import Curvature, Loss


@dataclass(frozen=True)
class Shard:
    design: Design
    loss: Loss
    targets: Tensor  # one-hot targets are in int8
    weights: Tensor  # they sum to 1 over all workers
    offset: Tensor | None
    share: float  # the sum of its weights
    weightless: Tensor | None = None  # a mask of rows, if any has a weight of zero

    def rows(self, rows: slice) -> "Shard":
        """A piece, which keeps the `share` of the whole."""
        offset, weightless = (None if vector is None else vector[rows] for vector in (self.offset, self.weightless))
        targets, weights = self.targets[:, rows].double(), self.weights[rows]
        return Shard(self.design.rows(rows), self.loss, targets, weights, offset, self.share, weightless)


class Evaluation(NamedTuple):
    scores: Tensor
    value: Tensor
    slope: Tensor


class ShardLoss:
    """With many outputs and rows it keeps no scores, and `evaluate` is only for its `pieces`.

    Points are on the algebra's device. Only `value_and_gradient` and the Hessian bring their answers back to it.
    """

    def __init__(
        self, shard: Shard, layout: Layout, design: Design | None = None, loss: Loss | None = None, noise: float = 0.0
    ) -> None:
        self.loss = loss or shard.loss
        self.shard = shard
        self.layout = layout
        self.design = layout.selected(shard.design) if design is None else design
        self.noise = noise  # of its values, relatively, if its products are in float32
        self.quadratic = shard.loss.quadratic
        self._keeps = keeps_scores(*shard.targets.shape)
        self._last: tuple[Tensor, Evaluation] | None = None
        self._fetched: tuple[Tensor, Tensor, Tensor] | None = None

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
            other._last = x, Evaluation(scores, torch.dot(values, self.shard.weights), slope)
        return other

    @property
    def pieces(self) -> Sequence[slice | None]:
        """For `piece`, which takes None for all the rows."""
        return [None] if self._keeps else self.shard.design.matrix.cuts(len(self.shard.targets), torch.float64)

    def piece(self, rows: slice | None) -> "ShardLoss":
        return self if rows is None else ShardLoss(self.shard.rows(rows), self.layout, self.design.rows(rows))

    def scores(self, x: Tensor) -> Tensor:
        return self.design.apply(self.placed(x))

    def placed(self, x: Tensor) -> Tensor:
        return self.layout.placed(x, self.design.mean.device)

    def adjoint(self, slopes: Tensor) -> Tensor:
        return self.layout.gather(self.design.adjoint(slopes))

    def evaluate(self, x: Tensor) -> Evaluation:
        return self._known(x) or self._keep(x, self.design.scan(self.placed(x), self._evaluate))

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        if self._fetched is not None:
            (point, *found), self._fetched = self._fetched, None
            if point is x:
                return float(found[0]), found[1]
        value, gradient = moved(self.unread(x), x.device)
        return float(value), gradient

    def unread(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient, where the rows are."""
        if known := self._known(x):
            return known.value, self.adjoint(self._weighted(slice(None), known.slope))
        blocks: dict[int, Evaluation] = {}

        def slopes(rows: slice, scores: Tensor) -> Tensor:
            at = self._evaluate(rows, scores)
            blocks[rows.start] = at if self._keeps else Evaluation(x, at.value, x)
            return self._weighted(rows, at.slope)

        gradient = self.layout.gather(self.design.sweep(self.placed(x), slopes))
        ordered = [blocks[start] for start in sorted(blocks)]
        return self._keep(x, ordered).value if self._keeps else total(at.value for at in ordered), gradient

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
                part = self._curvature(rows, self._evaluate(rows, scores))
                both[0, :, rows], both[1, :, rows] = part.diagonal, 0.0 if part.coupling is None else part.coupling

            self.design.scan(self.placed(x), fill)
            curvature = Curvature(*both)
        return shard_hessian(self.design, self.layout, x, curvature, uniform=self.quadratic)

    def _evaluate(self, rows: slice, scores: Tensor) -> Evaluation:
        shard, scores = self.shard, scores.double() if self._keeps else scores
        if shard.offset is not None:
            scores += shard.offset[..., rows]
        if shard.weightless is not None:  # so that such a row cannot overflow
            scores.masked_fill_(shard.weightless[rows], 0.0)
        values, slope = self.loss.on(rows).evaluate(scores, shard.targets[:, rows].to(scores.dtype))
        return Evaluation(scores, torch.dot(values.double(), shard.weights[rows]), slope)

    def _weighted(self, rows: slice, slope: Tensor) -> Tensor:
        return slope * self.shard.weights[rows].to(slope.dtype)

    def _curvature(self, rows: slice, at: Evaluation) -> Curvature:
        targets, weights = self.shard.targets[:, rows].to(at.slope.dtype), self.shard.weights[rows].to(at.slope.dtype)
        return self.loss.curvature(at.scores, targets, at.slope).weighted(weights)

    def _known(self, x: Tensor) -> Evaluation | None:
        """On a device, to compare the points would take a wait."""
        if self._last and (self._last[0] is x or (x.is_cpu and torch.equal(self._last[0], x))):
            return self._last[1]
        return None

    def _keep(self, x: Tensor, blocks: Sequence[Evaluation]) -> Evaluation:
        scores, values, slopes = zip(*blocks, strict=True)
        whole = blocks[0] if len(blocks) == 1 else Evaluation(torch.cat(scores, 1), total(values), torch.cat(slopes, 1))
        self._last = x, whole
        return whole


def keeps_scores(outputs: int, rows: int) -> bool:
    return outputs == 1 or outputs * rows <= BLOCK_SCORES


def fetch(losses: Sequence[ShardLoss], x: Tensor) -> None:
    """Prepare each one's next `value_and_gradient`, which is at x, with one wait for them all."""
    if len(losses) > 1 and x.device != losses[0].design.mean.device:
        found = moved([part for loss in losses for part in loss.unread(x)], x.device)
        for loss, value, gradient in zip(losses, found[::2], found[1::2], strict=True):
            loss._fetched = x, value, gradient
