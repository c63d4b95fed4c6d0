"""Consensus on any smooth torch function."""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.agreement import require_same, warn_unless_converged
from torchadmm.driver.checkpoint import Identity, probe, run_resumably, sketch
from torchadmm.driver.settings import Settings
from torchadmm.errors import InputError, require_choice, require_number
from torchadmm.forcing import Forcing, as_forcing
from torchadmm.linalg.kernels import total
from torchadmm.linalg.operators import as_tensor
from torchadmm.penalties.base import Penalty, Zero, as_array
from torchadmm.penalties.flat import as_penalty
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.diagonal import FIRST_RHO, Tuning, Weights, consensus_splitting
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.subproblem import InnerSolver, LocalState
from torchadmm.solvers.admm.parts import Report
from torchadmm.solvers.admm.state import State, Worker
from torchadmm.solvers.admm.stopping import Progress, ResidualTest
from torchadmm.terms.functions import Function, as_smooth
from torchadmm.terms.smooth import Smooth
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator, connect

_FIRST_REWEIGHING = 8


@dataclass
class ConsensusState:
    weights: Weights
    test: ResidualTest


@dataclass
class Consensus:
    """Minimise Σfᵢ(x) + g(x), stopping on scaled residuals."""

    functions: Sequence[Smooth]
    penalty: Penalty
    solver: InnerSolver
    scalar: bool
    tol: float
    tuning: Tuning
    settings: Settings
    comm: Communicator

    def start(self, x0: Tensor) -> State:
        workers = [Worker(torch.zeros_like(x0), LocalState(x0)) for _ in self.functions]
        problem = ConsensusState(self._weights(x0), ResidualTest(Progress()))
        state = State(x0, workers, self.tuning.rho or FIRST_RHO, problem=problem)
        self.assemble(state)
        return state

    def assemble(self, state: State) -> None:
        weights = state.problem.weights
        self.splitting = consensus_splitting(
            self.functions, self.solver, self.penalty, weights, self.tuning, self.settings
        )

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        k = state.iteration
        status = state.problem.test.verdict(report, k, self.tol, torch.finfo(state.z.dtype).eps)
        if status == Status.CONVERGED and self.settings.participation < 1 and not self._all_at_rest(state):
            status = None
        # Curvature changes along the way, so measure it again at iterations 8, 32, 128, ...
        if (
            not (status or last or self.tuning.rho)
            and k >= _FIRST_REWEIGHING
            and math.log2(k / _FIRST_REWEIGHING) % 2 == 0
        ):
            state.problem.weights = self._weights(state.z)
            state.forget()
            self.assemble(state)
        return status

    def _all_at_rest(self, state: State) -> bool:
        """A sample's residual says nothing of the other workers, so ask all how far their last x is from z."""
        pairs = zip(state.workers, state.problem.weights.local, strict=True)
        sizes = [(w * torch.stack([worker.local.x - state.z, state.z]).square()).sum(1) for worker, w in pairs]
        distance, size = self.comm.sum(torch.stack(sizes).sum(0))[0].tolist()
        return distance <= (10 * self.tol) ** 2 * max(size, (self.tol * state.problem.test.first) ** 2 / state.rho)

    def _weights(self, z: Tensor) -> Weights:
        if self.scalar and self.tuning.rho is not None:
            return Weights.uniform(z, len(self.functions), self.comm)
        return Weights.from_curvature([f.hessian(z).diagonal() for f in self.functions], self.comm, scalar=self.scalar)


@documented
def solve_consensus(
    loss: Function | Sequence[Function],
    x0: Tensor,
    *,
    penalty: Penalty | None = None,
    tol: float | None = None,
    max_iter: int = 2000,
    x_solver: str = "auto",
    metric: str = "auto",
    forcing: str | Forcing = "residual",
    rho: float | None = None,
    relaxation: float | None = None,
    accelerate: bool = True,
    participation: float = 1.0,
    deadline: float | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 10,
    callback: Callable[[Iteration], None] | None = None,
    distributed: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
) -> Result:
    """Minimise the sum over ranks of `loss(x)`, plus `penalty`, from rank 0's `x0`."""
    comm = connect(distributed=distributed, device=x0.device if isinstance(x0, Tensor) else None, timeout=timeout)
    problem, start = None, None
    lasting: dict[str, Any] = {}  # the options that a resumed run may not change

    def prepare() -> dict[str, Any]:
        nonlocal problem, start, lasting, metric, x_solver
        start = as_tensor(x0, comm.device, dtype=None)
        start = start if start.is_floating_point() else start.double()
        chosen, flat = Zero() if penalty is None else penalty, as_penalty(penalty, start)
        metric = _checked_metric(metric, chosen)
        require_choice("x_solver", x_solver, ["auto", *SOLVERS])
        x_solver = "lbfgs" if x_solver == "auto" else x_solver
        accuracy = (1e-8 if start.dtype == torch.float64 else 1e-5) if tol is None else tol
        require_number("tol", accuracy, at_least=0)
        tuning = Tuning(rho=rho, relaxation=relaxation, accelerate=accelerate)
        settings = Settings(
            max_iter=max_iter,
            forcing=as_forcing(forcing),
            participation=participation,
            deadline=deadline,
            time_limit=time_limit,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            callback=callback,
        )
        functions = _checked_losses(loss, start)
        problem = Consensus(functions, flat, SOLVERS[x_solver](), metric == "scalar", accuracy, tuning, settings, comm)
        lasting = {
            "the shape of x0": list(start.shape),
            "the dtype of x0": str(start.dtype),
            "the penalty": describe(chosen),
            "forcing": describe(settings.forcing),
            "metric": metric,
            "participation": float(participation),
            "rho, relaxation or accelerate": describe(tuning),
        }
        return {
            **lasting,
            "the number of losses": len(functions),
            "tol": float(accuracy),
            "max_iter": int(max_iter),
            "checkpoint or checkpoint_every": None if checkpoint is None else int(checkpoint_every),
        }

    require_same(comm.agree(prepare))
    assert problem is not None and start is not None
    first = comm.first(start.reshape(-1))
    state, status, resumed_from = run_resumably(
        problem,
        problem.settings,
        comm,
        start=lambda saved: problem.start(first if saved is None else saved.to(first.dtype)),
        consensus=lambda state: state.z,
        identity=lambda: _identify(problem, first, lasting),
    )
    x = comm.first(state.z)
    (value,) = comm.sum(x.new_tensor(sum(f.value_and_gradient(x)[0] for f in problem.functions), dtype=torch.float64))
    result = Result(
        x=x.view(start.shape),
        status=status,
        objective=float(value + problem.penalty.value(x)),
        n_iter=state.iteration,
        rounds=comm.rounds,
        bytes_sent=comm.bytes_sent,
        metric=metric,
        x_solver=x_solver,
        resumed_from=resumed_from,
        history=state.history,
    )
    warn_unless_converged(result)
    return result


def _identify(problem: Consensus, x0: Tensor, settings: dict[str, Any]) -> Identity:
    """Know the losses by their value and gradient at a fixed point, or at x0 if that lies outside their domain."""
    point = (probe(x0) / (2 * len(x0))).to(x0.dtype)

    def measure(function: Smooth, x: Tensor) -> Tensor:
        try:
            value, gradient = function.value_and_gradient(x)
        except (ValueError, RuntimeError):  # as from a Cholesky factor or a distribution
            value, gradient = math.nan, x
        return torch.cat([x.new_tensor([value]), gradient]).double()

    for x in (point, x0):
        parts = [measure(function, x) for function in problem.functions]
        (pooled,) = problem.comm.sum(total(parts))
        if pooled.isfinite().all():
            break
    local = [f"{float(sketch(part)[1]):.5g}" for part in parts]
    return Identity(
        settings, {"the loss or its data": sketch(pooled).tolist()}, local, torch.finfo(x0.dtype).eps ** 0.6
    )


def describe(part: object) -> str:
    """An object's class and numeric attributes, as text that ranks can compare."""

    def show(value: Any) -> str:
        try:
            numbers = as_array(value)
        except (TypeError, ValueError):
            return type(value).__name__
        return str(value) if numbers.ndim == 0 else hashlib.sha256(numbers.tobytes()).hexdigest()[:12]

    attributes = ", ".join(f"{name}={show(value)}" for name, value in getattr(part, "__dict__", {}).items())
    return f"{type(part).__name__}({attributes})"


def _checked_metric(metric: str, penalty: Penalty) -> str:
    require_choice("metric", metric, ["auto", "scalar", "diagonal"])
    if getattr(penalty, "takes_step_vector", False):
        return "diagonal" if metric == "auto" else metric
    if metric == "diagonal":
        raise InputError(
            f"metric='diagonal' needs a prox that takes a step for each coordinate, and {describe(penalty)} has none."
        )
    return "scalar"


def _checked_losses(loss: Function | Sequence[Function], x0: Tensor) -> list[Smooth]:
    losses = loss if isinstance(loss, Sequence) else [loss]
    if not losses or x0.numel() == 0 or not x0.isfinite().all():
        raise InputError("solve_consensus needs at least one loss, and an x0 of one or more finite numbers.")
    return [as_smooth("the loss", each, x0) for each in losses]
