"""Stopping on scaled residuals, for problems that have no duality gap."""

import math
from dataclasses import dataclass, field

from torchadmm.driver.stall import Stall
from torchadmm.result import Status
from torchadmm.solvers.admm.state import Report

_PATIENCE = 200  # iterations; rho may change several times in fewer


@dataclass
class ResidualTest:
    """Passes when ‖x − z‖_P and the errors of both steps are small beside both z and y.

    A bad rho inflates one of those two norms and shrinks the other, so it cannot pass the test. Either may be zero at
    a solution, so the first residual supplies a floor.
    """

    stall: Stall = field(default_factory=Stall)
    first: float = 0.0

    def verdict(self, report: Report, tol: float, eps: float) -> Status | None:
        self.first = self.first or report.residual
        error = report.residual + report.accuracy + report.z_error
        size = max(min(report.z_norm, max(report.y_norm, self.first)), tol * self.first)
        rounding = eps * max(report.z_norm, report.y_norm)
        if error <= max(tol * size, 10 * rounding) < math.inf:
            return Status.CONVERGED
        return Status.STALLED if self.stall.reached(error, _PATIENCE) and error <= 1e4 * rounding else None
