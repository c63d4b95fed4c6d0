"""How a linear model is solved, as opposed to what it is."""

import time
from dataclasses import dataclass, replace

from torchadmm.driver.settings import Settings
from torchadmm.errors import InputError, require_choice, require_number
from torchadmm.metrics import METRICS
from torchadmm.solvers.admm.tuning import Pacing, Tuning, diagonal_reasons

METHODS = ("auto", "admm", "proximal_newton")
DEFAULT_TOL = 1e-6


@dataclass(frozen=True, kw_only=True)
class Options:
    tol: float
    method: str
    metric: str
    x_solver: str
    named_forcing: bool
    private: bool  # no Gram matrix and no Hessian product may leave a worker
    pacing: Pacing
    tuning: Tuning
    settings: Settings
    exact: bool = False  # the coefficients are wanted to full precision, and not only the objective
    timed: bool = False  # some rank has a time limit, so it pays to spend rounds on the clock

    def __post_init__(self) -> None:
        require_number("tol", self.tol, at_least=0)
        require_choice("method", self.method, METHODS)
        require_choice("metric", self.metric, ["auto", *METRICS, "hessian"])
        if (asked := self._asking_for_admm) and self.method == "proximal_newton":
            raise InputError(f"method='proximal_newton' has no local solves, so it cannot honour {asked[0]}.")
        if self.metric == "hessian" and self.tuning.rho is not None:
            raise InputError("metric='hessian' sets its own scale, so it cannot honour rho. Use metric='full'.")

    def restarted(self) -> "Options":
        """With the clock of `time_limit` starting now."""
        return replace(self, settings=replace(self.settings, began=time.monotonic()))

    def before(self, later: int, count: int) -> "Options":
        """For one of `count` problems that share `time_limit`. Each `later` one keeps half of an equal share."""
        kept = (self.settings.time_limit or 0.0) * later / (2 * count)
        return replace(self, settings=replace(self.settings, began=self.settings.began - kept))

    @property
    def required_method(self) -> str | None:
        """None leaves it to the cost model."""
        if self._asking_for_admm or self.method == "admm":
            return "admm"
        return "proximal_newton" if self.method == "proximal_newton" or self.metric == "hessian" or self.exact else None

    @property
    def required_metric(self) -> str | None:
        """ADMM's. A fixed rho keeps the diagonal, which it was chosen for."""
        if self.metric in METRICS:
            return self.metric
        return "diagonal" if self._keeping_the_diagonal or self.tuning.rho is not None else None

    @property
    def keeps_curvature(self) -> bool:
        """Whether no more of a worker's Hessian than its diagonal should be sent."""
        return self.required_metric in ("scalar", "diagonal")

    @property
    def _keeping_the_diagonal(self) -> list[str]:
        return diagonal_reasons(self.x_solver, self.metric, self.pacing, self.private)

    @property
    def _asking_for_admm(self) -> list[str]:
        asked = {
            f"x_solver={self.x_solver!r}": self.x_solver != "auto",
            f"metric={self.metric!r}": self.metric in METRICS,
            "forcing": self.named_forcing,
            "rho or relaxation": self.tuning != Tuning(),
        }
        return [name for name, chosen in asked.items() if chosen] + self._keeping_the_diagonal
