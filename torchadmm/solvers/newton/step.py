"""One iteration of proximal Newton: a damped step on the model, and its line search.

The line search lags by one iteration. The all-reduce brings the objective and the gradient at the last trial point
together, so an accepted trial costs no round of its own and a rejected one still corrects the model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.linalg.kernels import dot, total
from torchadmm.metrics.assembled import LARGEST_MATRIX, Assembled
from torchadmm.metrics.base import Metric
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.metrics.measurement import Measurement
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.result import Iteration
from torchadmm.solvers.newton.state import NewtonState, Point
from torchadmm.terms.functions import Smooth

_DECREASE = 1e-4  # Armijo's constant
_RESOLUTION = 1e-11  # relative changes of the objective below this are judged by derivatives
_LARGEST_RADIUS = 1e4  # in standardised coordinates, where a coefficient of 100 is already extreme
_RETRIES = 3  # rejected steps that may correct the model before the step is shortened instead


@dataclass(frozen=True)
class ProximalNewton:
    """Σfᵢ(z) + g(z), over the functions of all ranks."""

    functions: Sequence[Smooth]
    penalty: Regulariser
    accuracy: float  # how far a model is minimised, as a fraction of the error

    def step(self, state: NewtonState, turn: Turn, measure: Callable[[], Measurement] | None) -> Iteration:
        """Evaluate the trial point, and choose the next. `measure` takes the curvature there, for a new model."""
        z, comm = state.z, turn.comm
        values, gradients = zip(*(f.value_and_gradient(z) for f in self.functions), strict=True)
        measurement = None if measure is None else measure()
        # Machines round a factorisation differently, so rank 0's z rides along and replaces the others.
        shared = z if comm.size > 1 and len(z) <= LARGEST_MATRIX else z[:0]
        (value,), (gradient, shared, *curvature) = turn.all_reduce(
            [sum(values)],
            total(gradients),
            comm.from_first(shared),
            *(() if measurement is None else measurement.parts),
        )
        trial = Point.at(self.penalty, shared if len(shared) else z, gradient, value)
        state.z = self._advance(state, trial, None if measurement is None else measurement.pooled(curvature))
        assert state.accepted is not None
        error = state.accepted.error
        return Iteration(iteration=turn.iteration, method="proximal_newton", dual_residual=error, variables=len(z))

    @property
    def _quadratic(self) -> bool:
        return self.functions[0].quadratic

    def _advance(self, state: NewtonState, trial: Point, measured: Metric | None) -> Tensor:
        last = state.accepted
        length = 1.0 if last is None else self._backtrack(last, trial)
        state.rejections, state.age = 0 if length == 1 else state.rejections + 1, state.age + 1
        if measured is not None and (state.model is None or length == 1):
            _adopt(state, measured)
        if last is not None:
            step = trial.z - last.z
            if length < 1 and not self._worth_retrying(state, last, trial):
                state.radius = min(state.radius, 10 * length * float(step.norm()))
                return torch.lerp(last.z, trial.z, length)
            if state.age or self._quadratic or not isinstance(state.model, Assembled):
                _correct(state, step, trial.gradient - last.gradient)
        if length == 1:
            state.contraction = trial.error / last.error if last is not None and last.error else 1.0
            state.accepted, state.radius = trial, min(4 * state.radius, _LARGEST_RADIUS)
        return self._newton(state)

    def _newton(self, state: NewtonState) -> Tensor:
        point, model = state.accepted, state.model
        assert point is not None and model is not None
        if point.optimal or not point.error < math.inf:
            return point.z
        # Damping by error ÷ radius keeps the step within the radius, and fades at the solution.
        damping = point.error / max(state.radius, 1e-100)
        tolerance = max(self.accuracy * point.error, 1e-15 * float(point.gradient.norm()))
        return self.penalty.minimise(model, damping, point.z, point.gradient, tolerance)

    def _worth_retrying(self, state: NewtonState, last: Point, trial: Point) -> bool:
        """Whether a rejected step was the model's fault, which its secant mends, and not the loss's for bending."""
        fresh = isinstance(state.model, Assembled) and state.age <= state.rejections
        if state.rejections > _RETRIES or (fresh and not self._quadratic):
            return False
        step = trial.z - last.z
        rise = trial.objective - last.objective - float(self.penalty.value(trial.z) - self.penalty.value(last.z))
        curvature = dot(trial.gradient - last.gradient, step)
        misfit = abs(rise - dot(last.gradient, step) - curvature / 2)
        return misfit <= 0.25 * curvature + _RESOLUTION * abs(last.objective) < math.inf

    def _backtrack(self, last: Point, trial: Point) -> float:
        """1 if the trial point is acceptable, or else the fraction of its step to try next."""
        step, change = trial.z - last.z, trial.objective - last.objective
        if not math.isfinite(change + trial.error):
            return 0.1
        if abs(change) <= _RESOLUTION * abs(last.objective):
            return 1.0 if trial.error <= last.error or dot(last.violation + trial.violation, step) <= 0 else 0.5
        derivative = dot(last.gradient, step) + float(self.penalty.value(trial.z) - self.penalty.value(last.z))
        if change <= _DECREASE * min(derivative, 0.0):
            return 1.0
        curvature = dot(trial.gradient - last.gradient, step)
        if not derivative < 0 < curvature:
            return 0.1
        # Suppose that the derivative rises evenly over a first part of the step, and is constant after it.
        ramp = 2 * (1 - (change - derivative) / curvature)
        if ramp < 1:
            return min(max(-derivative / curvature * ramp, 1e-3), 0.5)
        return min(max(derivative / (2 * (derivative - change)), 0.1), 0.5)


def _adopt(state: NewtonState, measured: Metric) -> None:
    if isinstance(measured, Assembled):
        state.model, state.secant = measured, None
    else:
        diagonal, old = measured.diagonal.clamp(min=1e-12 * float(measured.diagonal.max()) + 1e-100), state.model
        state.model = old.remeasured(diagonal) if isinstance(old, LimitedMemory) else LimitedMemory.of(diagonal)
    state.age = 0


def _correct(state: NewtonState, step: Tensor, change: Tensor) -> None:
    """Add a secant, made conjugate to the one before.

    That is the secant which an exact line search would have given, so on a quadratic the steps are those of CG.
    """
    assert state.model is not None
    energy = dot(step, change)
    if not energy > 1e-10 * float(step.norm() * change.norm()):
        return
    step, change = step / math.sqrt(energy), change / math.sqrt(energy)
    if state.secant is not None:
        old_step, old_change = state.secant
        one, other = dot(step, old_change), dot(change, old_step)  # equal on a quadratic
        if abs(one - other) <= 0.1 and 0 < one * other < 0.99:
            norm = math.sqrt(1 - one * other)
            step, change = step.sub_(old_step, alpha=one).div_(norm), change.sub_(old_change, alpha=other).div_(norm)
    state.model, state.secant = state.model.corrected(step, change), (step, change)
