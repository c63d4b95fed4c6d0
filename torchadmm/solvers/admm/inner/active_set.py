"""A penalised quadratic, solved on its assembled Hessian by the penalty's own active-set method."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.assembled import Assembled
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.rescaling import power_of_two, rescaled
from torchadmm.penalties.separable import Separable
from torchadmm.solvers.admm.inner.subproblem import Candidate, Effort, Limits, LocalState, Penalised, Subproblem


@dataclass
class Scaled(Penalised):
    model: Assembled  # of unit·x, with a diagonal near 1
    unit: Tensor


@dataclass(frozen=True)
class ActiveSet:
    """Its owner clears the memory when the Hessian or P changes."""

    penalty: Separable | Grouped

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        point = problem.evaluate(self.penalty.clip(state.x)) if state.memory is None else problem.start(state)
        memory = state.recall(Scaled) or _assemble(problem, point.x)
        violation = self.penalty.violation(point.x, point.residual)
        accuracy, target = problem.aim(point, limits, violation)
        if accuracy > 0:
            # The method damps its steps by the error, so it is given units in which that starts near 1.
            error = (violation / memory.unit).double().norm()
            size = power_of_two(error)
            unit, gradient = memory.unit / size, point.residual / memory.unit / size
            factor, relative = floats(size, error / size)
            penalty, goal = rescaled(self.penalty, 1 / unit, factor**2), min(target / accuracy, 0.1) * relative
            x = penalty.minimise(memory.model, 0.0, point.x * unit, gradient, goal, limits.deadline) / unit
            point = _moved(problem, point, self.penalty.clip(x.to(point.x.dtype)), memory)
            violation = self.penalty.violation(point.x, point.residual)
        memory.subgradient = violation - point.residual
        state.keep(point, memory)
        return Effort(target, problem.norm(violation), 1)


def _moved(problem: Subproblem, point: Candidate, x: Tensor, memory: Scaled) -> Candidate:
    """By the assembled Hessian, which spares two passes over the data."""
    move = x - point.x
    change = (memory.unit * memory.model.apply(memory.unit * move)).to(x.dtype)
    own = change - problem.proximal(move)
    return Candidate(
        x, point.value + dot(point.gradient + own / 2, move), point.gradient + own, point.residual + change
    )


def _assemble(problem: Subproblem, x: Tensor) -> Scaled:
    matrix = problem.function.hessian(x).matrix().double()
    matrix.diagonal().add_(problem.weight)
    unit = power_of_two(torch.where(matrix.diagonal() > 0, matrix.diagonal(), problem.scale).sqrt())
    return Scaled(torch.zeros_like(x), Assembled(matrix / unit / unit[:, None]), unit)
