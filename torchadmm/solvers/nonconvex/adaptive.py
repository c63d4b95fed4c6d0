"""Algorithms 2 and 3 of Maia, Gutman, Monteiro and Silva, as one loop of Gauss-Seidel sweeps."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchadmm.result import Iteration, Status
from torchadmm.solvers.nonconvex.blocks import Block, NoDescent, Point, Subproblem

UPDATES = 30  # of y in one stage, when no α is given
PATIENCE = 60  # sweeps in a row that leave x unchanged; enough for ρ to double past 1/ε


@dataclass(frozen=True, kw_only=True)
class Settings:
    tol: float  # the paper's ρ
    feasibility_tol: float  # η
    adapt_rho: bool  # A-ADMM rather than S-ADMM
    accelerated: bool
    update_threshold: float  # C
    update_delay: float | None  # α
    max_iter: int
    time_limit: float
    callback: Callable[[Iteration], None] | None


@dataclass
class Stage:
    """One call of S-ADMM: the sweeps between two stationary points."""

    sweeps: int = 0  # i
    epoch: int = 1  # k
    decrease: float = 0.0  # T, the sum of the sweeps' decreases in the augmented Lagrangian

    def may_update(self, settings: Settings) -> bool:
        """Line 15 of Algorithm 2, whose purpose is to bound the updates of y in a stage, or else a plain bound."""
        if settings.update_delay is None:
            return self.epoch <= UPDATES
        return self.sweeps * settings.tol**2 >= self.epoch * settings.update_delay * self.decrease


@dataclass(kw_only=True)
class State:
    point: Point
    multiplier: Tensor  # q = y + ρ(Ax − b): what y would become if it were updated now
    subgradient: Tensor  # in ∂h(x)
    rho: float  # the paper's c
    stage: Stage = field(default_factory=Stage)
    history: list[Iteration] = field(default_factory=list)


@dataclass(frozen=True)
class Problem:
    evaluate: Callable[[Tensor], Point]
    blocks: list[Block]
    b: Tensor

    def objective(self, point: Point) -> float:
        return point.value + sum(float(block.penalty.value(point.x[block.span])) for block in self.blocks)

    def violation(self, x: Tensor) -> Tensor:
        return sum((block.operator.apply(x[block.span]) for block in self.blocks), -self.b)

    def residual(self, state: State) -> Tensor:
        """v ∈ ∇f(x) + ∂h(x) + Aᵀq (46), summed from those terms, so that no error builds up in it."""
        pull = torch.cat([block.operator.adjoint(state.multiplier) for block in self.blocks])
        return state.point.gradient + pull + state.subgradient


def run(problem: Problem, state: State, settings: Settings) -> Status:
    deadline, idle = time.perf_counter() + settings.time_limit, 0
    precision = torch.finfo(state.point.x.dtype)
    abyss = -(precision.max**0.4)  # any lower, and the squares of f's gradient are about to overflow
    while True:
        before = state.point.x
        try:
            row, violation = _sweep(problem, state, settings)
        except NoDescent:
            return Status.STALLED
        state.history.append(row)
        if settings.callback:
            settings.callback(row)
        unchanged = (state.point.x - before).abs() <= 4 * precision.eps * before.abs()
        idle = idle + 1 if unchanged.all() else 0

        # The paper prints this test inside the one for updating y, where it may never be reached.
        stationary = row.dual_residual <= settings.tol
        if stationary and row.primal_residual <= settings.feasibility_tol:
            return Status.CONVERGED
        if state.point.value < abyss or not math.isfinite(row.dual_residual + row.primal_residual):
            return Status.DIVERGED
        if idle == PATIENCE:
            return Status.STALLED
        if row.iteration == settings.max_iter:
            return Status.MAX_ITER
        if time.perf_counter() > deadline:
            return Status.TIME_LIMIT

        if stationary:  # Algorithm 3, line 7
            state.stage = Stage()
            state.rho *= 2 if settings.adapt_rho else 1
        elif row.dual_residual <= settings.update_threshold and state.stage.may_update(settings):
            state.stage.epoch += 1
        else:
            continue
        state.multiplier = state.multiplier + state.rho * violation  # y ← q


def _sweep(problem: Problem, state: State, settings: Settings) -> tuple[Iteration, Tensor]:
    """Move each block in turn. Returns the row for the history, and Ax − b."""
    start = time.perf_counter()
    row = Iteration(iteration=len(state.history) + 1, rho=state.rho, variables=len(state.point.x))
    floor = settings.tol / (100 * math.sqrt(len(problem.blocks)))
    for block in problem.blocks:
        update = Subproblem(
            problem.evaluate, block, state.point, state.multiplier, state.rho, settings.accelerated, floor
        ).solve()
        state.point = update.trial.point
        state.multiplier = state.multiplier.add(update.trial.image, alpha=state.rho)
        state.subgradient[block.span] = update.subgradient
        state.stage.decrease += update.decrease
        row.inner_steps += update.steps
        row.misses += not update.accurate
    state.stage.sweeps += 1
    violation = problem.violation(state.point.x)
    row.objective = problem.objective(state.point)
    row.primal_residual, row.dual_residual = violation.norm().item(), problem.residual(state).norm().item()
    row.compute_seconds = time.perf_counter() - start
    return row, violation
