"""Stopping on the optimality conditions themselves, which no approximation in the steps can fool, and choosing rho."""

import math
from dataclasses import dataclass, field

from torchadmm.driver.stall import Stall
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.coordinator import balance
from torchadmm.solvers.admm.inner.subproblem import Effort
from torchadmm.solvers.admm.state import State

_FIRST_ITERATIONS = 3  # they set the scales of a run; after only one, a residual may still be zero
_PATIENCE = 200  # iterations; rho may change several times in fewer
_BLOW_UP = 1e12  # times the first scales; no convergent run grows so much, and it is still far from overflow
_RHO_REACH = 30  # the ratio ‖y‖/‖z‖ gives only rho's order of magnitude


@dataclass
class RelativeError:
    """An error relative to a size. A size that tends to zero counts once both are negligible beside the first ones."""

    initial: float = 0.0
    latest: float = 0.0
    relative: float = math.inf

    def measure(self, error: float, size: float, noise: float, floor: float, iteration: int) -> None:
        self.latest = max(error, size)
        if iteration <= _FIRST_ITERATIONS or not self.initial:
            self.initial = max(self.initial, self.latest)
        reference = max(size, noise, floor * self.initial * error / self.latest) if error else 1.0
        self.relative = error / reference if reference else math.inf


@dataclass
class Optimality:
    tol: float
    eps: float
    curvature: float  # of the smooth parts, in the units of rho
    primal: RelativeError = field(default_factory=RelativeError)
    dual: RelativeError = field(default_factory=RelativeError)
    stall: Stall = field(default_factory=Stall)

    def verdict(
        self, violation: float, size: float, stationarity: float, y_norm: float, rho: float, iteration: int
    ) -> Status | None:
        """Judge the constraint's `violation` beside its terms' `size`, and the `stationarity` error beside ‖y‖."""
        if not math.isfinite(violation + stationarity):
            self.primal.relative = self.dual.relative = math.inf
            return Status.DIVERGED
        rounding = 100 * self.eps / max(self.tol, 100 * self.eps)
        floor = max(self.tol, rounding)
        # Each side's rounding error reaches the other through rho. The curvature keeps a wild rho from excusing more.
        self.primal.measure(violation, size, rounding * y_norm / max(rho, self.curvature), floor, iteration)
        self.dual.measure(stationarity, y_norm, rounding * size * min(rho, self.curvature), floor, iteration)
        if violation > _BLOW_UP * self.primal.initial or stationarity > _BLOW_UP * self.dual.initial:
            return Status.DIVERGED
        error = max(self.primal.relative, self.dual.relative)
        if error <= self.tol:
            return Status.CONVERGED
        stalled = self.stall.reached(error, _PATIENCE)
        return Status.STALLED if stalled and error <= 1e3 * self.eps else None

    def confirm(self, curvature: float) -> Status | None:
        """Accept a pass, unless the function is now so much flatter that the first gradients were no measure."""
        if curvature >= self.curvature / 10:
            return Status.CONVERGED
        self.dual.initial = max(self.dual.initial * curvature / self.curvature, self.dual.latest)
        self.curvature = curvature
        return None

    def record(self, row: Iteration, effort: Effort) -> None:
        """Complete the iteration's row with the residuals that the run stops on, and with the z-step's effort."""
        row.primal_residual, row.dual_residual = self.primal.relative, self.dual.relative
        row.inner_steps += effort.steps
        row.misses += effort.accuracy > effort.tolerance > 0


def steer_rho(state: State) -> None:
    """Balance ‖Δy‖ against ‖Δz‖, but stay within reach of the rho that balances ‖y‖ against ‖z‖.

    An equality constraint freezes one of the two, and balancing the moves alone would then raise rho without end.
    """
    report = state.report
    size = report.z_norm or 0.01 * (state.control.first_residual or 0.0)
    if not size > 0:
        return
    ratio = report.y_norm / size
    primal, dual = report.primal_residual, ratio * report.dual_residual
    if min(primal, dual) > 1e-6 * max(primal, dual):
        ratio *= min(max(primal / dual, 1 / _RHO_REACH), _RHO_REACH)
    balance(state, ratio, 1.0)
