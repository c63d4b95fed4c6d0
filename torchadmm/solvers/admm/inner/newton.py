"""Truncated Newton: each Newton system is solved by PCG, under a preconditioner that outlives the solve."""

from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map, pcg
from torchadmm.linalg.kernels import dot
from torchadmm.solvers.admm.inner.line_search import line_search
from torchadmm.solvers.admm.inner.subproblem import Candidate, Effort, Limits, LocalState, Memory, Subproblem

_NEWTON_REDUCTION = 0.01  # the quadratic model of a curved f is not worth solving further


@dataclass
class Factors(Memory):
    """A preconditioner's own."""

    waste: int = field(default=0, kw_only=True)  # products beyond the first of each solve, since they were made


class Preconditioner(Protocol):
    def prepare(self, hessian: Hessian, problem: Subproblem, factors: Factors) -> tuple[Map, Factors, int]:
        """An approximation of (H + P)⁻¹, its factors, renewed if the waste has paid for that, and products spent."""


@dataclass(frozen=True)
class NewtonPCG:
    preconditioner: Preconditioner

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        point = problem.start(state)
        accuracy, target = problem.aim(point, limits)
        factors, steps, rest = state.recall(Factors) or Factors(), 0, None
        if limits.guess is not None:
            point, steps = problem.lower(point, limits.guess), 1
            accuracy = problem.norm(point.residual)
        while accuracy > 0 and (
            steps == (limits.guess is not None) or (accuracy > target and not limits.exhausted(steps))
        ):
            goal = target if problem.function.quadratic else max(target / 2, _NEWTON_REDUCTION * accuracy)
            hessian = problem.function.hessian(point.x)
            precondition, factors, setup = self.preconditioner.prepare(hessian, problem, factors)
            rest_of = limits._replace(budget=limits.budget - steps)
            better, products, evaluations, length = _newton_step(problem, point, hessian, precondition, goal, rest_of)
            steps, factors.waste = steps + setup + products + evaluations, factors.waste + max(products - 1, 0)
            if better is None:
                break
            point = better
            accuracy = problem.root(*point.measures) if point.measures else problem.norm(point.residual)
            rest = -length * precondition(point.residual) if limits.look_ahead else None
        state.keep(point, factors)
        return Effort(target, accuracy, steps, rest)


def _newton_step(
    problem: Subproblem, point: Candidate, hessian: Hessian, precondition: Map, goal: float, limits: Limits
) -> tuple[Candidate | None, int, int, float]:
    """The new point or None, the products and the gradients spent, and the length of PCG's last step."""

    def done(residual: Tensor, products: int) -> bool:
        return problem.norm(residual) <= goal or limits.exhausted(products)

    move, left, products, length = pcg(
        lambda v: hessian.apply(v) + problem.proximal(v), -point.residual, precondition, done
    )
    if products == 0:
        return None, 0, 0, length
    if not problem.function.quadratic:
        better, evaluations = line_search(problem, point, move, lambda end: [problem.square(end.residual)])
        return better, products, evaluations, length
    change = -point.residual - left - problem.proximal(move)  # H·move, which PCG has already paid for
    value = point.value + dot(point.gradient + change / 2, move)
    return Candidate(point.x + move, value, point.gradient + change, -left), products, 0, length
