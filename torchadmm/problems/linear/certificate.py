"""A survey of all features at one point: the gradient, and a lower bound on the optimum from weak duality.

For any θ, the optimum is at least −Σwᵢ·[ℓ*(θᵢ) − θᵢ·offsetᵢ] − g*(−Xᵀ(wθ)). Take for θ the loss's slopes, moved along
the curvature until they are orthogonal to every unpenalised column, then scaled into the domain of g*.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, total
from torchadmm.linalg.threads import parallel_sums
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.hessian import ShardHessian
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import Evaluation, Shard, ShardLoss
from torchadmm.problems.linear.working_set import expanded, within
from torchadmm.terms.losses import Curvature
from torchadmm.transport.communicator import Communicator

# The scale is known only after the all-reduce. Σℓ*(s·θ) is convex in s and zero at s = 0, so chords between these
# scales bound it from above without a further round.
_SCALES = (0.9, 0.99, 1.0)
_ORTHOGONAL = 1e-10  # the largest product with an unpenalised column that passes for rounding, per unit of ‖θ‖
_CENTRED = 1e-14  # and the rounding of centred targets, which remains when a residual is tiny


class Survey(NamedTuple):
    z: Tensor  # rank 0's, over all coordinates
    model: Tensor  # the same point, as the user's [coefficients, intercept] for each output
    loss: float
    objective: float
    smoothed: float  # the objective that the iterations see, which differs for a hinged loss
    bound: float  # −∞ if the dual point proves nothing
    gradient: Tensor
    slope_size: float  # the root mean square of θ


def observe(
    data: Data,
    losses: Sequence[ShardLoss],
    penalty: Regulariser,
    x: Tensor,
    sources: Sequence[Tensor],
    comm: Communicator,
    certify: bool,
    weak: bool,
    dtype: torch.dtype,
) -> list[Tensor]:
    """This rank's part of a survey at `x`, which holds the working set's coordinates. Collective if it certifies.

    Each shard takes its slopes at its own point in `sources`. Weak duality does not ask that they agree. `dtype` is
    the precision of the gradient, which only float64 can certify.
    """
    layout, move = losses[0].layout, None
    if certify:
        local = penalty.restrict(layout.coordinates)
        settled = local.settled(x, weak).nonzero()[:, 0]
        balance = local.restrict(settled).violation(x[settled], x.new_zeros(len(settled)))
        move = _settle(data, losses, sources, x, layout.coordinates[settled], balance, comm)

    def sums(shard: int, rows: slice | None) -> list[Tensor]:
        piece = losses[shard].piece(rows)
        at = piece.evaluate(sources[shard])
        dual = at.slope if move is None else at.slope - move(shard, rows, at)
        gradient, scalars = _dual_sums(piece.shard, dual, certify, dtype)
        return [gradient, torch.cat([_values(piece, x), scalars])]

    gradient, scalars = _over_pieces(sums, losses)
    # Rank 0's point rides along, so that ranks whose arithmetic differs in the last bit choose the same working set,
    # and end with the same model.
    model = data.to_user(expanded(x, layout.coordinates, len(gradient)))
    return [
        gradient,
        scalars,
        comm.from_first(torch.cat([x, within(model.view(-1), layout.coordinates), model[:, -1]])),
    ]


def survey(data: Data, penalty: Regulariser, coordinates: Tensor, sums: Sequence[Tensor]) -> Survey:
    """From what `observe` gives, summed over the ranks."""
    gradient, scalars, ours = sums
    x, coefficients, intercepts = ours.split([len(coordinates), len(coordinates), data.shape[0]])
    model, local = expanded(coefficients, coordinates, len(gradient)).view(data.shape), penalty.restrict(coordinates)
    model[:, -1] = intercepts
    (value, smoothed, square, *conjugates), free = scalars.tolist(), local.free(x).nonzero()[:, 0]
    slope_size, bound, leftover = math.sqrt(square), -math.inf, gradient[coordinates[free]]
    if conjugates and not (leftover.abs() > _ORTHOGONAL * slope_size + _CENTRED * data.loss.quadratic).any():
        correlation = gradient.neg().index_fill_(0, coordinates[free], 0.0)
        scales = penalty.dual_scales(correlation)
        if penalty.smooth:  # g* is quadratic, and far from the optimum the bound peaks well short of 1
            peak = -conjugates[0] / _SCALES[0] / (2 * penalty.conjugate(correlation) or math.inf)
            scales += [peak] if 0 < peak < 1 else []
        for scale in scales:
            chord = float(np.interp(scale, (0.0, *_SCALES), (0.0, *conjugates)))
            candidate = scale * dot(leftover, x[free]) - chord - penalty.conjugate(scale * correlation)
            bound = candidate if candidate > bound else bound
    z, penalised = expanded(x, coordinates, len(gradient)), float(local.value(x))
    return Survey(z, model, value, value + penalised, smoothed + penalised, bound, gradient, slope_size)


def _values(loss: ShardLoss, x: Tensor) -> Tensor:
    """The shard's true loss at x, and the loss that the iterations see."""
    shard, at = loss.shard, loss.evaluate(x)
    true = at.value if loss.loss is shard.loss else dot(shard.loss.evaluate(at.scores, shard.targets)[0], shard.weights)
    return x.new_tensor([true, at.value])


def _dual_sums(shard: Shard, dual: Tensor, certify: bool, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The shard's part of Xᵀ(wθ); and of Σwθ², followed by the conjugate at each scale if a bound is wanted."""
    weighted = dual * shard.weights
    offset = 0.0 if shard.offset is None else dot(weighted.sum(0), shard.offset)
    sums = [dot(weighted, dual)]
    for scale in _SCALES if certify else ():
        conjugate = shard.loss.conjugate(scale * dual, shard.targets)
        if shard.weightless is not None:
            conjugate.masked_fill_(shard.weightless, 0.0)
        sums.append(dot(conjugate, shard.weights) - scale * offset)
    design = shard.design if dtype == shard.design.dtype else replace(shard.design, dtype=dtype)
    return design.adjoint(weighted).reshape(-1), dual.new_tensor(sums)


def _over_pieces(work: Callable[[int, slice | None], list[Tensor]], losses: Sequence[ShardLoss]) -> list[Tensor]:
    sums = [parallel_sums(partial(work, shard), loss.pieces) for shard, loss in enumerate(losses)]
    return [total(terms) for terms in zip(*sums, strict=True)]


def _settle(
    data: Data,
    losses: Sequence[ShardLoss],
    sources: Sequence[Tensor],
    x: Tensor,
    settled: Tensor,
    balance: Tensor,
    comm: Communicator,
) -> Callable[[int, slice | None, Evaluation], Tensor] | None:
    """For a piece of a shard, C·U·(UᵀCU)⁺·(Uᵀr + balance), with slopes r, curvature C and `settled` columns U."""
    if len(settled) == 0:
        return None
    if data.loss.quadratic and data.fit_intercept and len(settled) == 1 and sources[0] is x:
        return lambda *_: x[-1]  # with centred data, the mean slope is the intercept
    layout = Layout(settled, data.shape)
    columns = torch.searchsorted(losses[0].layout.features, layout.features)
    narrow = [ShardLoss(loss.shard, layout, loss.design.columns(columns, again=False)) for loss in losses]

    def curvature(piece: ShardLoss, at: Evaluation) -> Curvature:
        return piece.shard.loss.curvature(at.scores, piece.shard.targets, at.slope)

    def sums(shard: int, rows: slice | None) -> list[Tensor]:
        at, piece = losses[shard].piece(rows).evaluate(sources[shard]), narrow[shard].piece(rows)
        hessian = ShardHessian(piece.design, layout, balance, curvature(piece, at).weighted(piece.shard.weights))
        return [hessian.matrix(), piece.adjoint(at.slope * piece.shard.weights)]

    matrix, gradient = comm.sum(*_over_pieces(sums, losses))
    step = torch.linalg.pinv(matrix.nan_to_num(0.0, 0.0, 0.0), rtol=1e-13, hermitian=True) @ (gradient + balance)

    def move(shard: int, rows: slice | None, at: Evaluation) -> Tensor:
        piece = narrow[shard].piece(rows)
        return curvature(piece, at).apply(piece.scores(step))

    return move
