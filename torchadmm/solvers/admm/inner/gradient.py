"""Steps on a quadratic upper bound of f, which need no linear solve and no line search.

The first step of a solve is that of gradient-descent ADMM, or of sketch-and-solve ADMM if the bound holds a sketch,
so `forcing="steps:1"` gives those methods. Further steps, taken until the tolerance is met, add Nesterov's momentum.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg.iterative import POWER_STEPS, Map, largest_eigenvalue, nystrom
from torchadmm.linalg.kernels import matmul
from torchadmm.penalties.base import Penalty
from torchadmm.solvers.admm.inner.subproblem import Candidate, Effort, Limits, LocalState, Penalised, Subproblem, same

MARGIN = 1.02  # power iteration approaches a norm from below
_SLACK = 1.2  # momentum is stable until the curvature is 4/3 of the bound
_REFRESH = 8  # a changing Hessian is bounded anew once the steps have cost this many times as much


def correction(multiply: Map, root: Tensor) -> float:
    """γ = ‖H − rootᵀ·root‖, by power iteration. It makes the sketch an upper bound on H."""
    like = root.new_zeros(root.shape[1])
    return MARGIN * largest_eigenvalue(lambda v: multiply(v) - matmul(matmul(root, v), root), like)


@dataclass
class Majorant:
    """Uᵀ·diag(λ)·U + level·I, for orthonormal rows U: the Θ = Ĥ + γI of sketch-and-solve ADMM (Frangella et al.)."""

    eigenvalues: Tensor
    vectors: Tensor
    level: float

    @classmethod
    def of(cls, multiply: Map, like: Tensor, rank: int) -> "Majorant":
        """A Nyström sketch and its correction. Rank 0 leaves the largest eigenvalue alone."""
        empty = like.new_zeros(0), like.new_zeros((0, len(like)))
        eigenvalues, vectors = nystrom(multiply, like, rank) if rank else empty
        return cls(eigenvalues, vectors, correction(multiply, eigenvalues.sqrt()[:, None] * vectors))

    def solve(self, v: Tensor, shift: float) -> Tensor:
        """(Θ + shift·I)⁻¹·v"""
        level = self.level + shift
        if len(self.eigenvalues):
            v = v - matmul(self.eigenvalues / (self.eigenvalues + level) * matmul(self.vectors, v), self.vectors)
        return v / level

    def captured(self, move: Tensor) -> Tensor | float:
        """moveᵀ·Θ·move, without the level's part."""
        return self.eigenvalues.dot(matmul(self.vectors, move).square()) if len(self.eigenvalues) else 0.0


@dataclass
class Bound(Penalised):
    majorant: Majorant  # of D^(−½)·H·D^(−½), where D is the subproblem's scale
    scale: Tensor
    steps: int = 0


@dataclass(frozen=True)
class Descent:
    """`rank` is that of the Nyström sketch in the bound. A `penalty` joins the subproblem, and needs rank 0."""

    rank: int = 0
    penalty: Penalty | None = None

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        point = ahead = problem.start(state)
        bound, setup = self._bound(problem, point.x, state.recall(Bound))
        accuracy, target = problem.aim(point, limits, point.residual + bound.subgradient)
        steps, run, moved = 0, 0, False
        while not moved or (accuracy > target and not limits.exhausted(steps)):
            x, subgradient = self._step(problem, ahead, bound)
            trial = problem.evaluate(x)
            steps += 1
            move = x - ahead.x
            square, downhill, longest, *bending = floats(
                problem.square(trial.residual + subgradient),
                (problem.scale * move).dot(x - point.x),
                move.abs().max(),
                *_bending(problem, ahead, trial, bound.majorant),
            )
            if not _bounded(problem, trial, bound.majorant, *bending):
                if not math.isfinite(bound.majorant.level + accuracy):
                    break
                ahead, run = point, 0
                continue
            # Restart when the momentum points uphill (O'Donoghue and Candès, 2015).
            run = 0 if downhill < 0 else run + 1
            previous, point, bound.subgradient, moved = point, trial, subgradient, True
            accuracy = problem.root(square)
            if longest == 0:
                break
            if accuracy > target and not limits.exhausted(steps):
                ahead, evaluations = _extrapolate(problem, previous, point, run / (run + 3))
                steps += evaluations
        bound.steps += steps
        state.keep(point, bound)
        return Effort(target, accuracy, setup + steps)

    def _bound(self, problem: Subproblem, x: Tensor, bound: Bound | None) -> tuple[Bound, int]:
        rank = min(self.rank, len(x))
        price = rank + POWER_STEPS
        usable = bound is not None and same(bound.scale, problem.scale)
        if bound is not None and usable and (problem.function.quadratic or bound.steps < _REFRESH * price):
            return bound, 0
        hessian, root = problem.function.hessian(x), problem.scale.rsqrt()
        majorant = Majorant.of(lambda v: root * hessian.apply(root * v), x, rank)
        if problem.rho == 0:  # nothing else limits a step along a flat direction
            largest = float(majorant.eigenvalues[0]) if len(majorant.eigenvalues) else 0.0
            majorant.level = max(majorant.level, torch.finfo(x.dtype).eps ** 0.5 * largest) or 1.0
        subgradient = bound.subgradient if bound is not None and usable else torch.zeros_like(x)
        return Bound(subgradient, majorant, problem.scale), price

    def _step(self, problem: Subproblem, start: Candidate, bound: Bound) -> tuple[Tensor, Tensor]:
        """The minimiser of the bound, and the penalty's subgradient there."""
        if self.penalty is None:
            root = problem.scale.rsqrt()
            return start.x - root * bound.majorant.solve(root * start.residual, problem.rho), bound.subgradient
        return prox_step(self.penalty, start.x, start.residual, (bound.majorant.level + problem.rho) * problem.scale)


def prox_step(penalty: Penalty, x: Tensor, gradient: Tensor, weight: float | Tensor) -> tuple[Tensor, Tensor]:
    """argmin penalty(u) + gradientᵀu + ½‖u − x‖²_weight, and the penalty's subgradient there."""
    step = 1 / weight
    unpenalised = (
        torch.addcmul(x, gradient, step, value=-1) if isinstance(step, Tensor) else x.sub(gradient, alpha=step)
    )
    answer = penalty.prox(unpenalised, step)
    return answer, (unpenalised - answer).mul_(weight)


def _bending(problem: Subproblem, start: Candidate, end: Candidate, majorant: Majorant) -> list[Tensor | float]:
    """f's curvature along a step and the sketch's, and then the lengths of the step, of x and of the gradient."""
    move, root = end.x - start.x, problem.scale.sqrt()
    scaled = root * move
    lengths = scaled.norm(), (root * end.x).norm(), (end.gradient / root).norm()
    return [(end.gradient - start.gradient).dot(move), majorant.captured(scaled), *lengths]


def _bounded(problem: Subproblem, end: Candidate, majorant: Majorant, *bending: float) -> bool:
    """Whether f curved no more along a step than the bound allows. If it did, the bound is raised."""
    (curvature, captured, length, size, slope), level = bending, majorant.level + problem.rho
    if math.isfinite(curvature + end.value):
        if length * level <= 1e3 * torch.finfo(end.x.dtype).eps * (size * level + slope):
            return True
        if (curvature / _SLACK - captured) / length / length <= majorant.level + (1 - 1 / _SLACK) * problem.rho:
            return True
    majorant.level += level
    return False


def _extrapolate(problem: Subproblem, previous: Candidate, point: Candidate, momentum: float) -> tuple[Candidate, int]:
    if momentum == 0:
        return point, 0
    x = torch.lerp(previous.x, point.x, 1 + momentum)
    if problem.function.quadratic:  # the gradient is linear, and only a step's end needs a value
        return problem.point(x, math.nan, torch.lerp(previous.gradient, point.gradient, 1 + momentum)), 0
    ahead = problem.evaluate(x)
    return ahead if math.isfinite(ahead.value) else point, 1
