"""A survey of all features at one point: the gradient, and a lower bound on the optimum from weak duality.

For any θ, the optimum is at least −Σwᵢ·[ℓ*(θᵢ) − θᵢ·offsetᵢ] − g*(−Xᵀ(wθ)). Take for θ the loss's slopes, moved along
the curvature until they are orthogonal to every unpenalised column, then scaled into the domain of g*.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, total
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import Shard, ShardHessian, ShardLoss
from torchadmm.transport.communicator import Communicator

# The scale is known only after the all-reduce. Σℓ*(s·θ) is convex in s and zero at s = 0, so chords between these
# scales bound it from above without a further round.
_SCALES = (0.9, 1.0)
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
    *,
    certify: bool = False,
    private: bool = False,
) -> list[Tensor]:
    """This rank's part of a survey at `x`, which holds the working set's coordinates. Collective if it certifies.

    Each shard takes its slopes at its own point in `sources`. Weak duality does not ask that they agree.
    """
    coordinates = losses[0].layout.coordinates
    values = [_values(loss, x) for loss in losses]
    if certify:
        local = penalty.restrict(coordinates)
        settled = local.free(x) if private else local.free(x) | local.weak(x)
        balance = local.violation(x, torch.zeros_like(x))[settled]
        duals = _dual_points(data, losses, sources, x, coordinates[settled], balance, comm)
    else:
        duals = [loss.evaluate(source).slope for loss, source in zip(losses, sources, strict=True)]
    gradients, sums = zip(*(_dual_sums(*pair, certify) for pair in zip(data.shards, duals, strict=True)), strict=True)
    # Rank 0's point rides along, so that ranks whose arithmetic differs in the last bit choose the same working set,
    # and end with the same model.
    model = data.to_user(torch.zeros_like(gradients[0]).index_copy_(0, coordinates, x))
    ours = torch.cat([x, model.view(-1)[coordinates], model[:, -1]])
    return [total(gradients), torch.cat([total(values), total(sums)]), comm.from_first(ours)]


def survey(data: Data, penalty: Regulariser, coordinates: Tensor, sums: Sequence[Tensor]) -> Survey:
    """From what `observe` gives, summed over the ranks."""
    gradient, scalars, ours = sums
    model, local = gradient.new_zeros(data.shape), penalty.restrict(coordinates)
    x, model.view(-1)[coordinates], model[:, -1] = ours.split([len(coordinates), len(coordinates), len(model)])
    (value, smoothed, square, *conjugates), free = scalars.tolist(), local.free(x)
    slope_size, bound, leftover = math.sqrt(square), -math.inf, gradient[coordinates[free]]
    if conjugates and not (leftover.abs() > _ORTHOGONAL * slope_size + _CENTRED * data.loss.quadratic).any():
        correlation = gradient.neg().index_fill_(0, coordinates[free], 0.0)
        for scale in penalty.dual_scales(correlation):
            chord = float(np.interp(scale, (0.0, *_SCALES), (0.0, *conjugates)))
            candidate = scale * dot(leftover, x[free]) - chord - penalty.conjugate(scale * correlation)
            bound = candidate if candidate > bound else bound
    z, penalised = torch.zeros_like(gradient).index_copy_(0, coordinates, x), float(local.value(x))
    return Survey(z, model, value, value + penalised, smoothed + penalised, bound, gradient, slope_size)


def _values(loss: ShardLoss, x: Tensor) -> Tensor:
    """The shard's true loss at x, and the loss that the iterations see."""
    shard, at = loss.shard, loss.evaluate(x)
    true = at.value if loss.loss is shard.loss else dot(shard.loss.evaluate(at.scores, shard.targets)[0], shard.weights)
    return x.new_tensor([true, at.value])


def _dual_sums(shard: Shard, dual: Tensor, certify: bool) -> tuple[Tensor, Tensor]:
    """The shard's part of Xᵀ(wθ); and of Σwθ², followed by the conjugate at each scale if a bound is wanted."""
    weighted = dual * shard.weights
    offset = 0.0 if shard.offset is None else dot(weighted.sum(0), shard.offset)
    sums = [dot(weighted, dual)]
    for scale in _SCALES if certify else ():
        conjugate = shard.loss.conjugate(scale * dual, shard.targets)
        if shard.weightless is not None:
            conjugate.masked_fill_(shard.weightless, 0.0)
        sums.append(dot(conjugate, shard.weights) - scale * offset)
    return shard.design.adjoint(weighted).reshape(-1), dual.new_tensor(sums)


def _dual_points(
    data: Data,
    losses: Sequence[ShardLoss],
    sources: Sequence[Tensor],
    x: Tensor,
    settled: Tensor,
    balance: Tensor,
    comm: Communicator,
) -> list[Tensor]:
    """θ = r − C·U·(UᵀCU)⁺·(Uᵀr + balance), for the slopes r, their curvature C and the `settled` columns U."""
    points = [loss.evaluate(source) for loss, source in zip(losses, sources, strict=True)]
    if len(settled) == 0:
        return [point.slope for point in points]
    if data.loss.quadratic and data.fit_intercept and len(settled) == 1 and sources[0] is x:
        return [point.slope - x[-1] for point in points]  # with centred data, the mean slope is the intercept
    layout = Layout(settled, data.shape)
    columns = torch.searchsorted(losses[0].layout.features, layout.features)
    hessians, curvatures, gradients = [], [], []
    for loss, point in zip(losses, points, strict=True):
        shard = loss.shard
        narrow = ShardLoss(shard, layout, loss.design.columns(columns))
        curvatures.append(shard.loss.curvature(point.scores, shard.targets, point.slope))
        hessians.append(ShardHessian(narrow, balance, curvatures[-1].weighted(shard.weights)))
        gradients.append(narrow.adjoint(point.slope * shard.weights))
    matrix, gradient = comm.sum(total(hessian.matrix() for hessian in hessians), total(gradients))
    move = torch.linalg.pinv(matrix.nan_to_num(0.0, 0.0, 0.0), rtol=1e-13, hermitian=True) @ (gradient + balance)
    parts = zip(points, curvatures, hessians, strict=True)
    return [point.slope - curvature.apply(hessian.function.scores(move)) for point, curvature, hessian in parts]
