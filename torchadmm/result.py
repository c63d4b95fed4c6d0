"""What a run returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

from torchadmm.descriptions import documented

if TYPE_CHECKING:
    from torch import Tensor


class Status(StrEnum):
    """How a run ended. Each member equals its own name in lower case, and a result's `message` explains it."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    DIVERGED = "diverged"
    SEPARATED = "separated"
    PRIMAL_INFEASIBLE = "primal_infeasible"
    DUAL_INFEASIBLE = "dual_infeasible"


_VACUOUS = 1e3  # so large a gap only says that the lower bound is still near zero
_ADVICE = {
    Status.MAX_ITER: "Raise max_iter or loosen tol.",
    Status.TIME_LIMIT: "Raise time_limit or loosen tol.",
    Status.INTERRUPTED: "Run it again; with a checkpoint it resumes.",
    Status.STALLED: "Rounding error prevents further progress, as the problem is too ill-conditioned for this "
    "tolerance: loosen tol, or strengthen the penalty if there is one.",
    Status.DIVERGED: "The iterates grew without bound or became NaN: check that the problem has a finite minimum "
    "and that the method's steps are safe.",
    Status.SEPARATED: "The data are separable: unpenalised features fit some classes or zero counts perfectly, so "
    "there is no finite optimum, and their coefficients are arbitrarily large. Penalise those features, or drop them.",
    Status.PRIMAL_INFEASIBLE: "No point satisfies the constraints.",
    Status.DUAL_INFEASIBLE: "The objective has no lower bound.",
}


@documented
@dataclass(kw_only=True)
class Iteration:
    """One row of a run's history. Only the two times differ between ranks."""

    iteration: int
    method: str = "admm"
    objective: float | None = None
    gap: float | None = None
    gap_estimate: float | None = None
    primal_residual: float = 0.0
    dual_residual: float = 0.0
    tolerance: float = 0.0
    accuracy: float = 0.0
    misses: int = 0
    inner_steps: int = 0
    rho: float = 1.0
    variables: int = 0
    compute_seconds: float = 0.0
    communication_seconds: float = 0.0

    def __str__(self) -> str:
        """A line of the log, in which ~ marks a gap that is not certified."""
        error = f"residual {max(self.primal_residual, self.dual_residual):.1e}"
        if self.gap is not None or self.gap_estimate is not None:
            error = f"gap ~{self.gap_estimate:.1e}" if self.gap is None else f"gap {self.gap:.1e}"
        asked = f", tolerance {self.tolerance:.1e}" if self.tolerance else ""  # a fixed count of steps has none
        local = f", {self.inner_steps} local steps{asked}, reached {self.accuracy:.1e}" if self.inner_steps else ""
        return f"{self.method} iteration {self.iteration}: {error}{local}"


@documented
@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a run."""

    x: Tensor = field(repr=False)
    status: Status
    objective: float
    gap: float | None = None
    n_iter: int = 0
    rounds: int = 0
    bytes_sent: int = 0
    method: str = "admm"
    metric: str = "scalar"
    x_solver: str = "closed_form"
    resumed_from: int | None = None
    plan: dict[str, float] | None = field(default=None, repr=False)
    history: list[Iteration] = field(default_factory=list, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """The outcome in a sentence, and what to try if it is not convergence."""
        gap = "" if self.gap is None else f" with a duality gap of {self.gap:.1e}"
        if self.gap is not None and self.gap > _VACUOUS:
            gap = " with no useful bound on its error"
        if self.converged:
            return f"Converged after {self.n_iter} iterations{gap}."
        text = f"Did not converge: stopped ({self.status}) after {self.n_iter} iterations{gap}. {_ADVICE[self.status]}"
        missed = sum(row.misses > 0 for row in self.history)
        if 2 * missed > len(self.history):
            text += f" Local solves missed their tolerance in {missed} iterations: try another x_solver."
        return text
