"""L-BFGS, preconditioned by the metric. It keeps its curvature pairs from one subproblem to the next.

Successive subproblems differ in their linear term alone, so the pairs stay valid and a solve takes few steps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.metrics.base import Metric
from torchadmm.metrics.secants import Secants
from torchadmm.solvers.admm.inner.line_search import line_search
from torchadmm.solvers.admm.inner.subproblem import Candidate, Effort, Limits, LocalState, Memory, Subproblem

_PAIRS = 20  # several solves' worth, at a fraction of a gradient's cost


@dataclass
class Pairs(Memory):
    secants: Secants  # of the subproblem's gradient
    metric: Metric  # with rho, the P that they include
    rho: float
    scaling: float  # the first inverse Hessian is this times the metric's inverse

    @classmethod
    def none(cls, problem: Subproblem) -> "Pairs":
        return cls(Secants.none(problem.center, _PAIRS), problem.metric, problem.rho, 1 / (1 + problem.rho))

    def reweigh(self, problem: Subproblem) -> None:
        kept = self.metric is problem.metric or torch.equal(self.metric.diagonal, problem.scale)
        if self.rho != problem.rho or not kept:
            self.secants = self.secants.shifted(lambda s: problem.proximal(s) - self.rho * self.metric.apply(s))
            self.scaling *= (1 + self.rho) / (1 + problem.rho)
        self.metric, self.rho = problem.metric, problem.rho

    def add(self, problem: Subproblem, start: Candidate, end: Candidate) -> float:
        """Learn from a step, and return the accuracy at its end."""
        step, change = end.x - start.x, end.residual - start.residual
        energy, most, size, left = end.measures or floats(*_measures(problem, end, step, change))
        if energy > 1e-10 * most:
            self.secants.add(step, change)
            self.scaling = energy / size
        return problem.root(left)

    def direction(self, residual: Tensor) -> Tensor:
        return -self.secants.solve(residual, lambda v: self.scaling * self.metric.solve(v))


def _measures(problem: Subproblem, end: Candidate, step: Tensor, change: Tensor) -> list[Tensor]:
    root = problem.scale.sqrt().to(step.dtype)  # the angle between the two is taken in the metric's units
    lengths = (step * root).norm() * (change / root).norm()
    return [step.dot(change), lengths, problem.square(change), problem.square(end.residual)]


class LBFGS:
    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        point = problem.start(state)
        accuracy, target = problem.aim(point, limits)
        pairs = state.recall(Pairs) or Pairs.none(problem)
        pairs.reweigh(problem)
        steps = 0

        def measure(end: Candidate) -> list[Tensor]:
            return _measures(problem, end, end.x - point.x, end.residual - point.residual)

        if limits.guess is not None:
            if problem.lower(point, limits.guess) is limits.guess:
                point, accuracy = limits.guess, pairs.add(problem, point, limits.guess)
            steps = 1
        while accuracy > 0 and (steps == 0 or (accuracy > target and not limits.exhausted(steps))):
            better, evaluations = line_search(problem, point, pairs.direction(point.residual), measure)
            steps += evaluations
            if better is None:
                if len(pairs.secants) == 0:
                    break
                pairs = Pairs.none(problem)
                continue
            point, accuracy = better, pairs.add(problem, point, better)
            state.keep(point, pairs)  # the function may run out of time in the next step
        state.keep(point, pairs)
        return Effort(target, accuracy, steps, pairs.direction(point.residual) if limits.look_ahead else None)
