"""Consensus on any smooth torch function."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.agreement import Call, agree
from torchadmm.driver.checkpoint import Fingerprint, describe, probe, run_resumably, sketch
from torchadmm.driver.loop import Turn, warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_choice
from torchadmm.forcing import Forcing, as_forcing
from torchadmm.linalg.kernels import dot, total
from torchadmm.linalg.operators import as_tensor
from torchadmm.metrics.assembled import LARGEST_MATRIX
from torchadmm.metrics.measurement import METRICS, Measurement, Request, Shares
from torchadmm.penalties.base import Penalty, Zero
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.standard import as_penalty
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.consensus import ROUGH_RHO, Consensus, ConsensusState, Tuning, diagonal_reasons
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.preconditioners import LARGEST_SKETCH
from torchadmm.solvers.admm.inner.subproblem import InnerSolver, LocalState
from torchadmm.solvers.admm.parts import Pacing, Variant
from torchadmm.solvers.admm.state import Worker
from torchadmm.solvers.admm.step import step
from torchadmm.solvers.admm.stopping import ResidualTest
from torchadmm.terms.functions import Function, Smooth, as_smooth
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator
from torchadmm.transport.rendezvous import connect

RESIDUAL_TOLS = (1e-8, 1e-5)  # for float64 and float32; strict, as a small residual is no certificate
_FIRST_RENEWAL = 8  # the metric is measured again at this iteration, and at 4, 16, 64, ... times it
_FREE_PRODUCTS = 128  # Hessian products that a metric may take before any local step has earned it: a short run's work


@dataclass(kw_only=True)
class ResidualState(ConsensusState):
    curvature: Request  # what the metric came from
    test: ResidualTest = field(default_factory=ResidualTest)
    steps: float = 0.0  # the local steps so far, for each worker


Tested = TypeVar("Tested", bound=ResidualState)


@dataclass
class ResidualConsensus(Generic[Tested]):
    """Minimise Σfᵢ(x) + g(x), stopping on scaled residuals."""

    functions: Sequence[Smooth]
    penalty: Penalty
    solver: InnerSolver
    metric: str  # "auto" buys a better one whenever the local steps have cost as much
    tol: float
    tuning: Tuning
    pacing: Pacing
    comm: Communicator

    def step(self, state: Tested, turn: Turn) -> Iteration:
        variant = self.variant(state)
        row = step(Consensus(self.functions, self.penalty, self.solver, variant.accelerated), variant, state, turn)
        state.steps += row.inner_steps / self._workers
        return row

    def terminate(self, state: Tested, row: Iteration, last: bool) -> Status | None:
        status = state.test.verdict(state.report, self.tol, torch.finfo(state.z.dtype).eps)
        if status == Status.CONVERGED and self.pacing.participation < 1 and not self._all_at_rest(state):
            status = None
        due = row.iteration >= _FIRST_RENEWAL and math.log2(row.iteration / _FIRST_RENEWAL) % 2 == 0
        if due and not (status or last or self.tuning.rho):
            self.renew(state)
        return status

    def variant(self, state: Tested) -> Variant:
        return self.tuning.variant(self.pacing, close=state.curvature.metric == "full")

    def renew(self, state: Tested) -> None:
        """Collective. Measure the curvature at z."""
        previous, request = state.curvature, self.request(state.z, state.steps)
        state.metric, state.curvature = self.measure(request, state.z), request
        if request.metric == "full" != previous.metric:
            state.rho = self.first_rho(request)
        state.forget()

    def first_rho(self, request: Request) -> float:
        return self.tuning.rho or (1.0 if request.metric == "full" else ROUGH_RHO)

    def request(self, z: Tensor, steps: float) -> Request:
        metric, products = self.metric, max(int(steps), _FREE_PRODUCTS)
        if metric == "auto":
            whole = len(z) <= min(products, LARGEST_MATRIX)
            metric = "full" if whole else "nystrom" if products > _FREE_PRODUCTS else "diagonal"
        rank = max(1, min(products, LARGEST_SKETCH // len(z))) if metric == "nystrom" else 0
        # The curvature elsewhere is unknown, so no direction may look flatter than this.
        return Request(metric=metric, rank=rank, precise=z.dtype == torch.float64, own=0.9, floor=1e-4)

    def measure(self, request: Request, z: Tensor) -> Shares:
        if request.metric == "scalar" and self.tuning.rho is not None:
            return Shares.uniform(z.new_ones(()), len(self.functions), self._workers)
        scale = self.measure(Request(), z).total.diagonal if request.metric == "nystrom" else None
        hessians = (function.hessian(z) for function in self.functions)
        measurement, _ = self.comm.together(
            lambda: (Measurement(request, hessians, linked=self.comm.size > 1, scale=scale), None)
        )
        return measurement.shares(self.comm.sum(*measurement.parts), self._workers)

    def first_state(self, x0: Tensor) -> ResidualState:
        request = self.request(x0, 0.0)
        return ResidualState(
            z=x0,
            workers=[Worker(torch.zeros_like(x0)) for _ in self.functions],
            local=[LocalState(x0) for _ in self.functions],
            metric=self.measure(request, x0),
            curvature=request,
            rho=self.first_rho(request),
        )

    @property
    def _workers(self) -> int:
        return len(self.functions) * self.comm.size

    def _all_at_rest(self, state: Tested) -> bool:
        """A sample's residual says nothing of the other workers, so ask all how far their last x is from z."""
        pairs = zip(state.local, state.metric.local, strict=True)
        squares = [[dot(v, metric.apply(v)) for v in (local.x - state.z, state.z)] for local, metric in pairs]
        distance, size = self.comm.sum(state.z.new_tensor(squares).sum(0))[0].tolist()
        return distance <= (10 * self.tol) ** 2 * max(size, (self.tol * state.test.first) ** 2 / state.rho)


@dataclass
class UserConsensus(ResidualConsensus[ResidualState]):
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
            except (ValueError, RuntimeError):  # as from a Cholesky factor or a distribution
                value, gradient = math.nan, x
            return torch.cat([x.new_tensor([value]), gradient]).double()

        for x in ((probe(self.x0) / (2 * len(self.x0))).to(self.x0.dtype), self.x0):
            parts = [measure(function, x) for function in self.functions]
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
    distributed: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
) -> Result:
    """Minimise the sum over ranks of `loss(x)`, plus `penalty`, from rank 0's `x0`."""
    comm = connect(distributed=distributed, device=x0.device if isinstance(x0, Tensor) else None, timeout=timeout)

    def check() -> Call[tuple[UserConsensus, torch.Size]]:
        start = as_tensor(x0, comm.device, dtype=None)
        start = start if start.is_floating_point() else start.double()
        flat = as_penalty(penalty, start)
        pacing = Pacing(forcing=as_forcing(forcing), participation=participation, deadline=deadline)
        tuning = Tuning(rho=rho, relaxation=relaxation, accelerate=accelerate)
        chosen = _checked_metric(metric, x_solver, pacing, tuning, flat, start.numel())
        local = "lbfgs" if x_solver == "auto" else x_solver  # a Hessian product by autograd costs two gradients
        accuracy = checked_tol(tol, start.dtype, RESIDUAL_TOLS)
        settings = Settings(max_iter, time_limit, checkpoint, checkpoint_every, callback)
        functions, solver = _checked_losses(loss, start), SOLVERS[local]()
        problem = UserConsensus(functions, flat, solver, chosen, accuracy, tuning, pacing, comm, start, local)
        options = {
            "the shape of x0": list(start.shape),
            "the dtype of x0": str(start.dtype),
            "the penalty": describe(Zero() if penalty is None else penalty),
            "forcing": describe(pacing.forcing),
            "metric": "diagonal" if chosen == "auto" else chosen,  # as checkpoints of format 1 spell the default
            "participation": float(participation),
            "rho, relaxation or accelerate": describe(tuning),
        }
        adjustable = {"the number of losses": len(functions), "tol": accuracy, "the choice of metric": chosen}
        return Call((problem, start.shape), settings, options, adjustable)

    call, _ = agree(comm, check)
    problem, shape = call.checked
    problem.x0 = comm.first(problem.x0.reshape(-1))
    run = run_resumably(problem, call, comm)
    x = comm.first(run.state.z)
    (value,) = comm.sum(x.new_tensor(sum(f.value_and_gradient(x)[0] for f in problem.functions), dtype=torch.float64))
    objective, used = float(value + problem.penalty.value(x)), run.state.curvature.metric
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


def _checked_losses(loss: Function | Sequence[Function], x0: Tensor) -> list[Smooth]:
    losses = loss if isinstance(loss, Sequence) else [loss]
    if not losses or x0.numel() == 0 or not x0.isfinite().all():
        raise InputError("solve_consensus needs at least one loss, and an x0 of one or more finite numbers.")
    return [as_smooth("the loss", each, x0) for each in losses]
