"""A quadratic, solved by one product with the inverse that its structure offers."""

from dataclasses import dataclass

from torchadmm.solvers.admm.inner.newton import Factors
from torchadmm.solvers.admm.inner.preconditioners import Structured
from torchadmm.solvers.admm.inner.subproblem import EXACT, Effort, Limits, LocalState, Subproblem


@dataclass(frozen=True)
class Inversion:
    """It solves for the move, so the next solve repairs this one's rounding. It leaves the gradient unknown."""

    inverse: Structured

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        point, factors = problem.start(state), state.recall(Factors) or Factors()
        invert, state.memory, _ = self.inverse.prepare(problem.function.hessian(point.x), problem, factors)
        state.x, state.gradient = point.x - invert(point.residual), None
        return EXACT._replace(steps=1)
