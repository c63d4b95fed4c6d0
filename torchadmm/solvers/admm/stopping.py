"""Stopping on scaled residuals, for problems that have no duality gap."""

import math
from dataclasses import dataclass

from torchadmm.result import Status
from torchadmm.solvers.admm.parts import Report

_PATIENCE = 200


@dataclass
class Progress:
    """Tells when a measure of error has stopped falling."""

    best: float = math.inf
    iteration: int = 0

    def stalled(self, error: float, iteration: int, patience: int) -> bool:
        if error < 0.9 * self.best:
            self.best, self.iteration = error, iteration
        return iteration - self.iteration >= patience


@dataclass
class ResidualTest:
    """Passes when ‖x − z‖_P and the local solves' error are small beside both z and y.

    A bad rho inflates one of those two norms and shrinks the other, so it cannot pass the test. Either may be zero at
    a solution, so the first residual supplies a floor.
    """

    progress: Progress
    first: float = 0.0

    def verdict(self, report: Report, iteration: int, tol: float, eps: float) -> Status | None:
        self.first = self.first or report.residual
        error = report.residual + report.accuracy
        size = max(min(report.z_norm, max(report.y_norm, self.first)), tol * self.first)
        rounding = eps * max(report.z_norm, report.y_norm)
        if error <= max(tol * size, 10 * rounding) < math.inf:
            return Status.CONVERGED
        stalled = self.progress.stalled(error, iteration, _PATIENCE)
        return Status.STALLED if stalled and error <= 1e4 * rounding else None
