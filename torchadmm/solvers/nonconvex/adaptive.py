"""The adaptive proximal ADMM of Maia, Gutman, Monteiro and Silva, as Gauss-Seidel sweeps."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch

from torchadmm.clock import OutOfTime
from torchadmm.devices import floats
from torchadmm.driver.loop import Turn
from torchadmm.driver.stall import Stall
from torchadmm.result import Iteration, Status
from torchadmm.solvers.accuracy import norm
from torchadmm.solvers.nonconvex.blocks import BlockStep, NoDescent
from torchadmm.solvers.nonconvex.newton import JointStep
from torchadmm.solvers.nonconvex.schedules import Equilibrated, Published
from torchadmm.solvers.nonconvex.state import EvaluatedPoint, Problem, SweepState, Units
from torchadmm.solvers.nonconvex.units import Accuracy, measure
from torchadmm.terms.gradient_check import contradicts, verdict

PATIENCE = 60  # sweeps in a row without progress; enough for ρ to double past 1/ε
_LOOSE_EVERY = 8  # sweeps; a Newton step that ignores a penalty often fails, and costs as much as several
_SETTLED = 10  # sweeps without progress, after which an error near the rounding of x and F is enough


@dataclass(frozen=True, kw_only=True)
class AdaptiveADMM:
    problem: Problem
    schedule: Published | Equilibrated
    accelerated: bool
    relative_tol: float  # in the problem's own units; it stands in for each of the next that is None
    tol: float | None  # the paper's ρ
    feasibility_tol: float | None  # η

    def first_state(self, start: EvaluatedPoint, rho: float) -> SweepState:
        problem, ones = self.problem, torch.ones_like(start.x)
        violation, rows = problem.A.apply(start.x) - problem.b, torch.ones_like(problem.b)
        state = SweepState(
            point=start,
            multiplier=rho * violation,
            subgradient=math.nan * ones,
            violation=violation,
            earlier=violation,
            extent=start.x.abs(),
            rho=rho * rows,
            units=Units(ones, ones, rows),
            lowest=-(torch.finfo(ones.dtype).max ** 0.4) * max(abs(start.value), 1.0),  # squares soon overflow there
        )
        with suppress(OutOfTime):  # the first step will end the run
            self.schedule.adopt(problem, state, measure(problem, start), first=True)
        return state

    def step(self, state: SweepState, turn: Turn) -> Iteration:
        problem, before = self.problem, state.point.x
        rho = state.rho / state.units.rows if self.schedule.joint else state.rho
        row = Iteration(iteration=turn.iteration, variables=len(before))
        turn.all_reduce([])  # there is one rank, so this only counts its vote to stop
        state.decrease = 0.0
        try:
            due = state.close or (self.schedule.joint and turn.iteration % _LOOSE_EVERY == 0)
            if due and problem.prox_only:  # before the sweep, which finds those blocks' subgradients anew
                self._joint_step(state, row, loose=True)
            self._sweep(state, row)
            if self.schedule.joint or state.close:
                self._joint_step(state, row, loose=False)
        except (NoDescent, OutOfTime) as end:
            turn.stop = Status.STALLED if isinstance(end, NoDescent) else Status.TIME_LIMIT
            state.close = False
        state.phase.sweeps, state.phase.decrease = state.phase.sweeps + 1, state.phase.decrease + state.decrease
        x = state.point.x
        unchanged = (x - before).abs() <= 4 * torch.finfo(before.dtype).eps * before.abs()
        state.violation, state.extent = problem.A.apply(x) - problem.b, state.extent.maximum(x.abs())
        residual = problem.residual(state.point, state.multiplier, state.subgradient)
        row.rho, idle, row.primal_residual, row.dual_residual, *penalties = floats(
            rho.max() if len(rho) else 1.0,
            unchanged.all(),
            state.violation.double().norm(),
            residual.double().norm(),
            *problem.penalties(x),
        )
        state.idle, row.objective = state.idle + 1 if idle else 0, state.point.value + sum(penalties)
        return row

    def terminate(self, state: SweepState, row: Iteration, last: bool) -> Status | None:
        try:
            return self._judge(state, row, last)
        except OutOfTime:
            return Status.TIME_LIMIT

    def _sweep(self, state: SweepState, row: Iteration) -> None:
        """Move each block in turn."""
        problem = self.problem
        floor = 0.0 if self.schedule.joint else (self.tol or 0.0) / (100 * math.sqrt(len(problem.blocks)))
        for block in problem.blocks:
            arguments = state.point, state.multiplier, state.rho, self.accelerated, floor, self.schedule.budget(block)
            update = BlockStep(problem.evaluate, block, *arguments).solve()
            state.point = update.trial.point
            state.multiplier = state.multiplier.addcmul(state.rho, update.trial.image)
            state.subgradient[block.span] = update.subgradient
            state.decrease += update.decrease
            row.inner_steps += update.steps
            row.misses += not (update.accurate or self.schedule.joint)

    def _joint_step(self, state: SweepState, row: Iteration, *, loose: bool) -> None:
        state.subgradient = self.problem.shortest(state.point, state.multiplier, state.subgradient)
        scale, joint = Accuracy.of(self.problem, state).scale, JointStep(self.problem, state, loose=loose)
        state.decrease += joint.take(scale.significant if loose else scale.noise)
        row.inner_steps += joint.products

    def _judge(self, state: SweepState, row: Iteration, last: bool) -> Status | None:
        """Small residuals may be those of stale units or of a flat valley. They must survive new units and a step."""
        problem, accuracy = self.problem, Accuracy.of(self.problem, state)
        scale, absolute = accuracy.scale, self.tol is not None
        gained = state.decrease > max(scale.noise, min(self.relative_tol * scale.size**2, scale.significant))
        state.stall = Stall() if state.decrease > scale.noise else state.stall
        stalled = state.stall.reached(accuracy.stationarity + accuracy.infeasibility, PATIENCE)
        settled = max(state.stall.idle, state.idle) >= _SETTLED
        tol, slack = (max(self.relative_tol, scale.eps ** (1 / 3)), 10) if settled else (self.relative_tol, 1)
        # The paper prints this test inside the one for updating y, where it may never be reached.
        stationary = accuracy.stationary(tol, slack) if self.tol is None else row.dual_residual <= self.tol
        if self.feasibility_tol is None:
            met = stationary and accuracy.feasible(problem, state, tol, slack)
        else:
            met = stationary and row.primal_residual <= self.feasibility_tol
        if met and (absolute or (state.close and not gained)):
            return self._verified(state, accuracy)
        if last:
            return None
        if state.point.value < state.lowest or not math.isfinite(row.dual_residual + row.primal_residual):
            return Status.DIVERGED
        stiff = row.rho * scale.eps**1.5 > 1  # beside such a ρ, f has long been lost in rounding
        if state.idle >= PATIENCE or (self.schedule.joint and (stalled or stiff)):
            return Status.STALLED
        state.close = met
        if met or row.iteration.bit_count() == 1:
            self.schedule.adopt(problem, state, measure(problem, state.point), first=False)
        bound = self.tol or tol * scale.size * row.dual_residual / (accuracy.stationarity or 1.0)
        if not met and self.schedule.updates(state, accuracy, row.dual_residual, bound, stationary):
            state.multiplier = state.multiplier.addcmul(state.rho, state.violation)  # y ← q
        return None

    def _verified(self, state: SweepState, accuracy: Accuracy) -> Status:
        point, diagonal = state.point, state.units.diagonal
        size = accuracy.scale.size or norm(point.gradient, 1 / diagonal) or math.sqrt(abs(point.value))
        reach = size / (len(point.x) * diagonal).sqrt()
        return verdict(contradicts(self.problem.function.value_and_gradient, point.x, reach))
