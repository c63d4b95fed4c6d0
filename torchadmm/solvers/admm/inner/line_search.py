"""A Wolfe line search that keeps working when differences of the objective sink into rounding."""

import math

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.solvers.admm.inner.subproblem import Candidate, Subproblem
from torchadmm.terms.smooth import rounding

_DECREASE, _CURVATURE = 1e-4, 0.9  # the usual ones for quasi-Newton methods (Nocedal and Wright, 2006)
_TRIALS = 60  # enough to shrink a step to rounding error


def line_search(problem: Subproblem, start: Candidate, direction: Tensor) -> tuple[Candidate | None, int]:
    """A better point along `direction`, or None if there is none, and the number of evaluations made.

    Once values no longer resolve a decrease, the derivative decides: on a quadratic, φ'(t) ≤ (2c − 1)·φ'(0) is Armijo's
    condition (Hager and Zhang, 2005).
    """
    derivative = dot(start.residual, direction)
    if not derivative < 0:
        return None, 0
    # The terms added to f are a parabola in t, so their change is known without cancellation.
    image = problem.proximal(direction)
    added_derivative, added_curvature = derivative - dot(start.gradient, direction), dot(direction, image)
    noise = rounding(problem.function, direction) * abs(start.value)
    low, low_derivative, high, high_derivative = 0.0, derivative, math.inf, math.inf
    step, best = 1.0, None
    for trials in range(1, _TRIALS + 1):
        x = torch.add(start.x, direction, alpha=step)
        value, gradient = problem.function.value_and_gradient(x)
        trial = Candidate(x, value, gradient, (gradient - start.gradient).add_(image, alpha=step).add_(start.residual))
        trial_derivative = dot(trial.residual, direction)
        if problem.function.quadratic and trial_derivative > derivative:
            return _interpolate(start, trial, derivative / (derivative - trial_derivative)), trials
        change = trial.value - start.value + step * (added_derivative + step * added_curvature / 2)
        by_derivative = change <= noise and trial_derivative <= (2 * _DECREASE - 1) * derivative
        if math.isfinite(change + trial_derivative) and (change <= _DECREASE * step * derivative or by_derivative):
            if trial_derivative >= _CURVATURE * derivative:
                return trial, trials
            low, low_derivative, best = step, trial_derivative, trial
        else:
            high, high_derivative = step, trial_derivative
        if high == math.inf:
            step *= 8
            continue
        secant = low_derivative / (low_derivative - high_derivative) if 0 < high_derivative < math.inf else 0.0
        step = low + (high - low) * min(max(secant, 0.1), 0.9)
        if torch.equal(torch.add(start.x, direction, alpha=step), (best or start).x):
            break
    return best, trials


def _interpolate(start: Candidate, end: Candidate, fraction: float) -> Candidate:
    """On a quadratic the gradient is linear along the line, so the exact minimiser costs no evaluation."""
    x, gradient = torch.lerp(start.x, end.x, fraction), torch.lerp(start.gradient, end.gradient, fraction)
    value = start.value + dot(start.gradient + gradient, x - start.x) / 2
    return Candidate(x, value, gradient, torch.lerp(start.residual, end.residual, fraction))
