"""A Wolfe line search that keeps working when differences of the objective sink into rounding."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.solvers.admm.inner.subproblem import Candidate, Subproblem
from torchadmm.terms.smooth import rounding

Measure = Callable[[Candidate], Sequence[Tensor]]

_DECREASE, _CURVATURE = 1e-4, 0.9  # the usual ones for quasi-Newton methods (Nocedal and Wright, 2006)
_TRIALS = 60  # enough to shrink a step to rounding error


def line_search(
    problem: Subproblem, start: Candidate, direction: Tensor, measure: Measure | None = None
) -> tuple[Candidate | None, int]:
    """A better point along `direction`, or None if there is none, and the number of evaluations made.

    Once values no longer resolve a decrease, the derivative decides: on a quadratic, φ'(t) ≤ (2c − 1)·φ'(0) is Armijo's
    condition (Hager and Zhang, 2005).

    A trial takes one read, which also brings the scalars that the caller would next `measure` of it.
    """
    image, slope = problem.proximal(direction), start.residual.dot(direction)

    def evaluate(x: Tensor, step: float, *scalars: Tensor) -> tuple[Candidate, list[float]]:
        """The trial, and the `scalars` followed by φ' there."""
        value, gradient = problem.function.value_and_gradient(x)
        trial = Candidate(x, value, gradient, (gradient - start.gradient).add_(image, alpha=step).add_(start.residual))
        # A quadratic's answer lies elsewhere, and on the host a read is free, unlike the measures of a refused trial.
        wanted = () if measure is None or problem.function.quadratic or x.is_cpu else measure(trial)
        numbers, count = floats(*scalars, trial.residual.dot(direction), *wanted), len(scalars) + 1
        return Candidate(*trial[:4], numbers[count:]), numbers[:count]

    if slope.is_cpu and not float(slope) < 0:
        return None, 0
    # A device's slope is not yet known, and a direction that does not descend may hold NaN.
    first = start.x + (direction if slope.is_cpu else direction.where(slope < 0, 0.0))
    trial, (derivative, own_derivative, added_curvature, trial_derivative) = evaluate(
        first, 1.0, slope, start.gradient.dot(direction), image.dot(direction)
    )
    if not derivative < 0:
        return None, 1
    # The terms added to f are a parabola in t, so their change is known without cancellation.
    added_derivative, noise = derivative - own_derivative, rounding(problem.function, direction) * abs(start.value)
    low, low_derivative, high, high_derivative = 0.0, derivative, math.inf, math.inf
    step, best = 1.0, None
    for trials in range(1, _TRIALS + 1):
        if trials > 1:
            x = torch.add(start.x, direction, alpha=step)
            if high < math.inf and torch.equal(x, (best or start).x):
                return best, trials - 1
            trial, (trial_derivative,) = evaluate(x, step)
        if problem.function.quadratic and trial_derivative > derivative:
            fraction = derivative / (derivative - trial_derivative)
            # φ falls by t·φ'(0)/2 to its least value, and the added terms account for the rest.
            length = fraction * step
            value = start.value + length * (own_derivative - (derivative + length * added_curvature) / 2)
            return _interpolate(start, trial, fraction, value), trials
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
    return best, _TRIALS


def _interpolate(start: Candidate, end: Candidate, fraction: float, value: float) -> Candidate:
    """On a quadratic the gradient is linear along the line, so the exact minimiser costs no evaluation."""
    x, gradient = torch.lerp(start.x, end.x, fraction), torch.lerp(start.gradient, end.gradient, fraction)
    return Candidate(x, value, gradient, torch.lerp(start.residual, end.residual, fraction))
