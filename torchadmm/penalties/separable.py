"""The elastic net with bounds, with its own strengths and bounds for each coefficient."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.metrics.base import Metric
from torchadmm.penalties.composite import split_quadratic
from torchadmm.penalties.elastic_net import shrink
from torchadmm.penalties.face import descend_on_face
from torchadmm.penalties.regulariser import Regulariser

_FEW_ENTRANTS = 0.03  # of the support
_SPLIT_ACCURACY, _SPLIT_ITERATIONS = 0.02, 60
_ENOUGH_AFTER_SPLITTING = 0.3  # of the error; while the support changes that much, the model will change too
_FACES = 200
_WEAK, _MOST_WEAK = 0.01, 32


@dataclass(frozen=True)
class Separable(Regulariser):
    """Σ l1ⱼ·|xⱼ| + l2ⱼ·xⱼ²/2, subject to bounds[0] ≤ x ≤ bounds[1] if there are bounds."""

    l1: Tensor
    l2: Tensor
    bounds: Tensor | None = None

    def value(self, x: Tensor) -> Tensor:
        return torch.dot(self.l1, x.abs()) + torch.dot(self.l2 * x, x) / 2

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        shrunk = shrink(v, step * self.l1)
        return self._clip(shrunk / (1 + step * self.l2) if self._curved else shrunk)

    @cached_property
    def kinked(self) -> Tensor:
        return self.l1 > 0

    @cached_property
    def unpenalised(self) -> Tensor:
        return self.l1 + self.l2 == 0

    @property
    def curvature(self) -> Tensor:
        return self.l2

    def restrict(self, indices: Tensor) -> "Separable":
        return Separable(self.l1[indices], self.l2[indices], None if self.bounds is None else self.bounds[:, indices])

    def violation(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self._steepest(x, torch.addcmul(gradient, self.l2, x) if self._curved else gradient)

    def free(self, x: Tensor) -> Tensor:
        flat = self.unpenalised
        return flat if self.bounds is None else flat & (self.bounds[0] < x) & (x < self.bounds[1])

    def weak(self, x: Tensor) -> Tensor:
        active = self.kinked & (x != 0)
        if self.bounds is not None:
            active &= (self.bounds[0] < x) & (x < self.bounds[1])
        weak = active & (self.l1 < _WEAK * (self.l1 @ active.double()) / active.sum())
        return weak & (weak.sum() <= _MOST_WEAK)

    def dual_scales(self, u: Tensor) -> list[float]:
        room = (self.l1 / u.abs()).nan_to_num_(nan=1.0).clamp_(max=1)
        if self.bounds is not None:
            room.masked_fill_(torch.where(u > 0, self.bounds[1], self.bounds[0]).isfinite(), 1.0)
        if not self._curved:
            return [float(room.min())]
        # An L2 term makes the conjugate finite everywhere; if it is weak, scaling into the L1 ball still does better.
        needed = float(room.masked_fill(self.l2 > 0, 1.0).min())
        return sorted({needed, min(needed, float(room.masked_fill_(~self.kinked, 1.0).min()))})

    def conjugate(self, u: Tensor) -> float:
        excess = shrink(u, self.l1 * (1 + 1e-15))  # a u scaled onto the L1 ball may have been rounded past it
        maximiser = self._clip((excess / self.l2).nan_to_num_(nan=0.0, posinf=math.inf, neginf=-math.inf))
        value = dot(u, maximiser) - float(self.value(maximiser))
        return math.inf if math.isnan(value) else value

    def minimise(self, model: Metric, damping: float, x: Tensor, gradient: Tensor, tolerance: float) -> Tensor:
        """Splitting finds the support while many coordinates want to enter it, and Newton steps on its face finish."""
        shift = self.l2 + damping
        smooth = torch.addcmul(gradient, self.l2, x)
        if self.bounds is None and not self.kinked.any():
            return x - model.solver(shift)(smooth)
        slope = self._steepest(x, smooth)
        if int(((x == 0) & (slope != 0)).sum()) > 2 + _FEW_ENTRANTS * int(x.count_nonzero()):
            u, _ = split_quadratic(
                model, damping, self, x, gradient, slope - gradient, _SPLIT_ACCURACY, _SPLIT_ITERATIONS
            )
            image = torch.addcmul(model.apply(u - x), shift, u - x)
            if dot(smooth + image / 2, u - x) + dot(self.l1, u.abs() - x.abs()) < 0:
                x, smooth, tolerance = u, smooth + image, max(tolerance, _ENOUGH_AFTER_SPLITTING * float(slope.norm()))
        return self._walk_faces(model, shift, x, smooth, tolerance)

    def _walk_faces(self, model: Metric, shift: Tensor, x: Tensor, smooth: Tensor, tolerance: float) -> Tensor:
        """An active-set method. g is quadratic on each orthant, and a step that crosses too many walls is damped."""
        wariness = 1e-3  # the damping, per unit of error
        for _ in range(_FACES):
            slope = self._steepest(x, smooth)
            error = float(slope.norm())
            if not error > tolerance or wariness > 1e12:
                break
            side = torch.where(x == 0, -slope, x)
            lower, upper = self._walls
            lower = torch.where(side >= 0, lower, -math.inf if self.bounds is None else self.bounds[0])
            upper = torch.where(side <= 0, upper, math.inf if self.bounds is None else self.bounds[1])
            free = (slope != 0) | ((lower < x) & (x < upper))
            moved = descend_on_face(model, shift, wariness * error, x, slope, free, lower, upper)
            if moved.gain > 0:
                x, smooth = moved.x, smooth + moved.image
                wariness /= 1 if moved.gain < moved.ideal / 2 else 4
            else:
                wariness = max(10 * wariness, 3.0)
        return x

    @cached_property
    def _curved(self) -> bool:
        return bool(self.l2.any())

    @cached_property
    def _walls(self) -> tuple[Tensor, Tensor]:
        """The lower end of the positive piece of g, and the upper end of the negative piece."""
        wall = torch.full_like(self.l1, math.inf).masked_fill_(self.kinked, 0.0)
        return self._clip(-wall), self._clip(wall)

    def _steepest(self, x: Tensor, smooth: Tensor) -> Tensor:
        """The shortest subgradient of the objective, given the gradient of its smooth part."""
        slope = self.l1 * x.sign()
        slack = self.l1 - slope.abs()  # at zero, the L1 term can cancel this much either way
        slope = shrink(slope.add_(smooth), slack)
        if self.bounds is None:
            return slope
        return slope.masked_fill_(torch.where(slope > 0, x <= self.bounds[0], x >= self.bounds[1]), 0.0)

    def _clip(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(self.bounds[0], self.bounds[1])
