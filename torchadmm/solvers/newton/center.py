"""The z-step under the Hessian metric: a damped proximal Newton step, and its line search.

The line search lags by one iteration. The all-reduce brings the objective and the gradient at the last trial point
together, so an accepted trial costs no round of its own and a rejected one still corrects the model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, unfold
from torchadmm.metrics.curvature import Assembled, LowRank
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.solvers.admm.parts import Message, Order, Report
from torchadmm.solvers.admm.state import State
from torchadmm.solvers.newton.memory import Accepted, NewtonState

_DECREASE = 1e-4
_RESOLUTION = 1e-11  # relative changes of the objective below this are judged by slopes
_LARGEST_RADIUS = 1e4
_RETRIES = 3


@dataclass(frozen=True)
class NewtonCenter:
    penalty: Regulariser
    quadratic: bool
    accuracy: float  # how far a model from all rows is minimised, as a fraction of the error

    def z_step(self, state: State, message: Message, report: Report, order: Order) -> Tensor:
        memory: NewtonState = state.center
        value, shared, *curvature = report.extras
        z, gradient = shared if len(shared) else message.anchor, -message.total
        violation = self.penalty.violation(z, gradient)
        objective = float(value + self.penalty.value(z))
        trial, last = Accepted(z, gradient, violation, objective, float(violation.norm())), memory.accepted
        length = 1.0 if last is None else self._backtrack(last, trial)
        memory.rejections = 0 if length == 1 else memory.rejections + 1
        measured = memory.request is not None and (memory.model is None or length == 1)
        if measured:
            _adopt(memory, curvature, trial)
        else:
            memory.age += 1
        if last is not None:
            step = z - last.z
            trusted = length == 1 or self._worth_retrying(memory, last, trial)
            if trusted and not (measured and isinstance(memory.model, Assembled) and not self.quadratic):
                _correct(memory, step, gradient - last.gradient)
            if not trusted:
                memory.radius = min(memory.radius, 10 * length * float(step.norm()))
                return torch.lerp(last.z, z, length)
        if length == 1:
            memory.contraction = trial.error / last.error if last is not None and last.error else 1.0
            memory.accepted, memory.radius = trial, min(4 * memory.radius, _LARGEST_RADIUS)
        return self._newton(memory)

    def _newton(self, memory: NewtonState) -> Tensor:
        point, model = memory.accepted, memory.model
        assert point is not None and model is not None
        if point.optimal or not point.error < math.inf:
            return point.z
        # Damping by error ÷ radius keeps the step within the radius, and fades at the solution.
        damping = point.error / max(memory.radius, 1e-100)
        whole = memory.fulfilled is not None and memory.fulfilled.fraction == 1
        accuracy = self.accuracy if whole else 0.1  # a rough model does not deserve more
        rounding = 1e-15 * float(point.gradient.norm())
        return self.penalty.minimise(model, damping, point.z, point.gradient, max(accuracy * point.error, rounding))

    def _worth_retrying(self, memory: NewtonState, last: Accepted, trial: Accepted) -> bool:
        """Whether a rejected step was the model's fault, which its secant mends, and not the loss's for bending."""
        fresh = isinstance(memory.model, Assembled) and memory.age <= memory.rejections
        if memory.rejections > _RETRIES or (fresh and not self.quadratic):
            return False
        step = trial.z - last.z
        rise = trial.objective - last.objective - float(self.penalty.value(trial.z) - self.penalty.value(last.z))
        bend = dot(trial.gradient - last.gradient, step)
        misfit = abs(rise - dot(last.gradient, step) - bend / 2)
        return misfit <= 0.25 * bend + _RESOLUTION * abs(last.objective) < math.inf

    def _backtrack(self, last: Accepted, trial: Accepted) -> float:
        """1 if the trial point is acceptable, or else the fraction of its step to try next."""
        step, change = trial.z - last.z, trial.objective - last.objective
        if not math.isfinite(change + trial.error):
            return 0.1
        if abs(change) <= _RESOLUTION * abs(last.objective):
            return 1.0 if trial.error <= last.error or dot(last.violation + trial.violation, step) <= 0 else 0.5
        slope = dot(last.gradient, step) + float(self.penalty.value(trial.z) - self.penalty.value(last.z))
        if change <= _DECREASE * min(slope, 0.0):
            return 1.0
        bend = dot(trial.gradient - last.gradient, step)
        if not slope < 0 < bend:
            return 0.1
        # Suppose that the slope rises evenly over a first part of the step, and is constant after it.
        ramp = 2 * (1 - (change - slope) / bend)
        if ramp < 1:
            return min(max(-slope / bend * ramp, 1e-3), 0.5)
        return min(max(slope / (2 * (slope - change)), 0.1), 0.5)


def _adopt(memory: NewtonState, measured: Sequence[Tensor], point: Accepted) -> None:
    """Take newly measured curvature: a diagonal, a matrix, or both."""
    request, model = memory.request, memory.model
    assert request is not None
    diagonal = measured[0] if request.diagonal else None
    if request.rows:
        matrix = measured[-1]
        matrix = matrix if matrix.shape[0] == matrix.shape[1] else unfold(matrix)
        if diagonal is not None:  # a sample misses rare features, and a step would overshoot along them
            lack = diagonal - matrix.diagonal()
            matrix.diagonal().add_(lack * (lack > 0.3 * diagonal))
        matrix.diagonal().mul_(1 + math.sqrt(len(matrix)) * (1e-15 if request.precise else 4e-7))  # its rounding error
        memory.model, memory.secant = Assembled(matrix), None
    else:
        assert diagonal is not None
        diagonal = diagonal.clamp(min=1e-12 * float(diagonal.max()) + 1e-100)
        memory.model = model.remeasured(diagonal) if isinstance(model, LowRank) else LowRank(diagonal)
    memory.fulfilled, memory.request, memory.age, memory.measured_at = request, None, 0, point.objective


def _correct(memory: NewtonState, step: Tensor, change: Tensor) -> None:
    """Add a secant, made conjugate to the one before.

    That is the secant which an exact line search would have given, so on a quadratic the steps are those of CG.
    """
    assert memory.model is not None
    energy = dot(step, change)
    if not energy > 1e-10 * float(step.norm() * change.norm()):
        return
    step, change = step / math.sqrt(energy), change / math.sqrt(energy)
    if memory.secant is not None:
        old_step, old_change = memory.secant
        one, other = dot(step, old_change), dot(change, old_step)  # equal on a quadratic
        if abs(one - other) <= 0.1 and 0 < one * other < 0.99:
            norm = math.sqrt(1 - one * other)
            step, change = step.sub_(old_step, alpha=one).div_(norm), change.sub_(old_change, alpha=other).div_(norm)
    memory.model, memory.secant = memory.model.corrected(step, change), (step, change)
