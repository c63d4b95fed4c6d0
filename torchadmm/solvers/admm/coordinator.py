"""The coordinator: tolerances, step budgets, participation and rho.

Every rank runs it on the same sums, so all take each decision alike and no rank is special.
"""

import math
import time
from statistics import fmean

import numpy as np

from torchadmm.driver.loop import Turn
from torchadmm.forcing import FixedSteps, Residual
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.inner.subproblem import Limits
from torchadmm.solvers.admm.parts import Instruction
from torchadmm.solvers.admm.state import State
from torchadmm.solvers.admm.tuning import Pacing, Variant

_LARGEST_BUDGET = 3200  # inner steps; a solve that needs more has the wrong solver
_RHO_PATIENCE = 8  # iterations; a change costs the accelerator its memory, so one ragged residual must not cause it
_HALVINGS = 20  # of a logarithm, which leave `_log` and `_exp` nine digits
_RHO_DEAD_ZONE = 1.3862944  # ln 4; the rate is flat near the best rho
_RHO_LARGEST_CHANGE = 2.3025851  # ln 10; the ratio of the residuals is only a rough guide


def instruct(pacing: Pacing, state: State, turn: Turn) -> Instruction:
    control, forcing, local = state.control, pacing.forcing, len(state.workers)
    limits = Limits(
        tolerance=forcing.tolerance(turn.iteration, control.residual, control.first_residual),
        budget=forcing.steps if isinstance(forcing, FixedSteps) else control.budget,
        deadline=min(time.monotonic() + (pacing.deadline or math.inf), turn.deadline),
        # Where the metric matches the curvature, the residual comes to half of the gradient at the start.
        reduction=(forcing if isinstance(forcing, Residual) else Residual()).fraction / 2,
    )
    everyone = local * turn.comm.size
    if (solvers := _solvers(pacing, everyone)) == everyone:
        return Instruction(turn.iteration, limits, [True] * local)
    chosen = np.random.default_rng(turn.iteration).permutation(everyone) < solvers  # so ranks agree without a message
    return Instruction(turn.iteration, limits, chosen[turn.comm.rank * local :][:local].tolist())


def observe(variant: Variant, state: State, turn: Turn) -> Iteration:
    """Describe the iteration that has just ended, and adapt to it."""
    control, report = state.control, state.report
    row = Iteration(
        iteration=turn.iteration,
        primal_residual=report.primal_residual or report.residual,
        dual_residual=report.dual_residual or report.residual,
        tolerance=report.tolerance,
        accuracy=report.accuracy,
        misses=report.misses,
        inner_steps=report.steps,
        rho=state.rho,
        variables=len(state.z),
    )
    control.residual = report.residual / math.sqrt(_solvers(variant.pacing, len(state.workers) * turn.comm.size))
    control.first_residual = control.first_residual or control.residual
    if report.starved and report.accuracy > report.rounding:
        control.budget = min(2 * control.budget, _LARGEST_BUDGET)
    if variant.adapt_rho:
        balance(state, report.primal_residual, report.dual_residual)
    if not math.isfinite(report.residual):
        turn.stop, row.primal_residual = Status.DIVERGED, report.residual
    return row


def balance(state: State, primal: float, dual: float, slowing: float = 2.0) -> None:
    """Residual balancing. Both residuals are measured in the metric, so their ratio has no units.

    Each change adds `slowing` iterations to the wait for the next, so rho settles and the theory for a fixed rho
    applies.
    """
    control = state.control
    if not 0 < primal + dual < math.inf:
        return
    floor = 1e-3 * (primal + dual)
    control.imbalances.append(_log((primal + floor) / (dual + floor)))
    patience = _RHO_PATIENCE + int(slowing * control.rho_changes)
    del control.imbalances[:-patience]
    imbalance = fmean(control.imbalances)
    if len(control.imbalances) < patience or abs(imbalance) < _RHO_DEAD_ZONE:
        return
    rho = state.rho * _exp(min(max(imbalance / 2, -_RHO_LARGEST_CHANGE), _RHO_LARGEST_CHANGE))
    if 1e-30 < rho < 1e30:
        state.rho = rho
        control.rho_changes += 1
        state.forget()


def _log(x: float) -> float:
    """By square roots, whose bits IEEE 754 fixes. Those of math.log depend on each machine's C library."""
    for _ in range(_HALVINGS):
        x = math.sqrt(x)
    return math.ldexp(x - 1 / x, _HALVINGS - 1)


def _exp(x: float) -> float:
    power = (2**_HALVINGS + x / 2) / (2**_HALVINGS - x / 2)
    for _ in range(_HALVINGS):
        power *= power
    return power


def _solvers(pacing: Pacing, workers: int) -> int:
    return max(1, round(pacing.participation * workers))
