"""When y takes its step and ρ grows: by the paper's rules in the user's units, or in the problem's own."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torchadmm.penalties.regulariser import Regulariser
from torchadmm.solvers.accuracy import norm
from torchadmm.solvers.nonconvex.state import Block, Problem, StaticPhase, SweepState, Units
from torchadmm.solvers.nonconvex.units import Accuracy

UPDATES = 30  # of y in one phase, when no α is given; the analysis only needs their number to be bounded
_STEPS = 200  # of the composite gradient method, for one λ; then the other blocks get their turn
_FEW_STEPS = 3  # enough to revise a face, where a Newton step follows
_FIRST_RHO, _FIRST_STEP = 10.0, 10.0  # where f's curvature is about 1: enough to outweigh it, and to defer to it
_GROWTH, _PROGRESS = 4.0, 0.25  # a row's ρ grows so much, unless its violation has fallen to this share


@dataclass(frozen=True)
class Published:
    """Algorithms 2 and 3 of Maia, Gutman, Monteiro and Silva."""

    adapt_rho: bool  # A-ADMM rather than S-ADMM
    update_threshold: float  # C
    update_delay: float | None  # α
    joint: ClassVar[bool] = False  # whether a Newton step follows each sweep
    tols: ClassVar[tuple[float, float]] = (1e-7, 1e-5)  # relative, for float64 and float32; sweeps alone are slow

    def budget(self, block: Block) -> int:
        return _STEPS

    def adopt(self, problem: Problem, state: SweepState, units: Units, first: bool) -> None:
        state.units = units

    def updates(self, state: SweepState, accuracy: Accuracy, residual: float, tol: float, stationary: bool) -> bool:
        """Whether y ← q now. `residual` is ‖v‖, and `tol` the value at which it is `stationary`."""
        phase = state.phase
        if stationary:  # Algorithm 3, line 7
            state.phase, state.rho = StaticPhase(), state.rho * (2 if self.adapt_rho else 1)
            return True
        # Line 15 of Algorithm 2, whose purpose is to bound the updates of y in a phase, or else a plain bound
        delay = self.update_delay
        due = phase.epoch <= UPDATES if delay is None else phase.sweeps * tol**2 >= phase.epoch * delay * phase.decrease
        due = due and residual <= self.update_threshold
        phase.epoch += due
        return due


class Equilibrated:
    """The same phases, in which each constraint has its own ρ, and stationarity is relative to infeasibility."""

    joint: ClassVar[bool] = True
    tols: ClassVar[tuple[float, float]] = (1e-9, 1e-5)  # Newton's steps make the last digits cheap

    def budget(self, block: Block) -> int:
        return _FEW_STEPS if isinstance(block.penalty, Regulariser) else _STEPS

    def adopt(self, problem: Problem, state: SweepState, units: Units, first: bool) -> None:
        """A ρ that has grown follows its unit down, but not up: it may have grown to make up for that unit."""
        kept = 0.0 if first else state.rho * (units.rows / state.units.rows).clamp(max=1)
        state.units, state.rho = units, (_FIRST_RHO * units.rows).clamp(min=kept)
        if first:
            state.multiplier = state.rho * state.violation
        least_size = min(abs(state.point.value), norm(state.point.x, units.diagonal) ** 2)
        for block in problem.blocks:
            diagonal = units.diagonal[block.span]
            block.metric = diagonal if block.penalty.takes_step_vector else diagonal.mean()
            block.step, block.centre, block.least_size = _FIRST_STEP, problem.start[block.span], least_size

    def updates(self, state: SweepState, accuracy: Accuracy, residual: float, tol: float, stationary: bool) -> bool:
        now, before = state.violation.abs(), state.earlier.abs()
        ends = stationary or accuracy.stationarity <= accuracy.infeasibility
        # Where L has no minimum at this ρ, x runs away from the constraints, and no phase would end.
        slow = now > (_PROGRESS if ends else 1 / _PROGRESS) * before
        if slow.any():
            weighted = now * state.units.rows.sqrt()
            slow &= (weighted > accuracy.x_rounding) | stationary
            slow &= ends or accuracy.infeasibility > accuracy.scale.eps**0.25 * accuracy.stationarity
            state.rho = torch.where(slow, _GROWTH * state.rho, state.rho)
        state.earlier = state.violation if ends else torch.where(slow, state.violation, state.earlier)
        if ends:
            state.phase = StaticPhase()
            return True
        due = state.phase.epoch <= UPDATES and accuracy.stationarity <= _FIRST_RHO * accuracy.infeasibility
        state.phase.epoch += due
        return due
