"""The entry point, and what it returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.loop import Run, warn_unless_converged
from torchadmm.driver.settings import Settings
from torchadmm.errors import require_choice, require_number
from torchadmm.penalties.base import Penalty
from torchadmm.problems.nonconvex.inputs import Shape, checked_problem
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.nonconvex.adaptive import AdaptiveADMM, Rules, SweepState
from torchadmm.terms.functions import Function
from torchadmm.transport.communicator import Communicator


@documented
@dataclass(frozen=True, kw_only=True)
class NonconvexResult(Result):
    """The outcome of `solve_nonconvex`: a point with its certificate."""

    y: Tensor = field(repr=False)
    residual: Tensor = field(repr=False)
    stationarity: float
    infeasibility: float

    @property
    def message(self) -> str:
        text = super().message
        if self.status == Status.STALLED:
            text = (
                f"Did not converge: x stopped moving after {self.n_iter} iterations. The constraints may have no "
                "solution, f may not be smooth, a fixed rho may be too small, or tol may be below the rounding error."
            )
        elif self.status == Status.DIVERGED:
            text += " If it has one, bound x with a penalty or raise rho."
        elif self.status == Status.MAX_ITER and self.history[-1].rho > 1e6 * self.history[0].rho:
            text += f" But rho has grown to {self.history[-1].rho:.0e}, so the constraints may have no solution."
        return f"{text} Stationarity {self.stationarity:.1e}, infeasibility {self.infeasibility:.1e}."


@documented
def solve_nonconvex(
    f: Function,
    x0: Any,
    A: Any,
    b: Any,
    *,
    blocks: Sequence[Shape] | None = None,
    penalty: Penalty | Sequence[Penalty | None] | None = None,
    gradient: Callable[[Tensor], Any] | None = None,
    tol: float | None = None,
    feasibility_tol: float | None = None,
    max_iter: int = 10_000,
    x_solver: str = "gradient",
    rho: float = 1.0,
    adapt_rho: bool = True,
    prox_step: float = 10.0,
    update_threshold: float = 1.0,
    update_delay: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iteration], None] | None = None,
) -> NonconvexResult:
    """Find a stationary point of f(x) + Σhₜ(xₜ) subject to Ax = b, by the adaptive proximal ADMM of Maia et al."""
    require_choice("x_solver", x_solver, ["gradient", "accelerated"])
    settings = Settings(max_iter=max_iter, time_limit=time_limit, callback=callback)
    for name, value in {"rho": rho, "prox_step": prox_step, "update_threshold": update_threshold}.items():
        require_number(name, value, above=0)
    optional = {"tol": tol, "feasibility_tol": feasibility_tol, "update_delay": update_delay}
    for name, given in optional.items():
        if given is not None:
            require_number(name, given, above=0)

    with torch.no_grad():
        problem, start = checked_problem(f, gradient, x0, A, b, blocks, penalty, float(prox_step))
        tol = tol or (1e-6 if start.x.dtype == torch.float64 else 1e-4)
        rules = Rules(
            tol=tol,
            feasibility_tol=feasibility_tol or tol,
            adapt_rho=adapt_rho,
            accelerated=x_solver == "accelerated",
            update_threshold=update_threshold,
            update_delay=update_delay,
        )
        unknown, violation = torch.full_like(start.x, math.nan), problem.violation(start.x)
        state = SweepState(
            point=start, multiplier=rho * violation, subgradient=unknown, violation=violation, rho=float(rho)
        )
        run = Run(state, Communicator(start.x.device)).iterate(AdaptiveADMM(problem, rules), settings)
        residual = problem.residual(state)
        result = NonconvexResult(
            x=state.point.x,
            y=state.multiplier,
            residual=residual,
            stationarity=residual.norm().item(),
            infeasibility=problem.violation(state.point.x).norm().item(),
            objective=problem.objective(state.point),
            x_solver=x_solver,
            **run.facts(),
        )
    warn_unless_converged(result)
    return result
