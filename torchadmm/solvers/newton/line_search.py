"""The judgement of a trial point, from the objective and the gradient at both ends of its step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.solvers.newton.state import Inner, Point

_DECREASE = 1e-4  # Armijo's constant


class Products(NamedTuple):
    """Of a step s, its change of gradient y, and the secant before them."""

    slope: float  # of the loss along s, at its start
    curvature: float  # sᵀy
    mean_slope: float  # of the objective, from the violations at both ends
    step_square: float
    energy: float  # sᵀy, with any ridge that y holds
    change_square: float
    step_across: float  # sᵀ·(the old y)
    change_across: float  # yᵀ·(the old s)


class Secant:
    """A step from the last accepted point, on this rank's slice. With a `ridge`, it is in the precision of L-BFGS."""

    def __init__(
        self,
        last: Point,
        z: Tensor,
        gradient: Tensor,
        violation: Tensor,
        ridge: Tensor | None,
        dtype: torch.dtype,
        inner: Inner,
    ) -> None:
        step, change = z - last.z, gradient - last.gradient
        self._terms = [
            inner(last.gradient, step),
            inner(change, step),
            (inner(last.violation, step) + inner(violation, step)) / 2,
        ]
        self.holds_ridge = ridge is not None
        self.step, self.change = (
            (step, change) if ridge is None else (step.to(dtype), change.addcmul_(ridge, step).to(dtype))
        )

    def terms(self, before: tuple[Tensor, Tensor] | None) -> list[Tensor]:
        """This slice's part of the `Products`."""
        s, y = self.step, self.change
        old_step, old_change = before or (s, y)
        return [
            *self._terms,
            *(torch.dot(*pair).double() for pair in ((s, s), (s, y), (y, y), (s, old_change), (y, old_step))),
        ]


class Segment(NamedTuple):
    last: Point
    trial: Point
    secant: Secant
    products: Products
    resolution: float  # a smaller change of the objective may be rounding

    @property
    def length(self) -> float:
        return math.sqrt(self.products.step_square)

    def backtrack(self) -> float:
        """1 if the trial point is acceptable, or else the fraction of its step to try next."""
        last, trial, (slope, curvature, *_) = self.last, self.trial, self.products
        change = trial.objective - last.objective
        if not math.isfinite(change + trial.error):
            return 0.1
        if abs(change) <= self.resolution:
            return 1.0 if trial.error <= last.error or self.products.mean_slope <= 0 else 0.5
        derivative = slope + trial.penalty - last.penalty
        if change <= _DECREASE * min(derivative, 0.0):
            return 1.0
        if not derivative < 0 < curvature:
            return 0.1
        # Suppose that the derivative rises evenly over a first part of the step, and is constant after it.
        ramp = 2 * (1 - (change - derivative) / curvature)
        if ramp < 1:
            return min(max(-derivative / curvature * ramp, 1e-3), 0.5)
        return min(max(derivative / (2 * (derivative - change)), 0.1), 0.5)

    @property
    def quadratic(self) -> bool:
        """Whether the loss is nearly a parabola along the step."""
        slope, curvature, *_ = self.products
        rise = self.trial.objective - self.trial.penalty - (self.last.objective - self.last.penalty)
        return abs(rise - slope - curvature / 2) <= 0.25 * curvature + self.resolution < math.inf
