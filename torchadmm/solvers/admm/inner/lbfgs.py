"""L-BFGS that keeps its curvature pairs from one subproblem to the next.

Successive subproblems differ in their linear term alone, so the pairs stay valid and a solve takes few steps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, matmul
from torchadmm.solvers.admm.inner.line_search import line_search
from torchadmm.solvers.admm.inner.subproblem import Effort, Limits, LocalState, Subproblem


@dataclass
class Pairs:
    steps: Tensor  # S: one move of x in each row, oldest first
    changes: Tensor  # Y: the matching changes of the subproblem's gradient
    products: Tensor  # S·Yᵀ, of which the upper triangle is used
    weight: Tensor  # the P that Y includes

    @classmethod
    def none(cls, like: Tensor, weight: Tensor) -> "Pairs":
        return cls(like.new_zeros((0, len(like))), like.new_zeros((0, len(like))), like.new_zeros((0, 0)), weight)

    def reweigh(self, weight: Tensor) -> None:
        if not torch.equal(weight, self.weight):
            self.changes = torch.addcmul(self.changes, self.steps, weight - self.weight)
            self.products, self.weight = matmul(self.steps, self.changes.T), weight

    def add(self, step: Tensor, change: Tensor, capacity: int) -> None:
        if not dot(step, change) > 1e-10 * float(step.norm() * change.norm()):
            return
        first = max(0, len(self.steps) + 1 - capacity)
        self.steps = torch.cat([self.steps[first:], step[None]])
        self.changes = torch.cat([self.changes[first:], change[None]])
        self.products = torch.nn.functional.pad(self.products[first:, first:], (0, 1, 0, 1))
        self.products[:, -1] = matmul(self.steps, change)

    def solve(self, slope: Tensor, problem: Subproblem) -> Tensor:
        """The two-loop recursion as two triangular solves (Byrd, Nocedal and Schnabel, 1994)."""
        if len(self.steps) == 0:
            return slope / ((1 + problem.rho) * problem.scale)
        forward = torch.linalg.solve_triangular(self.products, matmul(self.steps, slope)[:, None], upper=True)[:, 0]
        newest = self.changes[-1]
        size = self.products[-1, -1] / torch.dot(newest, newest / problem.scale)
        estimate = size * (slope - matmul(forward, self.changes)) / problem.scale
        misfit = self.products.diagonal() * forward - matmul(self.changes, estimate)
        backward = torch.linalg.solve_triangular(self.products.T, misfit[:, None], upper=False)[:, 0]
        return estimate + matmul(backward, self.steps)


@dataclass(frozen=True)
class LBFGS:
    memory: int = 20

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        point = problem.start(state)
        accuracy = problem.norm(point.slope)
        target = limits.target(accuracy, problem.rounding(point))
        pairs = state.memory or Pairs.none(point.x, problem.weight)
        pairs.reweigh(problem.weight)
        steps = 0
        while accuracy > 0 and (steps == 0 or (accuracy > target and not limits.exhausted(steps))):
            better, evaluations = line_search(problem, point, -pairs.solve(point.slope, problem))
            steps += evaluations
            if better is None:
                if len(pairs.steps) == 0:
                    break
                pairs = Pairs.none(point.x, problem.weight)
                continue
            pairs.add(better.x - point.x, better.slope - point.slope, self.memory)
            point, accuracy = better, problem.norm(better.slope)
        state.x, state.value, state.gradient, state.memory = point.x, point.value, point.gradient, pairs
        return Effort(target, accuracy, steps)
