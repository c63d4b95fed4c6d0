"""Consensus on any smooth torch function."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.agreement import Call, agree
from torchadmm.driver.checkpoint import Fingerprint, describe, probe, run_resumably, sketch
from torchadmm.driver.loop import warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_choice, told_as
from torchadmm.forcing import Forcing, as_forcing
from torchadmm.linalg.kernels import total
from torchadmm.linalg.operators import as_tensor
from torchadmm.linalg.precision import full_precision
from torchadmm.metrics import METRICS
from torchadmm.metrics.assembled import LARGEST_MATRIX
from torchadmm.penalties.base import Penalty, Zero
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.standard import as_penalty
from torchadmm.result import Iteration, Result
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.smooth_consensus import RESIDUAL_TOLS, ResidualConsensus, ResidualState
from torchadmm.solvers.admm.tuning import Pacing, Tuning, diagonal_reasons
from torchadmm.terms.functions import Function, as_smooth
from torchadmm.terms.smooth import REFUSALS, Smooth
from torchadmm.terms.timed import Timed
from torchadmm.transport.communicator import DEFAULT_TIMEOUT
from torchadmm.transport.disclosure import require_everyone
from torchadmm.transport.rendezvous import Distributed, connect


@dataclass
class UserConsensus(ResidualConsensus[ResidualState]):
    functions: Sequence[Timed]
    x0: Tensor
    x_solver: str

    def init(self, consensus: Tensor | None) -> ResidualState:
        return self.first_state(self.x0 if consensus is None else consensus.to(self.x0.dtype))

    def consensus(self, state: ResidualState) -> Tensor:
        return state.z

    def fingerprint(self) -> Fingerprint:
        """Know the losses by their value and gradient at a fixed point, or at x0 if that lies outside their domain."""

        def measure(function: Smooth, x: Tensor) -> Tensor:
            try:
                value, gradient = function.value_and_gradient(x)
            except REFUSALS:
                value, gradient = math.nan, x
            return torch.cat([x.new_tensor([value]), gradient]).double()

        for x in ((probe(self.x0) / (2 * len(self.x0))).to(self.x0.dtype), self.x0):
            parts = [measure(timed.function, x) for timed in self.functions]
            (pooled,) = self.comm.sum(total(parts))
            if pooled.isfinite().all():
                break
        local = [self.metric, self.x_solver, *(f"{float(sketch(part)[1]):.5g}" for part in parts)]
        rounding = torch.finfo(self.x0.dtype).eps ** 0.6
        return Fingerprint({}, {"the loss or its data": sketch(pooled).tolist()}, local, rounding)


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
    forcing: str | Forcing = "auto",
    rho: float | None = None,
    relaxation: float | None = None,
    accelerate: bool = True,
    participation: float = 1.0,
    deadline: float | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 10,
    callback: Callable[[Iteration], None] | None = None,
    distributed: Distributed = False,
    timeout: float = DEFAULT_TIMEOUT,
) -> Result:
    """Minimise the sum over ranks of `loss(x)`, plus `penalty`, from rank 0's `x0`."""
    comm = connect(distributed=distributed, device=x0.device if isinstance(x0, Tensor) else None, timeout=timeout)

    def check() -> Call[tuple[UserConsensus, torch.Size]]:
        settings = Settings(max_iter, time_limit, checkpoint, checkpoint_every, callback)
        start = as_tensor(x0, comm.device, dtype=None)
        start = start if start.is_floating_point() else start.double()
        flat = as_penalty(penalty, start)
        pacing = Pacing(forcing=as_forcing(forcing), participation=participation, deadline=deadline)
        if comm.rules is not None:
            require_everyone(participation)
        tuning = Tuning(rho=rho, relaxation=relaxation, accelerate=accelerate)
        chosen = _checked_metric(metric, x_solver, pacing, tuning, flat, start.numel())
        local = "lbfgs" if x_solver == "auto" else x_solver  # a Hessian product by autograd costs two gradients
        accuracy = checked_tol(tol, start.dtype, RESIDUAL_TOLS)
        functions, solver = _checked_losses(loss, start, settings.deadline), SOLVERS[local]()
        problem = UserConsensus(functions, flat, solver, chosen, accuracy, tuning, pacing, comm, start, local)
        problem.discreet, problem.deadline = metric in ("scalar", "diagonal"), settings.deadline
        options = {
            "the shape of x0": list(start.shape),
            "the dtype of x0": str(start.dtype),
            "the penalty": describe(Zero() if penalty is None else penalty),
            "forcing": describe(pacing.forcing),
            "metric": "diagonal" if chosen == "auto" else chosen,  # as checkpoints of format 1 spell the default
            "participation": float(participation),
            "rho, relaxation or accelerate": describe(tuning),
        }
        adjustable = {"the number of losses": len(functions), "tol": accuracy, "the choice of metric": metric}
        return Call((problem, start.shape), settings, options, adjustable)

    with comm.held(), full_precision(comm.device):
        call, _ = agree(comm, check)
        problem, shape = call.checked
        problem.x0 = comm.first(problem.x0.reshape(-1))
        run = run_resumably(problem, call, comm)
        x = comm.first(run.state.z)
        objective = problem.pooled.objective(x, (each.function.value_and_gradient(x)[0] for each in problem.functions))
    used = run.state.curvature.metric
    result = Result(x=x.view(shape), objective=objective, metric=used, x_solver=problem.x_solver, **run.facts())
    warn_unless_converged(result)
    return result


def _checked_metric(metric: str, x_solver: str, pacing: Pacing, tuning: Tuning, penalty: Penalty, size: int) -> str:
    """`auto` stays open only where the z-step under a matrix is quick, which it is for the built-in regularisers."""
    require_choice("metric", metric, ["auto", *METRICS])
    plain = diagonal_reasons(x_solver, metric, pacing) or tuning.rho or not isinstance(penalty, Regulariser)
    if metric == "diagonal" and not penalty.takes_step_vector:
        raise InputError("metric='diagonal' needs a prox that takes a step for each coordinate, and this one has none.")
    if metric == "full" and size > LARGEST_MATRIX:
        raise InputError(f"metric='full' takes at most {LARGEST_MATRIX:,} variables; got {size:,}. Use 'nystrom'.")
    if metric == "auto" and plain:
        return "diagonal" if penalty.takes_step_vector else "scalar"
    return metric


@told_as("its loss or x0 cannot be used")
def _checked_losses(loss: Function | Sequence[Function], x0: Tensor, deadline: float) -> list[Timed]:
    """Each leaves the time for all to be evaluated at the end."""
    losses = loss if isinstance(loss, Sequence) else [loss]
    if not losses or x0.numel() == 0 or not x0.isfinite().all():
        raise InputError("solve_consensus needs at least one loss, and an x0 of one or more finite numbers.")
    return [Timed(as_smooth("the loss", each, x0, deadline=deadline), deadline, len(losses)) for each in losses]
