"""The pooled loss to second order, in a few coordinates and in float64."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.linalg.iterative import pcg
from torchadmm.linalg.kernels import dot, total
from torchadmm.linalg.threads import parallel_sums
from torchadmm.metrics.rooted import Rooted
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.hessian import ShardHessian, shard_hessian
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import Evaluation, Shard, ShardLoss
from torchadmm.terms.losses import Curvature
from torchadmm.transport.communicator import Communicator

LARGEST_EXPANSION = 2000  # coefficients of features; the eigenvectors of their Gram matrix take about three seconds
_LEAST_SLOPE = 1e-8  # of the curvature, for a perfect fit

Derivatives = Callable[[ShardLoss, Evaluation], tuple[Tensor, Curvature]]  # each row's slope and curvature


class Piece(NamedTuple):
    """Some rows of a shard, in the expansion's coordinates."""

    loss: ShardLoss
    slope: Tensor
    curvature: Curvature

    @property
    def shard(self) -> Shard:
        return self.loss.shard

    def gradient(self) -> Tensor:
        return self.loss.adjoint(self.slope * self.shard.weights)

    def square(self) -> Tensor:
        return self.slope.square().sum(0) @ self.shard.weights

    def hessian(self) -> ShardHessian:
        loss, like = self.loss, self.slope.new_ones(len(self.loss.layout.coordinates))
        return shard_hessian(loss.design, loss.layout, like, self.curvature.weighted(self.shard.weights))

    def move(self, step: Tensor) -> Tensor:
        """How a step changes the slopes, to first order."""
        scores = self.loss.scores(step)
        return self.curvature.apply(scores if self.curvature.coupling is None else scores - scores.mean(0))


class Assembly(NamedTuple):
    matrix: Tensor  # the Hessian
    gradient: Tensor
    slope_size: float  # the root mean square of the slopes
    more: list[Tensor]  # the sums of what rode along


class Expansion:
    """About each shard's point in `sources`, in some of the working set's `coordinates`. Its sums are collective."""

    def __init__(
        self,
        data: Data,
        losses: Sequence[ShardLoss],
        sources: Sequence[Tensor],
        coordinates: Tensor,
        rule: Derivatives,
        comm: Communicator,
    ) -> None:
        self.data, self.losses, self.sources, self.rule, self.comm = data, losses, sources, rule, comm
        self.layout = layout = Layout(coordinates, data.shape)
        (columns,) = moved([torch.searchsorted(losses[0].layout.features, layout.features)], data.rows_device)
        self._narrow = [ShardLoss(loss.shard, layout, loss.design.columns(columns, again=False)) for loss in losses]

    def piece(self, shard: int, rows: slice | None, at: Evaluation | None = None) -> Piece:
        whole = self.losses[shard].piece(rows)
        return Piece(self._narrow[shard].piece(rows), *self.rule(whole, at or whole.evaluate(self.sources[shard])))

    def sum(self, work: Callable[[Piece], list[Tensor]], *more: Tensor) -> list[Tensor]:
        return self.comm.sum(*over_pieces(lambda shard, rows: work(self.piece(shard, rows)), self.losses), *more)

    def multiply(self, v: Tensor) -> Tensor:
        placed = v.to(self.data.rows_device)
        return self.sum(lambda piece: [piece.hessian().apply(placed)])[0]

    def iterated(self, most: int, enough: Callable[[float], bool]) -> tuple[Tensor, Tensor]:
        """H⁻¹·gradient by conjugate gradients, and the gradient. `enough` judges rᵀD⁻¹r, for the diagonal D."""
        gradient, diagonal = self.sum(lambda piece: [piece.gradient(), piece.hessian().diagonal()])
        inverse = diagonal.reciprocal().nan_to_num_(posinf=0.0)

        def done(residual: Tensor, products: int) -> bool:
            return self.comm.agreed(products >= most or enough(dot(residual * inverse, residual)))

        return pcg(self.multiply, gradient, inverse.mul, done).x, gradient

    def assembled(self, *more: Tensor) -> Assembly:
        def terms(piece: Piece) -> list[Tensor]:
            return [piece.hessian().matrix(), piece.gradient(), piece.square()]

        matrix, gradient, square, *sums = self.sum(terms, *more)
        return Assembly(matrix.nan_to_num(0.0, 0.0, 0.0), gradient, float(square.sqrt()), sums)

    def rooted(self, reach: float = 1.0, known: Assembly | None = None) -> tuple[Rooted, Tensor]:
        """The Hessian to the precision of the data, and the gradient.

        Along exactly collinear columns, a gradient that is mere rounding gives a step shorter than `reach`.
        """
        matrix, gradient, slope_size, _ = known or self.assembled()
        stiffness = max(slope_size, _LEAST_SLOPE * float(matrix.diagonal().max())) / reach or 1.0
        resolution = self.data.resolution(self.layout.coordinates, matrix)
        return Rooted.of(matrix, self.multiply, resolution, stiffness, self.comm.first), gradient


def over_pieces(
    work: Callable[[int, slice | None], list[Tensor]], losses: Sequence[ShardLoss], *more: Tensor
) -> list[Tensor]:
    """This rank's sums over the pieces of each of its shards, and `more`, brought to the algebra in one read."""
    sums = [parallel_sums(partial(work, shard), loss.pieces) for shard, loss in enumerate(losses)]
    return moved([*map(total, zip(*sums, strict=True)), *more], losses[0].layout.coordinates.device)


def derivatives(piece: ShardLoss, at: Evaluation) -> tuple[Tensor, Curvature]:
    """Those of the loss itself."""
    return at.slope, piece.shard.loss.curvature(at.scores, piece.shard.targets, at.slope)
