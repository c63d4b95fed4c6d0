"""The elastic net with bounds, with its own strengths and bounds for each coefficient."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg import reproducible
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.base import Metric
from torchadmm.metrics.rooted import Rooted
from torchadmm.penalties.regulariser import Regulariser, split_quadratic

_FEW_ENTRANTS = 0.03  # of the support; so few hardly disturb each other, and Newton steps can take them in at once
_ENOUGH_AFTER_SPLITTING = 0.3  # of the error; while the support changes that much, the model will change too
_FACES = 200  # a guard against cycling on rounding error
_WEAK, _MOST_WEAK = 0.01, 32  # of the mean strength; the certificate forms their Gram matrix, so they must be few
_PINNINGS = 3  # each costs a factorisation; after that, more damping is the cheaper remedy


@dataclass(frozen=True)
class Separable(Regulariser):
    """Σ l1ⱼ·|xⱼ| + l2ⱼ·xⱼ²/2, subject to bounds[0] ≤ x ≤ bounds[1] if there are bounds."""

    l1: Tensor
    l2: Tensor
    bounds: Tensor | None = None

    def value(self, x: Tensor) -> Tensor:
        value = reproducible.inner(self.l1, x.abs()) if self._sparse else x.new_zeros(())
        return value + reproducible.inner(self.l2 * x, x) / 2 if self._curved else value

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        l1, l2 = self._strengths
        shrunk = shrink(v, step * l1) if self._sparse else v
        return self.clip(shrunk / (1 + step * l2) if self._curved else shrunk)

    @property
    def threshold(self) -> Tensor:
        return self.l1

    @cached_property
    def unpenalised(self) -> Tensor:
        return self.l1 + self.l2 == 0

    @property
    def curvature(self) -> Tensor:
        return self.l2

    def restrict(self, indices: Tensor | slice) -> "Separable":
        if isinstance(indices, Tensor) and len(indices) == len(self.l1):
            return self
        return Separable(self.l1[indices], self.l2[indices], None if self.bounds is None else self.bounds[:, indices])

    def violation(self, x: Tensor, gradient: Tensor) -> Tensor:
        if self.smooth or self._curved:
            gradient = (self.l2 * x).add_(gradient)  # some machines would fuse one operation, and round it otherwise
        return gradient if self.smooth else self._steepest(x, gradient)

    def weak(self, x: Tensor) -> Tensor:
        if self.smooth:
            return self.kinked
        active = self.kinked & (x != 0)
        if self.bounds is not None:
            active &= self.inside(x)
        weak = active & (self.l1 < _WEAK * reproducible.inner(self.l1, active.double()) / active.sum())
        return weak & (weak.sum() <= _MOST_WEAK)

    def settles_by_point(self, weak: bool) -> bool:
        uneven = weak and not self.smooth and bool((self.kinked & (self.l1 < _WEAK * self.l1.max())).any())
        return uneven or super().settles_by_point(weak)

    def dual_scales(self, u: Tensor) -> list[float]:
        if self.smooth:  # the scale 0 would prove nothing, and the conjugate of 1 says as much
            return [1.0]
        room = (self.l1 / u.abs()).nan_to_num_(nan=1.0).clamp_(max=1)
        if self.bounds is not None:
            room.masked_fill_(torch.where(u > 0, self.bounds[1], self.bounds[0]).isfinite(), 1.0)
        if not self._curved:
            return [float(room.min())]
        # An L2 term makes the conjugate finite everywhere; if it is weak, scaling into the L1 ball still does better.
        needed = float(room.masked_fill(self.l2 > 0, 1.0).min())
        return sorted({needed, min(needed, float(room.masked_fill_(~self.kinked, 1.0).min()))})

    def conjugate(self, u: Tensor) -> float:
        if self.smooth:
            return math.inf if u[self.unpenalised].any() else reproducible.dot(u * self.inverse_curvature, u) / 2
        excess = shrink(u, self.l1 * (1 + 1e-15))  # a u scaled onto the L1 ball may have been rounded past it
        maximiser = self.clip((excess / self.l2).nan_to_num_(nan=0.0, posinf=math.inf, neginf=-math.inf))
        value = reproducible.dot(u, maximiser) - float(self.value(maximiser))
        return math.inf if math.isnan(value) else value

    def minimise(
        self, model: Metric, damping: float, x: Tensor, gradient: Tensor, tolerance: float, deadline: float = math.inf
    ) -> Tensor:
        """Splitting finds the support while many coordinates want to enter it, and Newton steps on its face finish."""
        shift = self.l2 + damping
        smooth = torch.addcmul(gradient, self.l2, x)
        if self.smooth:
            return x - model.solver(shift)(smooth)
        subgradient = self._steepest(x, smooth)
        if int(((x == 0) & (subgradient != 0)).sum()) > 2 + _FEW_ENTRANTS * int(x.count_nonzero()):
            u, _ = split_quadratic(model, damping, self, x, gradient, subgradient - gradient)
            image = torch.addcmul(model.apply(u - x), shift, u - x)
            if dot(smooth + image / 2, u - x) + dot(self.l1, u.abs() - x.abs()) < 0:
                x, smooth = u, smooth + image
                tolerance = max(tolerance, _ENOUGH_AFTER_SPLITTING * float(subgradient.norm()))
        return self._walk_faces(model, shift, x, smooth, tolerance, deadline)

    def minimise_exactly(self, model: Rooted, x: Tensor, gradient: Tensor, deadline: float) -> Tensor:
        """Lawson and Hanson's walk: up to the first wall, and coordinates enter only at a face's optimum.

        The gradient follows the steps before they are rounded into x, which would swamp a weak penalty.
        """
        smooth, entering = torch.addcmul(gradient, self.l2, x), torch.zeros_like(self.kinked)
        for _ in range(_FACES):
            subgradient = self._steepest(x, smooth)
            lower, upper = self._orthant(x, subgradient)
            free = entering | ((lower < x) & (x < upper))
            step = model.solve_free(free, self.l2, -subgradient)
            wall = torch.where(step > 0, upper, lower)
            room = ((wall - x) / step).masked_fill_(step == 0, math.inf)
            length = min(float(room.min()), 1.0)
            x = torch.where(room <= length, wall, (x + length * step).clamp_(lower, upper))
            smooth = smooth + length * torch.addcmul(model.apply(step), self.l2, step)
            if length == 1:
                entering = (self._steepest(x, smooth) != 0) & ~free
            else:
                entering &= (room > 0) & (length == 0)
            if not (entering.any() or 0 < length < 1) or time.monotonic() >= deadline:
                break
        return x

    def _walk_faces(
        self, model: Metric, shift: Tensor, x: Tensor, smooth: Tensor, tolerance: float, deadline: float
    ) -> Tensor:
        """An active-set method. g is quadratic on each orthant, and a step that crosses too many walls is damped."""
        damping = 1e-3  # Levenberg–Marquardt's, per unit of error, so that it vanishes at the solution
        for _ in range(_FACES):
            subgradient = self._steepest(x, smooth)
            error = float(subgradient.norm())
            if not error > tolerance or damping > 1e12 or time.monotonic() >= deadline:
                break
            lower, upper = self._orthant(x, subgradient)
            free = (subgradient != 0) | ((lower < x) & (x < upper))
            moved = descend_on_face(model, shift, damping * error, x, subgradient, free, lower, upper)
            if moved.gain > 0:
                x, smooth = moved.x, smooth + moved.image
                damping /= 1 if moved.gain < moved.ideal / 2 else 4
            else:
                damping = max(10 * damping, 3.0)
        return x

    def _orthant(self, x: Tensor, subgradient: Tensor) -> tuple[Tensor, Tensor]:
        """The walls of the quadratic piece of g in which x descends."""
        side, (lower, upper) = torch.where(x == 0, -subgradient, x), self._walls
        lower = torch.where(side >= 0, lower, -math.inf if self.bounds is None else self.bounds[0])
        return lower, torch.where(side <= 0, upper, math.inf if self.bounds is None else self.bounds[1])

    @cached_property
    def _strengths(self) -> list[Tensor]:
        """l1 and l2. One that only repeats a number is cut down to it, which saves the prox two passes."""
        return [strength if strength.stride(0) else strength[:1] for strength in (self.l1, self.l2)]

    @cached_property
    def _sparse(self) -> bool:
        return bool(self.l1.count_nonzero())

    @cached_property
    def _curved(self) -> bool:
        return bool(self.l2.count_nonzero())

    @cached_property
    def _walls(self) -> tuple[Tensor, Tensor]:
        """The lower end of the positive piece of g, and the upper end of the negative piece."""
        wall = torch.full_like(self.l1, math.inf).masked_fill_(self.kinked, 0.0)
        return self.clip(-wall), self.clip(wall)

    def _steepest(self, x: Tensor, smooth: Tensor) -> Tensor:
        """The shortest subgradient of the objective, given the gradient of its smooth part."""
        subgradient = self.l1 * x.sign()
        slack = self.l1 - subgradient.abs()  # at zero, the L1 term can cancel this much either way
        return self.projected(x, shrink(subgradient.add_(smooth), slack))


def shrink(v: Tensor, threshold: Tensor) -> Tensor:
    """Soft thresholding."""
    return v - v.clamp(-threshold, threshold)


class FaceStep(NamedTuple):
    x: Tensor
    image: Tensor  # (model + shift)·(x − start)
    gain: float
    ideal: float  # the gain that the step would have had without the box


def descend_on_face(
    model: Metric,
    shift: Tensor,
    damping: float,
    start: Tensor,
    gradient: Tensor,
    free: Tensor,
    lower: Tensor,
    upper: Tensor,
) -> FaceStep:
    """Lower gradientᵀd + ½·dᵀ(model + shift)·d by a Newton step in the `free` coordinates, with `damping` added.

    Clipping the step is enough when the coordinates are nearly independent. When it is not, those that left the box
    are pinned to its walls and the rest are solved again. The gain may be negative: then more damping is needed.
    """

    def clipped(target: Tensor) -> FaceStep:
        x = target.clamp(lower, upper)
        step = x - start
        image = torch.addcmul(model.apply(step), shift, step)
        return FaceStep(x, image, -dot(torch.add(gradient, image, alpha=0.5), step), ideal)

    damped = shift + damping
    newton = model.solve_free(free, damped, -gradient)
    ideal = -dot(gradient, newton) / 2
    target = start + newton
    best = move = clipped(target)
    for _ in range(_PINNINGS):
        outside = move.x != target
        if best.gain >= 0.5 * ideal or not outside.any():
            break
        free = free & ~outside
        right = -gradient - model.apply((move.x - start).masked_fill_(free, 0.0))
        target = torch.where(free, start + model.solve_free(free, damped, right), move.x)
        move = clipped(target)
        best = move if move.gain > best.gain else best
    return best
