"""A Wolfe line search that keeps working when differences of the objective sink into rounding."""

import math

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.solvers.admm.inner.subproblem import Point, Subproblem

_DECREASE, _CURVATURE = 1e-4, 0.9
_TRIALS = 60


def line_search(problem: Subproblem, start: Point, direction: Tensor) -> tuple[Point | None, int]:
    """A better point along `direction`, or None if there is none, and the number of evaluations made.

    Once values no longer resolve a decrease, the slope decides: on a quadratic, φ'(t) ≤ (2c − 1)·φ'(0) is Armijo's
    condition (Hager and Zhang, 2005).
    """
    slope = dot(start.slope, direction)
    if not slope < 0:
        return None, 0
    # The terms added to f are a parabola in t, so their change is known without cancellation.
    added_slope, added_curvature = slope - dot(start.gradient, direction), dot(direction, problem.weight * direction)
    noise = torch.finfo(direction.dtype).eps ** (2 / 3) * abs(start.value)
    low, low_slope, high, high_slope = 0.0, slope, math.inf, math.inf
    step, best = 1.0, None
    for trials in range(1, _TRIALS + 1):
        trial = problem.evaluate(torch.add(start.x, direction, alpha=step))
        trial_slope = dot(trial.slope, direction)
        if problem.function.quadratic and trial_slope > slope:
            return _interpolate(problem, start, trial, slope / (slope - trial_slope)), trials
        change = trial.value - start.value + step * (added_slope + step * added_curvature / 2)
        by_slope = change <= noise and trial_slope <= (2 * _DECREASE - 1) * slope
        if math.isfinite(change + trial_slope) and (change <= _DECREASE * step * slope or by_slope):
            if trial_slope >= _CURVATURE * slope:
                return trial, trials
            low, low_slope, best = step, trial_slope, trial
        else:
            high, high_slope = step, trial_slope
        if high == math.inf:
            step *= 8
            continue
        secant = low_slope / (low_slope - high_slope) if 0 < high_slope < math.inf else 0.0
        step = low + (high - low) * min(max(secant, 0.1), 0.9)
        if torch.equal(torch.add(start.x, direction, alpha=step), (best or start).x):
            break
    return best, trials


def _interpolate(problem: Subproblem, start: Point, end: Point, fraction: float) -> Point:
    """On a quadratic the gradient is linear along the line, so the exact minimiser costs no evaluation."""
    x, gradient = torch.lerp(start.x, end.x, fraction), torch.lerp(start.gradient, end.gradient, fraction)
    return problem.point(x, start.value + dot(start.gradient + gradient, x - start.x) / 2, gradient)
