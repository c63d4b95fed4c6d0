"""The Hessian of one worker's loss on a working set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchadmm.linalg.design import Design
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import gram, take
from torchadmm.linalg.matrix import block_scores
from torchadmm.linalg.threads import parallel
from torchadmm.problems.linear.gram import sample_rows, weighted_gram
from torchadmm.problems.linear.layout import Layout
from torchadmm.terms.cox import RiskCurvature
from torchadmm.terms.losses import Curvature

_BATCH_SCORES = 1 << 22  # of a batch of products: 32 MB


@dataclass
class ShardHessian(Hessian):
    """XᵀCX, where C holds the weighted curvature of each row. Matrices and diagonals arrive on the device of `at`."""

    design: Design
    layout: Layout
    at: Tensor
    rows: Curvature
    uniform: bool = False  # C is the rows' weights, wherever it is taken

    def __post_init__(self) -> None:
        self.batch_cost = self.design.matrix.batch_cost

    def curved_rows(self) -> "ShardHessian":
        """The same matrix, from a copy of the rows that have curvature, if they are few."""
        rows = self.rows.diagonal.any(0).nonzero()[:, 0]
        if 2 * len(rows) > self.design.matrix.shape[0]:
            return self
        return replace(self, design=self.design.rows(rows), rows=self.rows.take(rows))

    def apply(self, v: Tensor) -> Tensor:
        if v.ndim > 1 and len(v) > (batch := max(1, _BATCH_SCORES // max(1, self.rows.diagonal.numel()))):
            return torch.cat([self.apply(part) for part in v.split(batch)])
        coefficients = self.layout.scatter(v).to(self.design.mean.device)
        if v.ndim > 1 and self.rows.coupling is not None:  # what all classes share has no curvature, and only rounds
            coefficients = coefficients - coefficients.mean(-2, keepdim=True)

        def curve(rows: slice, scores: Tensor) -> Tensor:
            return self.rows.take(rows).apply(scores.unflatten(0, coefficients.shape[:-1])).flatten(0, -2)

        image = self.design.sweep(coefficients.flatten(0, -2), curve, light=True)
        return self.layout.gather(image.view(coefficients.shape).to(v.device))

    def diagonal(self) -> Tensor:
        return self.layout.gather(self.design.squared_adjoint(self.rows.diagonal).to(self.at.device))

    def pooled_diagonal(self) -> Tensor:
        """The columns are standardised, so if all rows have the same curvature the sum needs no pass over the data."""
        constant = self.uniform or not self.layout.scatter(self.at)[:, :-1].count_nonzero()
        if constant:
            return self.layout.gather(self.levels()[:, None].expand(self.layout.shape))
        rough = self.design.matrix.sparse and bool(self.rows.diagonal.all())  # or a column might seem to have none
        return self.layout.gather(self.design.squared_adjoint(self.rows.diagonal, rough).to(self.at.device))

    def levels(self) -> Tensor:
        return self.rows.diagonal.sum(1).double().to(self.at.device)

    def matrix(self) -> Tensor:
        layout, diagonal, coupling = self.layout, self.rows.diagonal, self.rows.coupling
        if len(layout.features):
            return self.sampled(1.0, 0, torch.float64)
        # Intercepts alone need no rows.
        block = diagonal.new_zeros((1, 1)) if coupling is None else -gram(coupling.T)
        block.diagonal().copy_(diagonal.sum(1))
        if not layout.full:
            outputs = layout.on(block.device).outputs
            block = block[outputs][:, outputs]
        return (self.design.constant * block.double()).to(self.at.device)

    def sampled(self, fraction: float, seed: int, dtype: torch.dtype) -> Tensor:
        return weighted_gram(self.design, self.layout, *sample_rows(self.rows, fraction, seed), dtype).to(
            self.at.device
        )

    def blocks(self, fraction: float, seed: int, dtype: torch.dtype, shared: bool) -> Tensor:
        curvatures = self.rows.diagonal.mean(0, keepdim=True) if shared else self.rows.diagonal
        layout = self.layout.first_output
        blocks = curvatures.new_empty((len(curvatures), len(layout.coordinates), len(layout.coordinates)), dtype=dtype)

        def measure(k: int) -> None:
            sample = sample_rows(Curvature(curvatures[k, None]), fraction, seed + k)
            blocks[k] = weighted_gram(self.design, layout, *sample, dtype)

        parallel(measure, range(len(blocks)))
        return blocks.to(self.at.device)

    @property
    def root_rows(self) -> int:
        return self.rows.diagonal.numel()

    def root(self) -> Tensor:
        layout, diagonal, coupling = self.layout.on(self.design.mean.device), self.rows.diagonal, self.rows.coupling
        everyone = torch.arange(diagonal.shape[1], device=diagonal.device)
        blocks = [block[:, layout.columns] for block in self.design.dense_rows(everyone, 4096, torch.float64)]
        columns = torch.cat([self.design.mean.new_zeros((0, len(self.at))), *blocks])
        if coupling is None:
            return (columns * diagonal.sqrt().T).to(self.at.device)
        # diag(q) − ccᵀ = RᵀR with R = diag(√q)·(I − 1·pᵀ), for q = w·p, c = √w·p and Σp = 1
        mass = diagonal + coupling * coupling
        share = (mass / mass.sum(0)).nan_to_num(0.0)[layout.outputs].T
        own = torch.arange(len(mass), device=mass.device)[:, None, None] == layout.outputs
        return (mass.sqrt()[:, :, None] * (own.double() - share) * columns).flatten(0, 1).to(self.at.device)


@dataclass
class RiskHessian(ShardHessian):
    """(LX)ᵀ·LX, where L takes running means, and so needs every row. Its diagonals are upper bounds."""

    rows: RiskCurvature

    def curved_rows(self) -> ShardHessian:
        return self

    def matrix(self) -> Tensor:
        matrix = self.design.mean.new_zeros((len(self.at), len(self.at)))
        for block in self._roots():
            matrix += gram(block)
        return matrix.to(self.at.device)

    def sampled(self, fraction: float, seed: int, dtype: torch.dtype) -> Tensor:
        return self.matrix().to(dtype)

    def blocks(self, fraction: float, seed: int, dtype: torch.dtype, shared: bool) -> Tensor:
        return self.sampled(fraction, seed, dtype)[None]

    @property
    def root_rows(self) -> int:
        return len(self.rows.share)

    def root(self) -> Tensor:
        return torch.cat([self.design.mean.new_zeros((0, len(self.at))), *self._roots()]).to(self.at.device)

    def residuals(self) -> Tensor:
        """The score residuals, as coordinates × rows, where the rows are."""
        units = self.layout.scatter(self.design.mean.new_ones(len(self.at)).diag())[:, 0]
        batches = units.split(max(1, _BATCH_SCORES // 8 // max(1, self.rows.sets.size)))  # it holds several at once
        return torch.cat([self.rows.residuals(self.design.apply(batch)) for batch in batches])

    def _roots(self) -> Iterator[Tensor]:
        """LX, a few whole ties at a time."""
        design, edges, size = self.design, self.rows.sets.edges, len(self.design.mean) + 1
        height = max(min(4 * size, _BATCH_SCORES // size), block_scores(design.mean.device) // size, 1)
        cuts = np.unique(edges.searchsorted([*range(0, edges[-1], height), edges[-1]])).tolist()
        columns, mean = self.layout.on(design.mean.device).columns, design.mean.new_zeros(())
        for first, last in pairwise(cuts):
            part = self.rows.part(slice(first, last))
            ascending, places = part.sets.order.sort()
            (block,) = design.dense_rows(ascending, len(ascending), torch.float64)
            block = take(block if self.layout.full else take(block, columns, 1), places.argsort(), 0)
            root, mean = part.root(block.T.contiguous(), mean)
            yield root.T


def shard_hessian(design: Design, layout: Layout, at: Tensor, rows: Curvature, uniform: bool = False) -> ShardHessian:
    if isinstance(rows, RiskCurvature):
        return RiskHessian(design, layout, at, rows)
    return ShardHessian(design, layout, at, rows, uniform)
