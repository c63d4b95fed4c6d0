"""A better point than z for the certificate to take its slopes at.

The gap that z's own slopes prove is set by a few stiff columns, whose gradient a tiny error in z throws far out. A few
Hessian products find a neighbour of z where those are back in line, long before the iterations get there.
"""

import math
import time
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, matmul, total
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.certificate import Settling, Survey, observe, surveyed
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.strategy import estimate_gap
from torchadmm.problems.linear.working_set import expanded, within
from torchadmm.solvers.newton.state import Point
from torchadmm.transport.communicator import Communicator

MOST_PRODUCTS = 16  # most of the gain comes in the first half
_PREDICTED = 5  # steps; after that the loss has bent too far for products to predict its gradient
_MEMORY = 5  # directions; each holds two vectors over all coordinates
_NEAR = 0.5  # of its threshold: a smaller gradient is unlikely to cross it in one step
_AIM, _NEEDED = 0.75, 0.9  # of the tolerance, as the survey moves the dual point a little more
_GAUSS_NEWTON_STEPS = 8  # for a residual with kinks, in a space of a few dimensions


class Goal(NamedTuple):
    tol: float
    hope: float  # the least gap that is expected
    budget: int  # of products
    final: bool  # a survey is wanted whatever it proves
    deadline: float  # after which it takes no more products


def refined_survey(
    data: Data, penalty: Regulariser, z: Tensor, noise: float, goal: Goal, comm: Communicator
) -> Survey | None:
    """Collective. A survey of z, which covers all coordinates, if it is final or promises to prove the tolerance."""
    tol, hope, budget, final, deadline = goal
    if budget == 0:
        return None
    layout = Layout(torch.arange(len(z), device=z.device), data.shape)
    exact = [ShardLoss(shard, layout) for shard in data.shards]
    target = min(_AIM * tol, math.sqrt(max(hope, 0.01 * tol) * tol))  # a large gap is estimated least well
    source, gap = _Search([loss.with_noise(noise) for loss in exact], penalty, z, comm).run(target, budget, deadline)
    if not (final or comm.agreed(gap <= _NEEDED * tol)):
        return None
    own_part = partial(observe, data, exact, penalty, comm=comm, settling=Settling.FREE, dtype=z.dtype)
    return surveyed(data, penalty, layout.coordinates, own_part, z, [source] * len(exact), comm)


class _Search:
    """Conjugate residuals from z, with a collective in every step.

    Under a ridge the residual is the violation of optimality. Otherwise it is only the part of the gradient outside the
    dual ball, which is far easier to remove.
    """

    def __init__(self, losses: list[ShardLoss], penalty: Regulariser, z: Tensor, comm: Communicator) -> None:
        self.losses, self.penalty, self.z, self.comm = losses, penalty, z, comm
        self.ridged = bool(penalty.curvature.any())
        self.loss, self.start = self._evaluate(z)
        self.hessians = [loss.hessian(z) for loss in losses]
        diagonal = comm.sum(total(hessian.pooled_diagonal() for hessian in self.hessians))[0] + penalty.curvature
        inverse = diagonal.clamp_(min=1e-12 * float(diagonal.max()) + 1e-100).reciprocal_()
        scale = penalty.inverse_curvature.sqrt() if self.ridged else penalty.threshold.reciprocal()
        self.scale = scale.masked_fill_(penalty.unpenalised, float(scale.nan_to_num(posinf=0.0).max()))  # in the gap
        # A ridge's is between the diagonal, which treats all columns alike, and the scale, which favours the stiffest.
        self.inverse = torch.where(penalty.unpenalised, inverse, scale * inverse.sqrt()) if self.ridged else inverse
        self.move, self.gradient = torch.zeros_like(z), self.start
        self.directions: list[Tensor] = []
        self.images: list[Tensor] = []

    def run(self, target: float, budget: int, deadline: float) -> tuple[Tensor, float]:
        """The neighbour and the gap that it promises, once that is within `target` or after `budget` products."""
        near, predicted = self._near(), 0  # steps since the gradient was a true one
        best, least = self.z, (gap := self._gap(near))
        for left in range(budget, 0, -1):
            arrived = self.comm.agreed(gap <= target or time.monotonic() >= deadline)
            if arrived and not predicted:
                break
            if predicted and (arrived or predicted == _PREDICTED or left == 1):
                self.gradient, predicted = self._evaluate(self.z + self.move)[1], 0
            else:
                self._step(near)
                predicted += not self.losses[0].quadratic
            near = self._near()
            if (gap := self._gap(near)) < least and not predicted:
                best, least = self.z + self.move, gap
        return best, least

    def _evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        values, gradients = zip(*(loss.value_and_gradient(x) for loss in self.losses), strict=True)
        value, gradient = self.comm.sum(x.new_tensor(sum(values)), total(gradients))
        return float(value), gradient

    def _near(self) -> Tensor:
        """The coordinates that matter to the gap, or soon may."""
        near = (self.z != 0) | (self.gradient.abs() >= _NEAR * self.penalty.threshold)
        return self.penalty.complete(near).nonzero()[:, 0]

    def _gap(self, near: Tensor) -> float:
        penalty = self.penalty.restrict(near)
        point = Point.at(penalty, within(self.z, near), within(self.gradient, near), self.loss)
        distance = dot(self.move, self.gradient - self.start) / 2 / abs(point.objective or 1.0)
        return estimate_gap(point, penalty, weak=False) + distance

    def _step(self, near: Tensor) -> None:
        penalty, own = self.penalty.restrict(near), partial(within, coordinates=near)
        anchor, gradient = own(self.z) * self.ridged, own(self.gradient)
        direction = expanded(penalty.violation(anchor, gradient).mul_(own(self.inverse)), near, len(self.z))
        (image,) = self.comm.sum(total(hessian.apply(direction) for hessian in self.hessians))
        kept = slice(-1 if self.ridged else -_MEMORY, None)  # a linear residual needs only the last direction
        self.directions, self.images = [*self.directions[kept], direction], [*self.images[kept], image]
        weights = _least_residual(penalty, anchor, gradient, torch.stack(list(map(own, self.images))), own(self.scale))
        self.move += _combined(weights, self.directions)
        self.gradient = self.gradient + _combined(weights, self.images)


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
