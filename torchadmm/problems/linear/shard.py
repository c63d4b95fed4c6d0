"""One worker's share of the mean loss, as a smooth function of the coordinates in a working set."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.design import Design
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import gram
from torchadmm.problems.linear.gram import sample_rows, weighted_gram
from torchadmm.problems.linear.layout import Layout
from torchadmm.terms.losses import Curvature, Loss


@dataclass(frozen=True)
class Shard:
    design: Design
    loss: Loss
    targets: Tensor
    weights: Tensor  # they sum to 1 over all workers
    offset: Tensor | None

    @cached_property
    def weightless(self) -> Tensor | None:
        return None if self.weights.all() else self.weights == 0


class Evaluation(NamedTuple):
    x: Tensor
    scores: Tensor
    value: float
    slope: Tensor


class ShardLoss:
    def __init__(self, shard: Shard, layout: Layout, design: Design | None = None, loss: Loss | None = None) -> None:
        self.loss = loss or shard.loss
        self.shard = shard
        self.layout = layout
        self.design = shard.design.columns(layout.features) if design is None else design
        self.quadratic = shard.loss.quadratic
        self._last: Evaluation | None = None

    def scores(self, x: Tensor) -> Tensor:
        return self.design.apply(self.layout.scatter(x))

    def adjoint(self, slopes: Tensor) -> Tensor:
        return self.layout.gather(self.design.adjoint(slopes))

    def evaluate(self, x: Tensor) -> Evaluation:
        if self._last is None or not torch.equal(self._last.x, x):
            shard, scores = self.shard, self.scores(x)
            if shard.offset is not None:
                scores += shard.offset
            if shard.weightless is not None:  # so that such a row cannot overflow
                scores.masked_fill_(shard.weightless, 0.0)
            values, slope = self.loss.evaluate(scores, shard.targets)
            self._last = Evaluation(x, scores, float(torch.dot(values, shard.weights)), slope)
        return self._last

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        at = self.evaluate(x)
        return at.value, self.adjoint(at.slope * self.shard.weights)

    def hessian(self, x: Tensor) -> "ShardHessian":
        shard = self.shard
        if self.quadratic:
            return ShardHessian(self, x, Curvature(shard.weights[None]))
        at = self.evaluate(x)
        return ShardHessian(self, x, self.loss.curvature(at.scores, shard.targets, at.slope).weighted(shard.weights))


class ShardHessian(Hessian):
    """XᵀCX, where C holds the weighted curvature of each row."""

    def __init__(self, function: ShardLoss, at: Tensor, rows: Curvature) -> None:
        self.function, self.at, self.rows = function, at, rows
        # A dense product waits for memory, so a batch of them is nearly free.
        self.batch_cost = 0.1 if isinstance(function.design.matrix, DenseMatrix) else 0.5

    def apply(self, v: Tensor) -> Tensor:
        if v.ndim > 1 and len(v) > (batch := max(1, (1 << 22) // max(1, self.rows.diagonal.numel()))):
            return torch.cat([self.apply(part) for part in v.split(batch)])
        return self.function.adjoint(self.rows.apply(self.function.scores(v)))

    def diagonal(self) -> Tensor:
        return self.function.layout.gather(self.function.design.squared_adjoint(self.rows.diagonal))

    def pooled_diagonal(self) -> Tensor:
        """The columns are standardised, so under the squared loss the sum is 1, and needs no pass over the data."""
        return self.function.shard.weights.sum().repeat(len(self.at)) if self.function.quadratic else self.diagonal()

    def matrix(self) -> Tensor:
        design, layout, (diagonal, coupling) = self.function.design, self.function.layout, self.rows
        if len(layout.features):
            return self.sampled(1.0, 0, torch.float64)
        # Intercepts alone need no rows.
        block = diagonal.new_zeros((1, 1)) if coupling is None else -gram(coupling.T)
        block.diagonal().copy_(diagonal.sum(1))
        return design.constant * block[layout.outputs][:, layout.outputs]

    def sampled(self, fraction: float, seed: int, dtype: torch.dtype) -> Tensor:
        rows, curvature = sample_rows(self.rows, fraction, seed)
        return weighted_gram(self.function.design, self.function.layout, rows, curvature, dtype)

    @property
    def root_rows(self) -> int:
        return self.rows.diagonal.numel()

    def root(self) -> Tensor:
        design, layout, (diagonal, coupling) = self.function.design, self.function.layout, self.rows
        everyone = torch.arange(diagonal.shape[1], device=diagonal.device)
        blocks = [block[:, layout.columns] for block in design.dense_rows(everyone, 4096, torch.float64)]
        columns = torch.cat([self.at.new_zeros((0, len(self.at))), *blocks])
        if coupling is None:
            return columns * diagonal.sqrt().T
        # diag(q) − ccᵀ = RᵀR with R = diag(√q)·(I − 1·pᵀ), for q = w·p, c = √w·p and Σp = 1
        mass = diagonal + coupling * coupling
        share = (mass / mass.sum(0)).nan_to_num(0.0)[layout.outputs].T
        own = torch.arange(len(mass), device=mass.device)[:, None, None] == layout.outputs
        return (mass.sqrt()[:, :, None] * (own.double() - share) * columns).flatten(0, 1)
