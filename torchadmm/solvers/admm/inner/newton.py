"""Truncated Newton: each Newton system is solved by PCG, under a preconditioner that outlives the solve."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import dot
from torchadmm.linalg.pcg import Map, pcg
from torchadmm.solvers.admm.inner.line_search import line_search
from torchadmm.solvers.admm.inner.subproblem import Effort, Limits, LocalState, Point, Subproblem

_NEWTON_REDUCTION = 0.01  # the quadratic model of a curved f is not worth solving further


@dataclass
class Preconditioning:
    factors: Any = None
    waste: int = 0  # products beyond the first of each solve, since the factors were made


class Preconditioner(Protocol):
    def prepare(self, hessian: Hessian, problem: Subproblem, memory: Preconditioning) -> tuple[Map, int]:
        """An approximation of (H + P)⁻¹, renewed if the waste has paid for that, and the products spent on it."""


@dataclass(frozen=True)
class NewtonPCG:
    preconditioner: Preconditioner

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        point = problem.start(state)
        accuracy = problem.norm(point.slope)
        target = limits.target(accuracy, problem.rounding(point))
        memory = state.memory or Preconditioning()
        steps = 0
        while accuracy > 0 and (steps == 0 or (accuracy > target and not limits.exhausted(steps))):
            goal = target if problem.function.quadratic else max(target / 2, _NEWTON_REDUCTION * accuracy)
            better, spent = self._newton_step(problem, point, memory, goal, limits, steps)
            steps += spent
            if better is None:
                break
            point, accuracy = better, problem.norm(better.slope)
        state.x, state.value, state.gradient, state.memory = point.x, point.value, point.gradient, memory
        return Effort(target, accuracy, steps)

    def _newton_step(
        self, problem: Subproblem, point: Point, memory: Preconditioning, goal: float, limits: Limits, steps: int
    ) -> tuple[Point | None, int]:
        hessian = problem.function.hessian(point.x)
        precondition, setup = self.preconditioner.prepare(hessian, problem, memory)

        def multiply(v: Tensor) -> Tensor:
            return torch.addcmul(hessian.apply(v), problem.weight, v)

        def done(residual: Tensor, products: int) -> bool:
            return problem.norm(residual) <= goal or limits.exhausted(steps + products)

        move, residual, products = pcg(multiply, -point.slope, precondition, done)
        if products == 0:
            return None, setup
        memory.waste += products - 1
        if not problem.function.quadratic:
            better, evaluations = line_search(problem, point, move)
            return better, setup + products + evaluations
        change = -point.slope - residual - problem.weight * move  # H·move, which PCG has already paid for
        value = point.value + dot(point.gradient + change / 2, move)
        return problem.point(point.x + move, value, point.gradient + change), setup + products
