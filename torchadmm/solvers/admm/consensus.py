"""The consensus splitting: inexact local solves, and a z-step in the shared metric."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.errors import InputError, require_choice, require_number
from torchadmm.metrics.base import Diagonal, Metric
from torchadmm.metrics.measurement import METRICS
from torchadmm.penalties import Penalty
from torchadmm.penalties.regulariser import Regulariser, split_quadratic
from torchadmm.solvers.admm.inner import DIAGONAL_ONLY, SOLVERS
from torchadmm.solvers.admm.inner.subproblem import InnerSolver, LocalState, Subproblem
from torchadmm.solvers.admm.parts import Instruction, Pacing, Proposal, Variant
from torchadmm.solvers.admm.state import Message, State
from torchadmm.terms.smooth import Smooth

# Where the metric is the Hessian, rho = 1 and a relaxation of 2 solve a quadratic in one step. A diagonal overstates
# the curvature of correlated columns in most directions, and its errors need more damping.
ROUGH_RHO, _ROUGH_RELAXATION, _CLOSE_RELAXATION = 0.6, 1.6, 1.9
_Z_ACCURACY = 0.03  # of a z-step under a matrix, as a fraction of its first error: about what an iteration gains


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


@dataclass(kw_only=True)
class ConsensusState(State):
    local: list[LocalState]  # for each worker


@dataclass(frozen=True)
class Consensus:
    """Σfᵢ(x) + g(x). The extra number that it reports is Σfᵢ(z), exactly if `from_z`, or else to first order."""

    functions: Sequence[Smooth]
    penalty: Penalty
    solver: InnerSolver
    look_ahead: bool  # a local solve ends with one more step, which is not evaluated
    from_z: bool = False  # and it first tries z, which is its answer where the metric is its Hessian
    extras: ClassVar[int] = 1

    def x_step(self, state: ConsensusState, worker: int, instruction: Instruction) -> Proposal:
        local, metric = state.local[worker], state.metric.local[worker]
        problem = Subproblem(self.functions[worker], state.workers[worker].y, state.z, metric, state.rho)
        guess = problem.evaluate(state.z) if self.from_z else None
        effort = self.solver.solve(problem, local, instruction.limits._replace(look_ahead=self.look_ahead, guess=guess))
        residual = local.x - state.z
        value: Tensor | float = 0.0 if guess is None else guess.value
        if guess is None and local.gradient is not None:
            value = torch.rsub(local.gradient.dot(residual).double(), local.value)
        return Proposal(residual if effort.rest is None else residual + effort.rest, effort, [value])

    def z_step(self, state: ConsensusState, message: Message, iteration: int) -> Tensor:
        metric = state.metric.total.scaled(state.rho)
        if isinstance(metric, Diagonal):
            state.z_error, step = None, 1 / metric.diagonal
            return self.penalty.prox(message.anchor.addcmul(step, message.total), step)
        z = state.z
        gradient = -message.total if message.anchor is z else metric.apply(z - message.anchor) - message.total
        new, state.z_error = model_step(self.penalty, metric, z, gradient)
        return new


def model_step(penalty: Penalty, metric: Metric, z: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Approach argmin g(u) + gradientᵀ(u − z) + ½‖u − z‖² in the metric. Returns u, and the subgradient left there."""
    if isinstance(penalty, Regulariser):
        error, size = floats(penalty.violation(z, gradient).norm(), gradient.norm())
        new = penalty.minimise(metric, 0.0, z, gradient, max(_Z_ACCURACY * error, 1e-15 * size))
        return new, penalty.violation(new, gradient + metric.apply(new - z))
    new, subgradient = split_quadratic(metric, 0.0, penalty, z, gradient, -gradient)
    return new, subgradient + gradient + metric.apply(new - z)
