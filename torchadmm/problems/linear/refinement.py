"""A better point than z for the certificate to take its slopes at.

The gap that z's own slopes prove is set by a few stiff columns, whose gradient a tiny error in z throws far out. A few
Hessian products find a neighbour of z where those are back in line, long before the iterations get there.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, matmul, total
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.certificate import Survey, observe, survey
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import estimate_gap
from torchadmm.problems.linear.working_set import expanded, within
from torchadmm.solvers.newton.state import Point
from torchadmm.transport.communicator import Communicator

MOST_PRODUCTS = 10  # most of the gain comes in the first six
_MEMORY = 5  # directions; each holds two vectors over all coordinates
_NEAR = 0.5  # of its threshold: a smaller gradient is unlikely to cross it in one step
_AIM, _NEEDED = 0.5, 0.85  # of the tolerance, as a promise holds only to second order
_GAUSS_NEWTON_STEPS = 8  # for a residual with kinks, in a space of a few dimensions


def refined_survey(
    data: Data, penalty: Regulariser, z: Tensor, noise: float, tol: float, budget: int, wanted: bool, comm: Communicator
) -> Survey | None:
    """Collective. A survey of z, which covers all coordinates, if it is `wanted` or promises to prove `tol`."""
    if budget == 0:
        return None
    layout = Layout(torch.arange(len(z), device=z.device), data.shape)
    exact = [ShardLoss(shard, layout) for shard in data.shards]
    source, gap = _refine([loss.with_noise(noise) for loss in exact], penalty, z, _AIM * tol, budget, comm)
    if not (wanted or comm.agreed(gap <= _NEEDED * tol)):
        return None
    parts = observe(data, exact, penalty, z, [source] * len(exact), comm, certify=True, weak=False, dtype=z.dtype)
    return survey(data, penalty, layout.coordinates, comm.sum(*parts))


def _refine(
    losses: list[ShardLoss], penalty: Regulariser, z: Tensor, target: float, budget: int, comm: Communicator
) -> tuple[Tensor, float]:
    """Collective. The neighbour and the gap that it promises, after `budget` products or once that is within `target`.

    The method is that of conjugate residuals. Under a ridge the residual is the violation of optimality. Otherwise it
    is only the part of the gradient outside the dual ball, which is far easier to remove.
    """
    ridged = bool(penalty.curvature.any())
    values, gradients = zip(*(loss.value_and_gradient(z) for loss in losses), strict=True)
    hessians = [loss.hessian(z) for loss in losses]
    diagonals = total(hessian.pooled_diagonal() for hessian in hessians)
    loss, start, diagonal = comm.sum(z.new_tensor(sum(values)), total(gradients), diagonals)
    scale = penalty.inverse_curvature.sqrt() if ridged else penalty.threshold.reciprocal().nan_to_num_(posinf=0.0)
    scale = scale.masked_fill_(penalty.unpenalised, float(scale.max()))  # the residual's size in the gap
    diagonal = (diagonal + penalty.curvature).clamp_(min=1e-12 * float(diagonal.max()) + 1e-100)
    # Between the diagonal, which treats all columns alike, and the ridge, which attends to the stiffest alone.
    inverse = torch.where(penalty.unpenalised, 1 / diagonal, scale * diagonal.rsqrt()) if ridged else 1 / diagonal
    anchor, gradient, move = z if ridged else torch.zeros_like(z), start, torch.zeros_like(z)

    def near() -> Tensor:
        """The coordinates that matter to the gap, or soon may."""
        if ridged:
            return torch.arange(len(z), device=z.device)
        return penalty.complete((z != 0) | (gradient.abs() >= _NEAR * penalty.threshold)).nonzero()[:, 0]

    def promised() -> float:
        point = Point.at(penalty.restrict(close), within(z, close), within(gradient, close), float(loss))
        distance = dot(move, gradient - start) / 2 / abs(point.objective or 1.0)
        return estimate_gap(point, penalty.restrict(close), weak=False) + distance

    close, directions, images = near(), [z] * 0, [z] * 0
    best, least = z, promised()
    for _ in range(budget):
        if comm.agreed(least <= target):
            break
        local, own = penalty.restrict(close), partial(within, coordinates=close)
        direction = expanded(local.violation(own(anchor), own(gradient)).mul_(own(inverse)), close, len(z))
        (image,) = comm.sum(total(hessian.apply(direction) for hessian in hessians))
        kept = slice(-1 if ridged else -_MEMORY, None)  # a linear residual needs only the last direction
        directions, images = [*directions[kept], direction], [*images[kept], image]
        weights = _least_residual(local, own(anchor), own(gradient), torch.stack(list(map(own, images))), own(scale))
        directions[-1], images[-1] = _combined(weights, directions), _combined(weights, images)
        move, gradient = move.add_(directions[-1]), gradient + images[-1]
        close = near()
        if (gap := promised()) < least:
            best, least = z + move, gap
    return best, least


def _combined(weights: Tensor, vectors: list[Tensor]) -> Tensor:
    """It overwrites the last vector."""
    result = vectors[-1].mul_(weights[-1])
    for weight, vector in zip(weights, vectors[:-1], strict=False):
        result.addcmul_(vector, weight)
    return result


def _least_residual(penalty: Regulariser, anchor: Tensor, gradient: Tensor, images: Tensor, scale: Tensor) -> Tensor:
    """The combination of `images` that, added to the gradient, makes the scaled violation at `anchor` least."""
    weights, least, step = images.new_zeros(len(images)), math.inf, images.new_zeros(len(images))
    for _ in range(_GAUSS_NEWTON_STEPS):
        residual = penalty.violation(anchor, gradient + matmul(weights + step, images)).mul_(scale)
        if not (size := dot(residual, residual)) < least:
            step = step / 2
            continue
        weights, least, jacobian = weights + step, size, images * (scale * (residual != 0))
        norms = jacobian.norm(dim=1).clamp_(min=1e-300)
        matrix = (matmul(jacobian, jacobian.T) / norms / norms[:, None]).nan_to_num_(0.0, 0.0, 0.0)
        step = torch.linalg.pinv(matrix, rtol=1e-10, hermitian=True) @ (matmul(jacobian, residual) / norms) / -norms
        if penalty.smooth:
            return step
    return weights
