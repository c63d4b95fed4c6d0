"""When the residuals are small enough for a closer look, in problems that have no duality gap."""

import math
from dataclasses import dataclass, field

from torchadmm.driver.stall import Stall
from torchadmm.solvers.admm.state import Report

_PATIENCE = 200  # iterations; rho may change several times in fewer


@dataclass
class ResidualTest:
    """Passes when ‖x − z‖_P and the errors of both steps are small beside both z and y, or have ceased to fall.

    A bad rho inflates one of those two norms and shrinks the other, so it cannot pass the test. Either may be zero at
    a solution, so the first residual supplies a floor. A far start makes that too high, so to pass proves nothing.
    """

    stall: Stall = field(default_factory=Stall)
    first: float = 0.0

    def passes(self, report: Report, tol: float, eps: float) -> bool:
        self.first = self.first or report.residual
        error = report.residual + report.accuracy + report.z_error
        size = max(min(report.z_norm, max(report.y_norm, self.first)), tol * self.first)
        rounding = eps * max(report.z_norm, report.y_norm)
        stalled = self.stall.reached(error, _PATIENCE)
        return error <= max(tol * size, (1e4 if stalled else 10) * rounding) < math.inf
