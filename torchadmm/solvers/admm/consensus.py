"""The consensus splitting: inexact local solves, and a z-step in the shared metric."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.metrics.base import Diagonal, Metric
from torchadmm.penalties import Penalty
from torchadmm.penalties.regulariser import Regulariser, split_quadratic
from torchadmm.solvers.admm.inner.subproblem import InnerSolver, LocalState, Subproblem
from torchadmm.solvers.admm.parts import Instruction, Proposal
from torchadmm.solvers.admm.state import Message, State
from torchadmm.terms.smooth import Smooth

_Z_ACCURACY = 0.03  # of a z-step under a matrix, as a fraction of its first error: about what an iteration gains


@dataclass(kw_only=True)
class ConsensusState(State):
    local: list[LocalState]  # for each worker


@dataclass(frozen=True)
class Consensus:
    """Σfᵢ(x) + g(x). The extra number that it reports is Σfᵢ(z), exactly if `from_z`, or else to first order."""

    functions: Sequence[Smooth]
    penalty: Penalty
    solver: InnerSolver
    look_ahead: bool  # a local solve ends with one more step, which is not evaluated
    from_z: bool = False  # and it first tries z, which is its answer where the metric is its Hessian
    extras: ClassVar[int] = 1

    def x_step(self, state: ConsensusState, worker: int, instruction: Instruction) -> Proposal:
        local, metric = state.local[worker], state.metric.local[worker]
        problem = Subproblem(self.functions[worker], state.workers[worker].y, state.z, metric, state.rho)
        guess = problem.evaluate(state.z) if self.from_z else None
        effort = self.solver.solve(problem, local, instruction.limits._replace(look_ahead=self.look_ahead, guess=guess))
        residual = local.x - state.z
        value: Tensor | float = 0.0 if guess is None else guess.value
        if guess is None and local.gradient is not None:
            value = torch.rsub(local.gradient.dot(residual).double(), local.value)
        return Proposal(residual if effort.rest is None else residual + effort.rest, effort, [value])

    def z_step(self, state: ConsensusState, message: Message, iteration: int) -> Tensor:
        metric = state.metric.total.scaled(state.rho)
        if isinstance(metric, Diagonal):
            state.z_error, step = None, 1 / metric.diagonal
            return self.penalty.prox(message.anchor.addcmul(step, message.total), step)
        z = state.z
        gradient = -message.total if message.anchor is z else metric.apply(z - message.anchor) - message.total
        new, state.z_error = model_step(self.penalty, metric, z, gradient)
        return new


def model_step(penalty: Penalty, metric: Metric, z: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Approach argmin g(u) + gradientᵀ(u − z) + ½‖u − z‖² in the metric. Returns u, and the subgradient left there."""
    if isinstance(penalty, Regulariser):
        error, size = floats(penalty.violation(z, gradient).norm(), gradient.norm())
        new = penalty.minimise(metric, 0.0, z, gradient, max(_Z_ACCURACY * error, 1e-15 * size))
        return new, penalty.violation(new, gradient + metric.apply(new - z))
    new, subgradient = split_quadratic(metric, 0.0, penalty, z, gradient, -gradient)
    return new, subgradient + gradient + metric.apply(new - z)
