"""The judgement of a trial point, from the objective and the gradient at both ends of its step."""

import math
from typing import NamedTuple

from torch import Tensor

from torchadmm.solvers.newton.state import Point
from torchadmm.transport.slices import Slices

_DECREASE = 1e-4  # Armijo's constant


class Segment(NamedTuple):
    last: Point
    trial: Point
    step: Tensor
    change: Tensor  # of the gradient
    slope: float  # of the loss along the step, at its start
    curvature: float  # stepᵀ·change
    length: float
    resolution: float  # a smaller change of the objective may be rounding

    @classmethod
    def between(cls, last: Point, trial: Point, rounding: float, slices: Slices) -> "Segment":
        step, change = trial.z - last.z, trial.gradient - last.gradient
        slope, curvature, square = slices.dots((last.gradient, step), (change, step), (step, step))
        return cls(last, trial, step, change, slope, curvature, math.sqrt(square), rounding * abs(last.objective))

    def backtrack(self, slices: Slices) -> float:
        """1 if the trial point is acceptable, or else the fraction of its step to try next."""
        last, trial, curvature = self.last, self.trial, self.curvature
        change = trial.objective - last.objective
        if not math.isfinite(change + trial.error):
            return 0.1
        if abs(change) <= self.resolution:
            falling = trial.error <= last.error or slices.dots((last.violation + trial.violation, self.step))[0] <= 0
            return 1.0 if falling else 0.5
        derivative = self.slope + trial.penalty - last.penalty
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
        rise = self.trial.objective - self.trial.penalty - (self.last.objective - self.last.penalty)
        return abs(rise - self.slope - self.curvature / 2) <= 0.25 * self.curvature + self.resolution < math.inf
