"""Newton's step on the pooled objective, which judges a consensus, and improves one that it refuses.

ADMM's residuals are norms in a metric that may be stale, or blind to collinear columns. Newton's decrement is not, and
half its square estimates the objective's error. Each branch is taken on numbers that came out of an all-reduce.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, total
from torchadmm.metrics.base import Diagonal, Metric
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.solvers.accuracy import Scale, norm
from torchadmm.solvers.admm.pooled import Curvature, Point, Pooled

_TRIALS, _SHORTER = 12, 0.2  # of the step's length; ADMM does better than a step that is shorter still
_FAR, _BACK = 1e3, 50.0  # steps; exp overflows before it falls for so many, and does not on the way back
_WALL = 1e4  # times the rise of a parabola; a polynomial's flat side does not reach it


def face(penalty: Regulariser, x: Tensor, violation: Tensor) -> Tensor:
    """The coordinates that are off the penalty's kinks and bounds, or want to leave them."""
    return (violation != 0) | (penalty.inside(x) & ((x != 0) | ~penalty.kinked))


def bend(penalty: Regulariser, x: Tensor) -> Tensor:
    """The diagonal of the penalty's Hessian on its face, or a bound on it."""
    if isinstance(penalty, Grouped):
        return (penalty.strength.square() / penalty.norms(penalty.strength * x)).nan_to_num(0.0, 0.0)
    return penalty.curvature


@dataclass(frozen=True)
class NewtonStep:
    pooled: Pooled
    penalty: Regulariser
    point: Point
    curvature: Curvature
    products: int  # the most for one solve. Without any, the preconditioner stands for the Hessian

    def solve(self) -> tuple[Tensor, float]:
        """The step on the penalty's face, and the decrement.

        Coordinates that want to leave a kink or a bound join the face, and so do those that would after the step.
        """
        penalty, x, gradient = self.penalty, self.point.x, self.point.gradient
        violation = penalty.violation(x, gradient)
        free = face(penalty, x, violation)
        step, image, gain = self._pcg(free, -violation)
        entering = penalty.violation(x, gradient + image) * ~free
        if not penalty.smooth and self.pooled.comm.agreed(bool(entering.any())):
            further, _, more = self._pcg(free | (entering != 0), -entering)
            step, gain = step + further, gain + more
        return step, math.sqrt(abs(gain))

    def search(self, step: Tensor, scale: Scale, start: Tensor) -> Point | None:
        """The first point on the step that is no worse: at its end, or at the first wall, or nearer.

        No relative error is small on the way to a solution at zero, so far from the run's `start` zero is tried first.
        """
        x, kinked, diagonal, length = self.point.x, self.penalty.kinked, self.curvature.diagonal, 1.0
        if self.pooled.comm.agreed(0 < norm(x, diagonal) < scale.eps ** (1 / 3) * norm(start, diagonal)):
            origin = self.pooled.at(self.penalty.clip(torch.zeros_like(x)), probing=True)
            if origin.value <= self.point.value:
                return origin
        for _ in range(_TRIALS):
            target = x.add(step, alpha=length)
            held = self.penalty.clip(target.masked_fill(kinked & (target * x < 0), 0.0))
            trial = self.pooled.at(held, probing=True)
            if -math.inf < trial.value <= self.point.value + scale.noise * (length == 1):
                return trial
            room = ((held - x) / (target - x)).masked_fill((held == target) | (held == x), math.inf).min()
            length *= min(float(self.pooled.comm.first(room)) * (1 + 1e-6), _SHORTER)
        return None

    def recedes(self, step: Tensor, decrement: float) -> bool:
        """Whether F levels off for ever ahead, and rises like an exponential behind: then it has no minimum."""

        def value(length: float) -> float:
            return self.pooled.at(self.penalty.clip(self.point.x.add(step, alpha=length)), probing=True).value

        eps = torch.finfo(step.dtype).eps
        wall = max(_WALL * (_BACK * decrement) ** 2, eps ** (1 / 3) * self.point.magnitude)
        if not wall < value(-_BACK) - self.point.value < math.inf:
            return False
        far = value(_FAR)
        return max(value(2 * _FAR) - far, far - self.point.value) <= eps**0.5 * abs(far)

    @cached_property
    def _bend(self) -> Tensor:
        return bend(self.penalty, self.point.x)

    @cached_property
    def _preconditioner(self) -> Metric:
        metric = self.curvature.shares.total
        return Diagonal(self.curvature.diagonal) if isinstance(metric, Diagonal) else metric

    def _pcg(self, free: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, float]:
        """d with (H + bend)·d = residual where `free`, with H·d and residualᵀd. Rank 0's numbers ride with products."""
        comm, point, step, image = self.pooled.comm, self.point, torch.zeros_like(residual), torch.zeros_like(residual)
        eps, diagonal = torch.finfo(step.dtype).eps, self.curvature.diagonal + self._bend
        shift = self._bend + self.curvature.stand_in + eps**1.5 * diagonal  # finite steps, even where H is singular
        noise = 4 * eps * (math.sqrt(point.magnitude) + norm(point.slopes, 1 / diagonal))
        direction = self._preconditioner.solve_free(free, self._bend, residual)
        energy, gain = dot(residual, direction), 0.0
        if not self.products:
            return direction, image, float(comm.first(step.new_tensor(energy, dtype=torch.float64)))
        for _ in range(self.products):
            product, (energy, left, curving) = self._product(
                direction, shift, energy, norm(residual, 1 / diagonal) - noise
            )
            if left <= 0:
                break
            if not curving > 0:  # F is not convex here
                return step + direction, image + product, gain + energy
            length = energy / curving
            step, image, gain = step + length * direction, image + length * product, gain + length * energy
            residual = residual - length * torch.addcmul(free * product, shift, direction)
            smoothed = self._preconditioner.solve_free(free, self._bend, residual)
            energy, previous = dot(residual, smoothed), energy
            direction = smoothed.add(direction, alpha=energy / previous if previous else 0.0)
        return step, image, gain

    def _product(self, v: Tensor, shift: Tensor, *numbers: float) -> tuple[Tensor, list[float]]:
        """H·v, and rank 0's `numbers` followed by vᵀ(H + shift)·v."""
        ours = self.pooled.comm.from_first(v.new_tensor([*numbers, dot(shift * v, v)], dtype=torch.float64))

        def work() -> list[Tensor]:
            product = total(hessian.apply(v) for hessian in self.curvature.hessians)
            ours[-1] += dot(product, v)
            return [ours, product]

        sums, product = self.pooled.sum(work, ours, v)
        return product, sums.tolist()
