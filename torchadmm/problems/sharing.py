"""Sharing: minimise Σfᵢ(xᵢ) + g(ΣAᵢxᵢ), as consensus on the dual.

The workers agree on a price w = ∇g. In the common step `state.z` is that price, a worker's `y` is the contribution
Aᵢxᵢ that is expected of it, and the step's rho is the inverse of the problem's. Neither Aᵢ nor xᵢ travels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.agreement import require_same, warn_unless_converged
from torchadmm.driver.loop import run
from torchadmm.driver.settings import Settings
from torchadmm.errors import InputError, require_number
from torchadmm.linalg.kernels import total
from torchadmm.linalg.randomized import gaussian
from torchadmm.problems.two_block.inputs import as_side, as_start, checked_tol, first_penalty
from torchadmm.problems.two_block.optimality import Optimality, steer_rho
from torchadmm.problems.two_block.side import Side, SideState
from torchadmm.problems.two_block.solve import ANDERSON_MEMORY, DEFAULT
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.diagonal import DiagonalMetric
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.parts import Message, Order, Proposal, Report, Splitting
from torchadmm.solvers.admm.state import State, Worker
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator, connect


@documented
@dataclass(frozen=True, kw_only=True)
class SharingResult(Result):
    """The outcome of `solve_sharing`."""

    z: Tensor = field(repr=False)
    y: Tensor = field(repr=False)


@dataclass(frozen=True)
class Contributor:
    side: Side
    shared: Side
    center: SideState
    metric: DiagonalMetric

    def x_step(self, worker: Worker, z: Tensor, order: Order) -> Proposal:
        """x = argmin f(x) + wᵀAx + (ρ/2)‖Ax − y‖²"""
        local = worker.local
        assert isinstance(local, SideState)
        try:
            self.side.solve(local, z, worker.y, 1 / order.rho, order.iteration, order.limits)
            defects = self.side.defect(local, z), self.shared.defect(self.center, -z)
        except Exception as error:
            return Proposal(torch.zeros_like(z), extras=[z.new_zeros(4, dtype=torch.float64)], failure=error)
        pull = local.image - worker.y
        norms = [float(pull.norm()), float(local.image.norm()), math.hypot(*defects), float(z.norm())]
        return Proposal(pull, local.effort, [z.new_tensor(norms, dtype=torch.float64).square()])


@dataclass(frozen=True)
class Price:
    side: Side
    blocks: int  # over all ranks

    def z_step(self, state: State, message: Message, report: Report, order: Order) -> Tensor:
        """The prox of g's conjugate, through that of g (Moreau's identity)."""
        weight = 1 / (self.blocks * order.rho)
        limits = self.side.step.limits(order.iteration, report.residual, state.control.first_residual)
        # The x-steps have just been judged against this point, so it is the answer if the run ends now.
        state.problem = state.center.x, state.z
        self.side.solve(state.center, -message.anchor, message.total, weight, order.iteration, limits)
        return torch.add(message.anchor, message.total - state.center.x, alpha=weight)


@dataclass
class Sharing:
    sides: list[Side]
    shared: Side
    tol: float
    adapt_rho: bool
    comm: Communicator

    def start(self, rho: float | None) -> State:
        center, locals_ = self.shared.start(), [side.start() for side in self.sides]
        price, blocks = torch.zeros_like(center.x), len(self.sides) * self.comm.size
        curvatures = self._curvatures(center, locals_)
        metric = DiagonalMetric(price.new_ones(()))
        contributors = [Contributor(side, self.shared, center, metric) for side in self.sides]
        self.splitting = Splitting(contributors, Price(self.shared, blocks), DEFAULT.relaxation, memory=ANDERSON_MEMORY)
        self.test = Optimality(self.tol, torch.finfo(price.dtype).eps, max(curvatures))
        workers = [Worker(local.image, local) for local in locals_]
        return State(price, workers, 1 / first_penalty(rho, *curvatures), center=center)

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        violation, size, defect, price = report.extras[0].sqrt().tolist()
        status = self.test.verdict(violation, size, defect, price, 1 / state.rho, state.iteration)
        if status == Status.CONVERGED:
            curvatures = self._curvatures(state.center, [worker.local for worker in state.workers])
            # In the first iteration no z-step had yet put g's point in its domain.
            status = self.test.confirm(max(curvatures)) if state.iteration > 1 else None
        self.test.record(state)
        state.history[-1].rho = 1 / state.rho
        if self.adapt_rho:
            steer_rho(state, report)
        return status

    def _curvatures(self, center: LocalState, locals_: Sequence[LocalState]) -> list[float]:
        """The natural rho of g, which every block's move reaches, and the mean of the blocks' own."""
        own = fmean(side.natural_rho(local.x) for side, local in zip(self.sides, locals_, strict=True))
        shares = [len(self.sides) * self.shared.natural_rho(center.x), own / self.comm.size]
        return self.comm.sum(center.x.new_tensor(shares))[0].tolist()


@documented
def solve_sharing(
    f: Any,
    g: Any,
    x0: Tensor | list[Tensor],
    *,
    A: Any = 1.0,
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callable[[Iteration], None] | None = None,
    distributed: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
) -> SharingResult:
    """Minimise the sum over ranks of `f(x)`, plus `g` of the sum over ranks of `A·x`.

    `f`, `x0` and `A` are this rank's own, and `g` is the same on all. For several blocks on one rank, pass a list
    as `x0`, and as each of `f` and `A` that differs between them.
    """
    several = isinstance(x0, list)
    starts = x0 if isinstance(x0, list) else [x0]
    device = next((start.device for start in starts if isinstance(start, Tensor)), None)
    comm = connect(distributed=distributed, device=device, timeout=timeout)
    sides: list[Side] = []
    settings = Settings()

    def prepare() -> dict[str, Any]:
        nonlocal sides, settings
        count = len(starts)
        blocks = zip(_each("f", f, count, several), _each("A", A, count, several), starts, strict=True)
        sides = [as_side("f", own, "A", a, as_start("x0", x, comm.device), DEFAULT.x) for own, a, x in blocks]
        if len({(side.linear.shape, side.origin.dtype) for side in sides}) != 1:
            raise InputError("there must be at least one block, and every block's A·x must have one shape and dtype.")
        if rho is not None:
            require_number("rho", rho, above=0)
        settings = Settings(max_iter=max_iter, time_limit=time_limit, callback=callback)
        return {
            "the shape of A·x": list(sides[0].linear.shape),
            "the dtype of x0": str(sides[0].origin.dtype),
            "the number of blocks": count,
            "rho": rho and float(rho),
            "tol": checked_tol(tol, sides[0].origin),
            "max_iter": int(max_iter),
        }

    require_same(comm.agree(prepare))
    (image,) = comm.sum(total(side.linear.apply(side.origin.reshape(-1)) for side in sides))
    shared = _shared_side(g, image.reshape(sides[0].linear.shape), comm)
    sharing = Sharing(sides, shared, checked_tol(tol, image), rho is None, comm)
    state = sharing.start(rho)
    status = run(sharing, state, settings, comm)

    blocks, (z, price) = [worker.local.x for worker in state.workers], state.problem
    own = sum(side.term.value(x) for side, x in zip(sides, blocks, strict=True))
    (value,) = comm.sum(z.new_tensor(own, dtype=torch.float64))
    result = SharingResult(
        x=torch.cat(blocks) if several else blocks[0].reshape(sides[0].origin.shape).clone(),
        z=z.reshape(shared.origin.shape),
        y=price.reshape(shared.origin.shape),
        status=status,
        objective=float(value) + shared.term.value(z),
        n_iter=state.iteration,
        rounds=comm.rounds,
        bytes_sent=comm.bytes_sent,
        x_solver="closed_form" if state.workers[0].local.memory is None else sides[0].solver_name,
        history=state.history,
    )
    warn_unless_converged(result)
    return result


def _each(name: str, given: Any, count: int, several: bool) -> list[Any]:
    if not (several and isinstance(given, list)):
        return [given] * count
    if len(given) != count:
        raise InputError(f"x0 lists {count} blocks, and {name} lists {len(given)}.")
    return given


def _shared_side(g: Any, start: Tensor, comm: Communicator) -> Side:
    """g, once the ranks have shown that theirs agree at a random point."""
    sides = []

    def probe() -> list[float]:
        side = as_side("g", g, "the identity", 1.0, start, DEFAULT.z)
        sides.append(side)
        point = gaussian((start.numel(),), start, seed=0)
        smooth, penalty = side.term
        gradient = 0 * point if smooth is None else smooth.value_and_gradient(start.reshape(-1))[1]
        moved = point if penalty is None else penalty.prox(point, 0.1)
        return [float(measure) for v in (gradient, moved) for measure in (v.norm(), v @ point / point.norm())]

    first, *others = comm.agree(probe)
    for rank, other in enumerate(others, 1):
        slack = torch.finfo(start.dtype).eps ** 0.5 * max(map(abs, first))
        if any(abs(ours - theirs) > slack for ours, theirs in zip(first, other, strict=True)):
            raise InputError(f"g must be the same function on every rank, and rank {rank}'s differs from rank 0's.")
    return sides[0]
