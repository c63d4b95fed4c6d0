"""The description of a method: how each of its two steps is simplified and solved."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torchadmm.errors import InputError, require_choice, require_count, require_number
from torchadmm.forcing import FixedSteps, Forcing, as_forcing
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.subproblem import Limits

SKETCHES = ("nystrom_sketch", "newton_sketch")
LARGE_BUDGET = 10_000  # inner steps; it only stops a solve that cannot reach its tolerance


@dataclass(frozen=True, kw_only=True)
class Step:
    """One block's subproblem, in the frame of GeNI-ADMM. For the x-step, with K = M:

        minimise  f(x) + yᵀKx + (ρ/2)‖Kx + Nz − c‖² + ½‖x − xᵏ‖²_Θ

    `model` keeps f's smooth part ("exact"), or linearises it and adds its curvature to Θ: eta·I for "gradient", and
    eta·(H + correction·I) for "hessian", "nystrom_sketch" and "newton_sketch", where H is the Hessian or its sketch.
    `eta` defaults to the smoothness constant for "gradient" and otherwise to 1, and a sketch's `correction` to its
    error.

    `proximal` adds to Θ a number, a symmetric matrix or operator, or whichever of these `proximal(k, x)` returns in
    iteration k. `linearize` adds I/size − ρKᵀK, with a safe size unless `size`, or `tau` = ρ·size, is given. A given
    size stands for eta too.

    `solver` works to the tolerances of `forcing`, or to rounding error if that is "exact". `rank` is that of the
    sketch, or of the Nyström preconditioner of "pcg". Where the Hessian changes, that is renewed every `refresh`
    iterations.
    """

    model: str = "exact"
    eta: float | None = None
    correction: float | None = None
    rank: int | None = None
    refresh: int = 1
    proximal: Any = None
    linearize: bool = False
    size: float | None = None
    tau: float | None = None
    solver: str = "auto"
    forcing: str | Forcing = "exact"

    def __post_init__(self) -> None:
        require_choice("model", self.model, ["exact", "gradient", "hessian", *SKETCHES])
        require_choice("solver", self.solver, ["auto", *SOLVERS])
        if self.forcing != "exact":
            as_forcing(self.forcing)
        for name in ("eta", "size", "tau"):
            require_number(name, getattr(self, name), above=0, optional=True)
        require_number("correction", self.correction, at_least=0, optional=True)
        if self.model in SKETCHES or self.rank not in (None, 0):
            require_count("rank", self.rank)
        require_count("refresh", self.refresh)
        if self.sized and (not self.linearize or (self.size and self.tau)):
            raise InputError("give one of size and tau, and only with linearize=True.")
        if self.eta is not None and (self.model == "exact" or (self.model == "gradient" and self.sized)):
            raise InputError("eta has no effect on the model 'exact', or on a gradient step of a given size.")
        if self.correction is not None and self.model in ("exact", "gradient"):
            raise InputError(f"correction has no effect on the model {self.model!r}.")

    @property
    def sized(self) -> bool:
        return self.size is not None or self.tau is not None

    @cached_property
    def sequence(self) -> Forcing:
        """The forcing sequence. An exact step overrules its tolerances."""
        return as_forcing("residual" if self.forcing == "exact" else self.forcing)

    def limits(self, iteration: int, residual: float, first_residual: float | None, deadline: float) -> Limits:
        """Those of a step that follows the all-reduce."""
        forcing = self.sequence
        tolerance = forcing.tolerance(iteration, residual or None, first_residual or residual or None)
        return Limits(tolerance, forcing.steps if isinstance(forcing, FixedSteps) else LARGE_BUDGET, deadline)


AUTOMATIC = Step(forcing="residual")  # the default method's, whose solver follows the subproblem's structure


@dataclass(frozen=True, kw_only=True)
class Method:
    """The steps `x` and `z`, in that order unless `z_first`. Rho stays fixed.

    `relaxation` lies between 0 and 2, and `dual_step` is the length of the multiplier's step in units of rho.
    """

    x: Step = field(default_factory=Step)
    z: Step = field(default_factory=Step)
    z_first: bool = False
    relaxation: float = 1.0
    dual_step: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.x, Step) and isinstance(self.z, Step)):
            raise InputError("a method's x and z must each be a Step.")
        require_number("relaxation", self.relaxation, above=0, below=2)
        require_number("dual_step", self.dual_step, above=0)
        if self.relaxation != 1 and self.dual_step != 1:
            raise InputError("no convergence condition covers both a relaxation and a dual_step other than 1.")
