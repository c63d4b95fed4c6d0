"""The options of ADMM, and the rules on them. The command line applies those before it imports torch."""

from dataclasses import dataclass, field

from torchadmm.errors import InputError, require_choice, require_number
from torchadmm.forcing import Forcing, Residual
from torchadmm.metrics import METRICS

DIAGONAL_ONLY = ("cholesky", "sketch", "gradient")  # they model the Hessian themselves, beside a diagonal metric
X_SOLVERS = ("auto", "lbfgs", "pcg", *DIAGONAL_ONLY)
# Where the metric is the Hessian, rho = 1 and a relaxation of 2 solve a quadratic in one step. A diagonal overstates
# the curvature of correlated columns in most directions, and its errors need more damping.
ROUGH_RHO, _ROUGH_RELAXATION, _CLOSE_RELAXATION = 0.6, 1.6, 1.9


@dataclass(frozen=True, kw_only=True)
class Pacing:
    """How much local work an iteration asks for."""

    forcing: Forcing = field(default_factory=Residual)
    participation: float = 1.0  # the share of workers that solve in each iteration
    deadline: float | None = None  # seconds after which a local solve hands in what it has

    def __post_init__(self) -> None:
        require_number("participation", self.participation, above=0, at_most=1)
        require_number("deadline", self.deadline, above=0, optional=True)


@dataclass(frozen=True, kw_only=True)
class Variant:
    pacing: Pacing = field(default_factory=Pacing)
    relaxation: float = 1.0
    dual_step: float = 1.0
    accelerated: bool = False  # by Anderson's method, which needs (z, y) to be the whole state of the iteration
    adapt_rho: bool = False


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Overrides for experiments. A given rho is held fixed, and multiplies the identity under the scalar metric."""

    rho: float | None = None
    relaxation: float | None = None
    accelerate: bool = True

    def __post_init__(self) -> None:
        require_number("rho", self.rho, above=0, optional=True)
        require_number("relaxation", self.relaxation, above=0, below=2, optional=True)

    def variant(self, pacing: Pacing, *, close: bool) -> Variant:
        """`close` says that the metric is near the workers' Hessians."""
        # A sample of workers makes the map random, and extrapolating it would only amplify the noise.
        accelerated = self.accelerate and pacing.participation == 1
        relaxation = self.relaxation or (_CLOSE_RELAXATION if close and accelerated else _ROUGH_RELAXATION)
        return Variant(pacing=pacing, relaxation=relaxation, accelerated=accelerated, adapt_rho=self.rho is None)


def diagonal_reasons(x_solver: str, metric: str, pacing: Pacing, private: bool = False) -> list[str]:
    """The options that rule out a sketch and the whole matrix. It refuses them beside a `metric` that is one."""
    if x_solver not in X_SOLVERS:  # a user may have added it
        from torchadmm.solvers.admm.inner import SOLVERS

        require_choice("x_solver", x_solver, ["auto", *SOLVERS])
    given = {
        "private=True": private,
        "participation": pacing.participation < 1,
        "deadline": pacing.deadline is not None,
        f"x_solver={x_solver!r}": x_solver in DIAGONAL_ONLY and metric in METRICS,
    }
    reasons = [name for name, chosen in given.items() if chosen]
    if reasons and metric not in ("auto", "scalar", "diagonal"):
        raise InputError(
            f"metric={metric!r} shares more curvature than a diagonal, so it cannot honour {reasons[0]}. "
            "Use metric='diagonal' or 'auto'."
        )
    return reasons + [x_solver] * (x_solver in DIAGONAL_ONLY)
