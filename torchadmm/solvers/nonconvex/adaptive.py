"""Algorithms 2 and 3 of Maia, Gutman, Monteiro and Silva, as Gauss-Seidel sweeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.result import Iteration, Status
from torchadmm.solvers.nonconvex.blocks import Block, BlockStep, EvaluatedPoint, NoDescent

UPDATES = 30  # of y in one phase, when no α is given; the analysis only needs their number to be bounded
PATIENCE = 60  # sweeps in a row that leave x unchanged; enough for ρ to double past 1/ε


@dataclass
class StaticPhase:
    """One call of S-ADMM: the sweeps between two stationary points."""

    sweeps: int = 0  # i
    epoch: int = 1  # k
    decrease: float = 0.0  # T, the sum of the sweeps' decreases in the augmented Lagrangian


@dataclass(kw_only=True)
class SweepState:
    point: EvaluatedPoint
    multiplier: Tensor  # q = y + ρ(Ax − b): what y would become if it were updated now
    subgradient: Tensor  # in ∂h(x)
    violation: Tensor  # Ax − b
    rho: float  # the paper's c
    phase: StaticPhase = field(default_factory=StaticPhase)
    idle: int = 0  # sweeps in a row that left x unchanged


@dataclass(frozen=True)
class Problem:
    evaluate: Callable[[Tensor], EvaluatedPoint]
    blocks: list[Block]
    b: Tensor

    def objective(self, point: EvaluatedPoint) -> float:
        return point.value + sum(float(block.penalty.value(point.x[block.span])) for block in self.blocks)

    def violation(self, x: Tensor) -> Tensor:
        return sum((block.operator.apply(x[block.span]) for block in self.blocks), -self.b)

    def residual(self, state: SweepState) -> Tensor:
        """v ∈ ∇f(x) + ∂h(x) + Aᵀq (46), summed from those terms, so that no error builds up in it."""
        correlation = torch.cat([block.operator.adjoint(state.multiplier) for block in self.blocks])
        return state.point.gradient + correlation + state.subgradient


@dataclass(frozen=True, kw_only=True)
class AdaptiveADMM:
    problem: Problem
    tol: float  # the paper's ρ
    feasibility_tol: float  # η
    adapt_rho: bool  # A-ADMM rather than S-ADMM
    accelerated: bool
    update_threshold: float  # C
    update_delay: float | None  # α

    def step(self, state: SweepState, turn: Turn) -> Iteration:
        """Move each block in turn."""
        problem, before = self.problem, state.point.x
        row = Iteration(iteration=turn.iteration, rho=state.rho, variables=len(before))
        floor = self.tol / (100 * math.sqrt(len(problem.blocks)))
        turn.all_reduce([])  # there is one rank, so this only counts its vote to stop
        for block in problem.blocks:
            arguments = state.point, state.multiplier, state.rho, self.accelerated, floor
            try:
                update = BlockStep(problem.evaluate, block, *arguments).solve()
            except NoDescent:
                turn.stop = Status.STALLED
                break
            state.point = update.trial.point
            state.multiplier = state.multiplier.add(update.trial.image, alpha=state.rho)
            state.subgradient[block.span] = update.subgradient
            state.phase.decrease += update.decrease
            row.inner_steps += update.steps
            row.misses += not update.accurate
        state.phase.sweeps += 1
        unchanged = (state.point.x - before).abs() <= 4 * torch.finfo(before.dtype).eps * before.abs()
        state.idle, state.violation = state.idle + 1 if unchanged.all() else 0, problem.violation(state.point.x)
        row.objective = problem.objective(state.point)
        row.primal_residual, row.dual_residual = state.violation.norm().item(), problem.residual(state).norm().item()
        return row

    def terminate(self, state: SweepState, row: Iteration, last: bool) -> Status | None:
        # The paper prints this test inside the one for updating y, where it may never be reached.
        stationary = row.dual_residual <= self.tol
        if stationary and row.primal_residual <= self.feasibility_tol:
            return Status.CONVERGED
        if last:
            return None
        lowest = -(torch.finfo(state.point.x.dtype).max ** 0.4)  # below it, the squares of f's gradient soon overflow
        if state.point.value < lowest or not math.isfinite(row.dual_residual + row.primal_residual):
            return Status.DIVERGED
        if state.idle == PATIENCE:
            return Status.STALLED
        if stationary:  # Algorithm 3, line 7
            state.phase = StaticPhase()
            state.rho *= 2 if self.adapt_rho else 1
        elif row.dual_residual <= self.update_threshold and self._may_update(state.phase):
            state.phase.epoch += 1
        else:
            return None
        state.multiplier = state.multiplier + state.rho * state.violation  # y ← q
        return None

    def _may_update(self, phase: StaticPhase) -> bool:
        """Line 15 of Algorithm 2, whose purpose is to bound the updates of y in a phase, or else a plain bound."""
        if self.update_delay is None:
            return phase.epoch <= UPDATES
        return phase.sweeps * self.tol**2 >= phase.epoch * self.update_delay * phase.decrease
