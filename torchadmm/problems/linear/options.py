"""How a linear model is solved, as opposed to what it is."""

from dataclasses import dataclass, field

from torchadmm.driver.settings import Settings
from torchadmm.errors import InputError, require_choice, require_number
from torchadmm.forcing import Residual
from torchadmm.solvers.admm.diagonal import Tuning
from torchadmm.solvers.admm.inner import SOLVERS

METRICS = ("auto", "scalar", "diagonal", "hessian")


@dataclass(frozen=True, kw_only=True)
class Options:
    tol: float = 1e-6
    metric: str = "auto"
    x_solver: str = "auto"
    private: bool = False  # no Gram matrix and no Hessian product may leave a worker
    tuning: Tuning = field(default_factory=Tuning)
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        require_number("tol", self.tol, at_least=0)
        require_choice("metric", self.metric, METRICS)
        require_choice("x_solver", self.x_solver, ["auto", *SOLVERS])
        if self.metric == "hessian" and self._needs_local_solves:
            raise InputError(
                f"metric='hessian' shares curvature and has no local solves, so it cannot honour "
                f"{self._needs_local_solves[0]}. Use metric='diagonal' or 'auto'."
            )

    @property
    def chosen_metric(self) -> str:
        if self.metric != "auto":
            return self.metric
        return "diagonal" if self._needs_local_solves else "hessian"

    @property
    def chosen_solver(self) -> str:
        if self.chosen_metric == "hessian":
            return "closed_form"
        return "lbfgs" if self.x_solver == "auto" else self.x_solver

    @property
    def _needs_local_solves(self) -> list[str]:
        asked = {
            f"x_solver={self.x_solver!r}": self.x_solver != "auto",
            "private=True": self.private,
            "participation": self.settings.participation < 1,
            "deadline": self.settings.deadline is not None,
            "forcing": self.settings.forcing != Residual(),
            "rho, relaxation or accelerate": self.tuning != Tuning(),
        }
        return [name for name, chosen in asked.items() if chosen]
