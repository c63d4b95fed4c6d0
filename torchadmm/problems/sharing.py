"""Sharing: minimise Σfᵢ(xᵢ) + g(ΣAᵢxᵢ), as consensus on the dual.

The workers agree on a price w = ∇g. In the common step `state.z` is that price, a worker's `y` is the contribution
Aᵢxᵢ that is expected of it, and the step's rho is the inverse of the problem's. Neither Aᵢ nor xᵢ travels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.agreement import Call, agree
from torchadmm.driver.loop import Run, Turn, warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_number
from torchadmm.linalg.iterative import gaussian
from torchadmm.linalg.kernels import total
from torchadmm.metrics.measurement import Shares
from torchadmm.problems.two_block.optimality import Optimality
from torchadmm.problems.two_block.side import Side, SideState
from torchadmm.problems.two_block.solve import DEFAULT, as_side, as_start, first_penalty
from torchadmm.problems.two_block.weights import steer_rho
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.parts import Instruction, Proposal, Variant
from torchadmm.solvers.admm.state import Message, State, Worker
from torchadmm.solvers.admm.step import step
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator
from torchadmm.transport.rendezvous import connect


@documented
@dataclass(frozen=True, kw_only=True)
class SharingResult(Result):
    """The outcome of `solve_sharing`."""

    z: Tensor = field(repr=False)
    y: Tensor = field(repr=False)


@dataclass(kw_only=True)
class SharingState(State):
    blocks: list[SideState]  # this rank's
    shared: SideState
    test: Optimality
    answer: tuple[Tensor, Tensor]  # g's point and the price, as the last x-steps were judged against them


@dataclass(frozen=True)
class Sharing:
    sides: list[Side]
    shared: Side
    adapt_rho: bool
    comm: Communicator
    extras: ClassVar[int] = 4

    def init(self, rho: float | None, tol: float) -> SharingState:
        shared, blocks = self.shared.start(), [side.start() for side in self.sides]
        price, curvatures = torch.zeros_like(shared.x), self._curvatures(shared, blocks)
        return SharingState(
            z=price,
            workers=[Worker(block.image) for block in blocks],
            metric=Shares.uniform(price.new_ones(()), len(blocks), len(blocks) * self.comm.size),
            rho=1 / first_penalty(rho, *curvatures),
            blocks=blocks,
            shared=shared,
            test=Optimality(tol, torch.finfo(price.dtype).eps, max(curvatures)),
            answer=(shared.x, price),
        )

    def step(self, state: SharingState, turn: Turn) -> Iteration:
        return step(self, Variant(relaxation=DEFAULT.relaxation, accelerated=True), state, turn)

    def x_step(self, state: SharingState, worker: int, instruction: Instruction) -> Proposal:
        """x = argmin f(x) + wᵀAx + (ρ/2)‖Ax − y‖²"""
        side, block, y, price = self.sides[worker], state.blocks[worker], state.workers[worker].y, state.z
        side.solve(block, price, y, 1 / state.rho, instruction.iteration, instruction.limits)
        excess = block.image - y
        stationarity = math.hypot(side.stationarity(block, price), self.shared.stationarity(state.shared, -price))
        norms = float(excess.norm()), float(block.image.norm()), stationarity, float(price.norm())
        return Proposal(excess / state.rho, block.effort, [norm * norm for norm in norms])

    def z_step(self, state: SharingState, message: Message, iteration: int) -> Tensor:
        """The prox of g's conjugate, through that of g (Moreau's identity)."""
        weight = 1 / (len(self.sides) * self.comm.size * state.rho)
        limits = self.shared.step.limits(iteration, state.report.residual, state.control.first_residual)
        state.answer = state.shared.x, state.z
        self.shared.solve(state.shared, -message.anchor, message.total, weight, iteration, limits)
        return torch.add(message.anchor, message.total - state.shared.x, alpha=weight)

    def terminate(self, state: SharingState, row: Iteration, last: bool) -> Status | None:
        violation, size, stationarity, price = map(math.sqrt, state.report.extras)
        row.rho = 1 / state.rho
        status = state.test.verdict(violation, size, stationarity, price, row.rho, row.iteration)
        if status == Status.CONVERGED:
            curvatures = self._curvatures(state.shared, state.blocks)
            # In the first iteration no z-step had yet put g's point in its domain.
            status = state.test.confirm(max(curvatures)) if row.iteration > 1 else None
        state.test.record(row, state.shared.effort)
        if self.adapt_rho:
            steer_rho(state)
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

    def check() -> Call[list[Side]]:
        count = len(starts)
        blocks = zip(_each("f", f, count, several), _each("A", A, count, several), starts, strict=True)
        sides = [as_side("f", own, "A", a, as_start("x0", x, comm.device), DEFAULT.x) for own, a, x in blocks]
        if len({(side.linear.shape, side.origin.dtype) for side in sides}) != 1:
            raise InputError("there must be at least one block, and every block's A·x must have one shape and dtype.")
        require_number("rho", rho, above=0, optional=True)
        settings = Settings(max_iter=max_iter, time_limit=time_limit, callback=callback)
        options = {
            "the shape of A·x": list(sides[0].linear.shape),
            "the dtype of x0": str(sides[0].origin.dtype),
            "the number of blocks": count,
            "rho": rho and float(rho),
            "tol": checked_tol(tol, sides[0].origin.dtype),
        }
        return Call(sides, settings, options)

    call, _ = agree(comm, check)
    sides = call.checked
    (image,) = comm.sum(total(side.linear.apply(side.origin.reshape(-1)) for side in sides))
    shared = _shared_side(g, image.reshape(sides[0].linear.shape), comm)
    sharing = Sharing(sides, shared, rho is None, comm)
    run = Run(sharing.init(rho, call.options["tol"]), comm).iterate(sharing, call.settings)

    blocks, (z, price) = [block.x for block in run.state.blocks], run.state.answer
    own = sum(side.term.value(x) for side, x in zip(sides, blocks, strict=True))
    (value,) = comm.sum(z.new_tensor(own, dtype=torch.float64))
    result = SharingResult(
        x=torch.cat(blocks) if several else blocks[0].reshape(sides[0].origin.shape).clone(),
        z=z.reshape(shared.origin.shape),
        y=price.reshape(shared.origin.shape),
        objective=float(value) + shared.term.value(z),
        x_solver="closed_form" if run.state.blocks[0].memory is None else sides[0].solver_name,
        **run.facts(),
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

    def probe() -> tuple[Side, list[float]]:
        side = as_side("g", g, "the identity", 1.0, start, DEFAULT.z)
        point = gaussian((start.numel(),), start, seed=0)
        smooth, penalty = side.term
        gradient = 0 * point if smooth is None else smooth.value_and_gradient(start.reshape(-1))[1]
        moved = point if penalty is None else penalty.prox(point, 0.1)
        return side, [float(measure) for v in (gradient, moved) for measure in (v.norm(), v @ point / point.norm())]

    shared, (first, *others) = comm.together(probe)
    for rank, other in enumerate(others, 1):
        slack = torch.finfo(start.dtype).eps ** 0.5 * max(map(abs, first))
        if any(abs(ours - theirs) > slack for ours, theirs in zip(first, other, strict=True)):
            raise InputError(f"g must be the same function on every rank, and rank {rank}'s differs from rank 0's.")
    return shared
