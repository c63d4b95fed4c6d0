"""The z-step under the Hessian metric: a damped proximal Newton step, and its line search.

The line search lags by one iteration. The all-reduce brings the objective and the gradient at the last trial point
together, so an accepted trial costs no round of its own and a rejected one still corrects the model.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchadmm.admm.hessian.memory import Accepted, NewtonState
from torchadmm.admm.parts import Message, Order, Report
from torchadmm.admm.state import State
from torchadmm.linalg.curvature import Assembled, LowRank
from torchadmm.linalg.kernels import dot
from torchadmm.penalties.regulariser import Regulariser

_DECREASE = 1e-4
_RESOLUTION = 1e-11  # relative changes of the objective below this are judged by slopes
_LARGEST_RADIUS = 1e4
import os

CONJ = float(os.environ.get("CONJ", 1))


@dataclass(frozen=True)
class NewtonCenter:
    penalty: Regulariser
    accuracy: float  # how far each quadratic model is minimised, as a fraction of the error

    def z_step(self, state: State, message: Message, report: Report, order: Order) -> Tensor:
        memory: NewtonState = state.center
        z, gradient = message.anchor, -message.total
        violation = self.penalty.violation(z, gradient)
        objective = float(report.extras[0] + self.penalty.value(z))
        trial, last = Accepted(z, gradient, violation, objective, float(violation.norm())), memory.accepted
        length = 1.0 if last is None else self._backtrack(last, trial)
        memory.backtracking = length < 1
        measured = memory.request is not None and (memory.model is None or not memory.backtracking)
        if measured:
            _adopt(memory, report.extras[1])
        else:
            memory.age += 1
        if last is not None and not (measured and isinstance(memory.model, Assembled)) and length > 0.1:
            _correct(memory, z - last.z, gradient - last.gradient)
        if last is not None and memory.backtracking:
            memory.radius = min(memory.radius, 30 * length * float((z - last.z).norm()))
            return torch.lerp(last.z, z, length)
        memory.contraction = trial.error / last.error if last is not None and last.error else 1.0
        memory.accepted, memory.radius = trial, min(4 * memory.radius, _LARGEST_RADIUS)
        if not 0 < trial.error < math.inf:
            return z
        assert memory.model is not None
        # Damping by error ÷ radius keeps the step within the radius, and fades at the solution.
        damping = trial.error / max(memory.radius, 1e-100)
        accuracy = self.accuracy if isinstance(memory.model, Assembled) else 0.1
        return self.penalty.minimise(memory.model, damping, z, gradient, accuracy * trial.error)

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
        return min(max(slope / (2 * (slope - change)), 0.1), 0.5) if slope < 0 else 0.1


def _adopt(memory: NewtonState, curvature: Tensor) -> None:
    """Take newly measured curvature. Its diagonal is raised by about its rounding error."""
    assert memory.request is not None
    if curvature.ndim == 1:
        diagonal = curvature.clamp(min=1e-12 * float(curvature.max()) + 1e-100)
        model = memory.model
        memory.model = replace(model, diagonal=diagonal) if isinstance(model, LowRank) else LowRank.of(diagonal)
    else:
        curvature.diagonal().mul_(1 + (1e-13 if memory.request.precise else 1e-6))
        memory.model, memory.secant = Assembled(curvature), None
    memory.fulfilled, memory.request, memory.age = memory.request, None, 0


def _correct(memory: NewtonState, step: Tensor, change: Tensor) -> None:
    """Add a secant, made conjugate to the one before, so that on a quadratic the model keeps both, as CG would."""
    assert memory.model is not None
    energy = dot(step, change)
    if not energy > 1e-10 * float(step.norm() * change.norm()):
        return
    if memory.secant is not None and CONJ:
        old_step, old_change = memory.secant
        one, other, old_energy = dot(step, old_change), dot(change, old_step), dot(old_step, old_change)
        symmetric = abs(one - other) <= 0.1 * math.sqrt(energy * old_energy)
        if symmetric and 0 < one * other < 0.99 * energy * old_energy:
            step, change = step - one / old_energy * old_step, change - other / old_energy * old_change
    memory.model, memory.secant = memory.model.corrected(step, change), [step, change]
