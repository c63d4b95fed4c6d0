"""Newton's step on the pooled objective, which judges a consensus, and improves one that it refuses.

ADMM's residuals are norms in a metric that may be stale, or blind to collinear columns. Newton's decrement is not, and
half its square estimates the objective's error. Each branch is taken on numbers that all ranks share, and
every point that is tried follows from rank 0's step by elementwise arithmetic.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.linalg.kernels import total
from torchadmm.metrics.base import Diagonal, Metric
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.solvers.accuracy import Scale, shared_norms
from torchadmm.solvers.admm.pooled import Curvature, Point, Pooled, Sums
from torchadmm.transport.communicator import Communicator

_PRODUCTS = 50  # of one solve; each is a round, and so many make as many as a run takes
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
    discreet: bool  # no product with a Hessian may leave a rank

    def solve(self) -> tuple[Tensor, float]:
        """The step on the penalty's face, and the decrement.

        Coordinates that want to leave a kink or a bound join the face, and so do those that would after the step.
        """
        penalty, x, gradient = self.penalty, self.point.x, self.point.gradient
        comm = self.pooled.comm
        violation = comm.first(penalty.violation(x, gradient))  # so that all ranks work on one face
        if self.discreet and comm.size > 1:
            return self._averaged(violation)
        free = face(penalty, x, violation)
        step, image, gain = self._pcg(free, -violation)
        entering = penalty.violation(x, gradient + image) * ~free
        if not penalty.smooth and (entering := comm.first(entering)).any():
            further, _, more = self._pcg(free | (entering != 0), -entering)
            step, gain = step + further, gain + more
        return comm.first(step), math.sqrt(abs(gain))

    def search(self, step: Tensor, scale: Scale, start: Tensor) -> Point | None:
        """The first point on the step that is no worse: at its end, or at the first wall, or nearer.

        No relative error is small on the way to a solution at zero, so far from the run's `start` zero is tried first.
        """
        x, kinked, diagonal, length = self.point.x, self.penalty.kinked, self.curvature.diagonal, 1.0
        size, first_size = shared_norms((x, diagonal), (start, diagonal))
        if 0 < size < scale.eps ** (1 / 3) * first_size:
            origin = self.pooled.at(self.penalty.clip(torch.zeros_like(x)), probing=True)
            if origin.value <= self.point.value:
                return origin
        for _ in range(_TRIALS):
            target = x + length * step
            held = self.penalty.clip(target.masked_fill(kinked & (target * x < 0), 0.0))
            trial = self.pooled.at(held, probing=True)
            if -math.inf < trial.value <= self.point.value + scale.noise * (length == 1):
                return trial
            room = ((held - x) / (target - x)).masked_fill((held == target) | (held == x), math.inf).min()
            length *= min(float(room) * (1 + 1e-6), _SHORTER)
        return None

    def recedes(self, step: Tensor, decrement: float) -> bool:
        """Whether F levels off for ever ahead, and rises like an exponential behind: then it has no minimum."""

        def value(length: float) -> float:
            return self.pooled.at(self.penalty.clip(self.point.x + length * step), probing=True).value

        eps = torch.finfo(step.dtype).eps
        wall = max(_WALL * (_BACK * decrement) ** 2, eps ** (1 / 3) * self.point.magnitude)
        if not wall < value(-_BACK) - self.point.value < math.inf:
            return False
        far = value(_FAR)
        return max(value(2 * _FAR) - far, far - self.point.value) <= eps**0.5 * abs(far)

    def _averaged(self, violation: Tensor) -> tuple[Tensor, float]:
        """The sum of the ranks' own steps at its best length, or the diagonal's step if that is better."""
        alone = replace(self, pooled=replace(self.pooled, comm=Communicator(violation.device)))
        comm, plain = self.pooled.comm, -violation / (self.curvature.diagonal + self._bend)
        _, (summed, plain) = self.pooled.sum(lambda: [alone.solve()[0], comm.from_first(plain)], 0, plain, plain)

        def work() -> list[Tensor]:
            own = total(hessian.apply(summed).dot(summed) for hessian in self.curvature.hessians)
            shift, slope, gain = (self._shift * summed).dot(summed), -violation.dot(summed), -violation.dot(plain)
            return [own + comm.from_first(shift), comm.from_first(slope), comm.from_first(gain)]

        (curving, slope, gain), _ = self.pooled.sum(work, 3)
        if curving > 0 and slope * abs(slope) / curving > gain / len(plain):  # as H ⪯ n·D
            return summed * (slope / curving), math.sqrt(max(slope * slope / curving, gain))
        return plain, math.sqrt(gain)

    @cached_property
    def _shift(self) -> Tensor:
        """What is added to H: the penalty's curvature, and enough for finite steps where both are singular."""
        eps = torch.finfo(self._bend.dtype).eps
        return self._bend + self.curvature.stand_in + eps**1.5 * (self.curvature.diagonal + self._bend)

    @cached_property
    def _bend(self) -> Tensor:
        return bend(self.penalty, self.point.x)

    @cached_property
    def _preconditioner(self) -> Metric:
        metric = self.curvature.shares.total
        return Diagonal(self.curvature.diagonal) if isinstance(metric, Diagonal) else metric

    def _pcg(self, free: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, float]:
        """d with (H + bend)·d = residual where `free`, with H·d and residualᵀd. Rank 0's numbers ride with products."""
        point, step, image = self.point, torch.zeros_like(residual), torch.zeros_like(residual)
        eps, diagonal = torch.finfo(step.dtype).eps, self.curvature.diagonal + self._bend
        noise = 4 * eps * (math.sqrt(point.magnitude) + shared_norms((point.slopes, 1 / diagonal))[0])
        direction = self._preconditioner.solve_free(free, self._bend, residual)
        unread, weights, gain = residual.dot(direction), diagonal.double().rsqrt(), 0.0
        for _ in range(_PRODUCTS):
            (curving, energy, left), (product,) = self._product(direction, unread, (residual * weights).norm())
            if left <= noise:
                break
            if not curving > 0:  # F is not convex here
                return step + direction, image + product, gain + energy
            length = energy / curving
            step, image, gain = step + length * direction, image + length * product, gain + length * energy
            residual = residual - length * torch.addcmul(free * product, self._shift, direction)
            smoothed = self._preconditioner.solve_free(free, self._bend, residual)
            unread = residual.dot(smoothed)
            direction = torch.addcmul(smoothed, direction, unread / energy) if energy else smoothed
        return step, image, gain

    def _product(self, v: Tensor, *numbers: Tensor) -> Sums:
        """vᵀ(H + shift)·v, rank 0's `numbers`, and H·v."""
        from_first = self.pooled.comm.from_first

        def work() -> list[Tensor]:
            product = total(hessian.apply(v) for hessian in self.curvature.hessians)
            return [product.dot(v) + from_first((self._shift * v).dot(v)), *map(from_first, numbers), product]

        return self.pooled.sum(work, 1 + len(numbers), v)
