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

from torchadmm.comm import Communicator
from torchadmm.linalg.kernels import dot, total
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import ShardHessian, ShardLoss

# The scale is known only after the all-reduce. Σℓ*(s·θ) is convex in s and zero at s = 0, so chords between these
# scales bound it from above without a further round.
_SCALES = (0.9, 1.0)
_ORTHOGONAL = 1e-10  # the largest product with an unpenalised column that passes for rounding, per unit of ‖θ‖


class Survey(NamedTuple):
    z: Tensor  # rank 0's, over all coordinates
    objective: float
    smoothed: float  # the objective that the iterations see, which differs for a hinged loss
    bound: float  # −∞ if the dual point proves nothing
    gradient: Tensor
    slope_size: float  # the root mean square of θ


def survey(
    data: Data, losses: Sequence[ShardLoss], penalty: Regulariser, x: Tensor, certify: bool, private: bool, comm: Communicator
) -> Survey:
    """Collective. `x` holds the working set's coordinates, and the others are zero."""
    coordinates = losses[0].layout.coordinates
    z = x.new_zeros(math.prod(data.shape)).index_copy_(0, coordinates, x)
    free = coordinates[penalty.free(z)[coordinates]] if certify else coordinates[:0]
    local = penalty.restrict(coordinates)
    settled = local.free(x) if private else local.free(x) | local.weak(x)
    # There the dual point is to balance g's slope exactly.
    balance = local.violation(x, torch.zeros_like(x))[settled]
    duals = _dual_points(data, losses, x, coordinates[settled], balance, comm) if certify else _slopes(losses, x)
    sums, gradients = [], []
    for loss, dual in zip(losses, duals, strict=True):
        shard = loss.shard
        weighted = dual * shard.weights
        gradients.append(shard.design.adjoint(weighted).reshape(-1))
        lean = 0.0 if shard.offset is None else dot(weighted.sum(0), shard.offset)
        conjugates = [shard.loss.conjugate(s * dual, shard.targets) for s in _SCALES]
        if shard.weightless is not None:
            conjugates = [values.masked_fill_(shard.weightless, 0.0) for values in conjugates]
        conjugate_sums = [dot(values, shard.weights) - s * lean for values, s in zip(conjugates, _SCALES, strict=True)]
        at = loss.evaluate(x)
        value = at.value if loss.loss is shard.loss else dot(shard.loss.evaluate(at.scores, shard.targets)[0], shard.weights)
        sums.append(x.new_tensor([value, at.value, dot(weighted, dual), *conjugate_sums]))
    # Rank 0's point rides along, so that ranks whose arithmetic differs in the last bit choose the same working set.
    gradient, scalars, x = comm.sum(total(gradients), total(sums), x if comm.rank == 0 else torch.zeros_like(x))
    z.index_copy_(0, coordinates, x)
    value, smoothed, square, *conjugate_sums = scalars.tolist()
    slope_size, bound = math.sqrt(square), -math.inf
    if certify and not (gradient[free].abs() > _ORTHOGONAL * slope_size).any():
        pull = gradient.neg().index_fill_(0, free, 0.0)
        leftover = dot(gradient[free], z[free])
        for scale in penalty.dual_scales(pull):
            chord = float(np.interp(scale, (0.0, *_SCALES), (0.0, *conjugate_sums)))
            bound = max(bound, scale * leftover - chord - penalty.conjugate(scale * pull))  # max ignores a NaN here
    held = float(local.value(x))
    return Survey(z, value + held, smoothed + held, bound, gradient, slope_size)


def _slopes(losses: Sequence[ShardLoss], x: Tensor) -> list[Tensor]:
    return [loss.evaluate(x).slope for loss in losses]


def _dual_points(
    data: Data, losses: Sequence[ShardLoss], x: Tensor, free: Tensor, balance: Tensor, comm: Communicator
) -> list[Tensor]:
    """θ = r − C·U·(UᵀCU)⁺·(Uᵀr + balance), for the slopes r, their curvature C and the columns U of `free`."""
    if len(free) == 0:
        return _slopes(losses, x)
    if data.loss.quadratic and data.fit_intercept and len(free) == 1:
        return [slope - x[-1] for slope in _slopes(losses, x)]  # with centred data, the mean slope is the intercept
    points = [loss.evaluate(x) for loss in losses]
    layout = Layout(free, data.shape)
    parts = []
    for loss, point in zip(losses, points, strict=True):
        shard = loss.shard
        narrow = ShardLoss(
            shard, layout, loss.design.columns(torch.searchsorted(loss.layout.features, layout.features))
        )
        curvature = shard.loss.curvature(point.scores, shard.targets, point.slope)
        matrix = ShardHessian(narrow, free.double(), curvature.weighted(shard.weights)).matrix()
        parts.append((narrow, curvature, matrix, narrow.adjoint(point.slope * shard.weights)))
    matrix, gradient = comm.sum(total(part[2] for part in parts), total(part[3] for part in parts))
    move = torch.linalg.pinv(matrix.nan_to_num(0.0, 0.0, 0.0), rtol=1e-13, hermitian=True) @ (gradient + balance)
    return [point.slope - c.apply(narrow.scores(move)) for point, (narrow, c, _, _) in zip(points, parts, strict=True)]
