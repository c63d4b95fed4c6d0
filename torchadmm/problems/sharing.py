"""Sharing: minimise Σfᵢ(xᵢ) + g(ΣAᵢxᵢ), as consensus on the dual.

The workers agree on a price w = ∇g. In the common step `state.z` is that price, a worker's `y` is the contribution
Aᵢxᵢ that is expected of it, and the step's rho is the inverse of the problem's. Neither Aᵢ nor xᵢ travels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchadmm.clock import until
from torchadmm.descriptions import documented
from torchadmm.devices import HOST, floats
from torchadmm.driver.agreement import Call, agree
from torchadmm.driver.loop import Run, Turn, warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_number, told_as
from torchadmm.linalg.iterative import gaussian
from torchadmm.linalg.kernels import dot, total
from torchadmm.linalg.precision import full_precision
from torchadmm.metrics.measurement import Shares
from torchadmm.penalties.base import Zero
from torchadmm.problems.two_block.block import SideState, Weights
from torchadmm.problems.two_block.gap import estimated_gain, has_false_gradient, prox_error, prox_gain, repair_cost
from torchadmm.problems.two_block.optimality import Gap, Optimality, Residuals
from torchadmm.problems.two_block.side import Side
from torchadmm.problems.two_block.solve import DEFAULT, as_side, as_start, first_penalty
from torchadmm.problems.two_block.weights import compliances, equilibrate_sum, secant_rho
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.parts import Instruction, Proposal
from torchadmm.solvers.admm.pooled import Pooled
from torchadmm.solvers.admm.state import Message, State, Worker
from torchadmm.solvers.admm.step import step
from torchadmm.solvers.admm.tuning import Variant
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator
from torchadmm.transport.rendezvous import Distributed, connect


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
    judged: SideState  # g's, as the last x-steps were judged against it
    price: Tensor  # the one that they were given
    outcome: Sequence[Tensor] = ()  # the sums of `outcome_terms`, if they are known for this iteration


@dataclass(frozen=True)
class Sharing:
    sides: list[Side]
    shared: Side
    adapt_rho: bool
    comm: Communicator
    deadline: float  # of the z-step
    extras: ClassVar[int] = 5

    def init(self, rho: float | None, tol: float) -> SharingState:
        shared, blocks = self.shared.start(), [side.start() for side in self.sides]
        price = torch.zeros_like(shared.x)
        shares = [*self._curvatures(shared, blocks), secant_rho([*self.sides, self.shared]) / self.comm.size]
        *curvatures, secant = self.comm.sum(price.new_tensor(shares))[0].tolist()
        return SharingState(
            z=price,
            workers=[Worker(block.image) for block in blocks],
            metric=Shares.uniform(1 / self.shared.rows, len(blocks), self._count),
            rho=1 / first_penalty(rho, *curvatures, secant),
            blocks=blocks,
            shared=shared,
            test=Optimality(tol, torch.finfo(price.dtype).eps, max(curvatures), self.adapt_rho),
            judged=shared,
            price=price,
        )

    def step(self, state: SharingState, turn: Turn) -> Iteration:
        variant = Variant(relaxation=DEFAULT.relaxation, accelerated=True, adapt_rho=self.adapt_rho)
        state.outcome = ()
        return step(self, variant, state, turn)

    def x_step(self, state: SharingState, worker: int, instruction: Instruction) -> Proposal:
        """x = argmin f(x) + wᵀAx + ½‖Ax − y‖²_P"""
        side, block, y, price = self.sides[worker], state.blocks[worker], state.workers[worker].y, state.z
        side.solve(block, price, y, Weights(1 / state.rho, side.rows), instruction.iteration, instruction.limits)
        excess = block.image - y
        *squares, magnitude, own, shared = floats(
            *map(side.square, (excess, block.image, price / side.rows)),
            side.terms(block.x).norm(),
            side.stationarity(block, price),
            self.shared.stationarity(state.shared, -price),
        )
        extras = [*squares, magnitude * magnitude, own * own + shared * shared]
        return Proposal(side.rows * excess / state.rho, block.effort, extras)

    def z_step(self, state: SharingState, message: Message, iteration: int) -> Tensor:
        """The prox of g's conjugate, through that of g (Moreau's identity)."""
        weights = Weights(1 / (self._count * state.rho), self.shared.rows)
        limits = self.shared.step.limits(iteration, state.report.residual, state.control.first_residual, self.deadline)
        state.judged, state.price = replace(state.shared), state.z
        self.shared.solve(state.shared, -message.anchor, message.total, weights, iteration, limits)
        return torch.addcmul(message.anchor, weights.rows, message.total - state.shared.x, value=weights.rho)

    def terminate(self, state: SharingState, row: Iteration, last: bool) -> Status | None:
        violation, size, price, magnitude, stationarity = map(math.sqrt, state.report.extras)
        row.rho = 1 / row.rho
        residuals = Residuals(violation, size, magnitude, stationarity, price, row.rho)
        status = state.test.verdict(residuals, row.iteration, lambda: self._gap(state))
        state.test.record(row, state.shared.effort)
        # In the first iteration no z-step had yet put g's point in its domain.
        return None if row.iteration == 1 and status == Status.CONVERGED else status

    def _gap(self, state: SharingState) -> Gap:
        """It takes two rounds of its own. The second brings rank 0's estimate, as each rank has its own z."""
        price, z, weights = state.price, state.judged.x, Weights(1 / state.rho, self.shared.rows)
        blocks = list(zip(self.sides, state.blocks, strict=True))
        noise = self.shared.scatter(state.test.noise)
        pooled = Pooled([], Zero(), self.comm)  # an exception on one rank reaches all

        def of_blocks() -> list[Tensor | float]:
            own = sum(abs(side.term.value(block.x)) for side, block in blocks)
            amounts, shares = zip(*(estimated_gain(side, block, price, weights) for side, block in blocks), strict=True)
            of_g, probed = abs(self.shared.term.value(z)), [(*pair, price) for pair in blocks]
            probed += [(self.shared, state.judged, -price)] * (self.comm.rank == 0)
            audible = state.test.audible_rho(own + of_g)
            return [
                own,
                sum(amounts) + sum(prox_gain(*each, audible) for each in probed),
                sum(prox_error(*each, weights) for each in probed),
                sum(shares),
                sum(repair_cost(side, block.x, noise, beyond=0.0) for side, block in blocks),
                any(has_false_gradient(side, block.x, own) for side, block in blocks),
                *self._curvatures(state.judged, state.blocks),
                total(block.image for block in state.blocks),
            ]

        (value, gains, inexact, shares, roundings, refuted, *curvatures), (image,) = pooled.sum(of_blocks, 8, z)

        def estimate() -> list[Tensor]:
            objective, violation = value + abs(self.shared.term.value(z)), z - image
            shared_gain, shared_share = estimated_gain(self.shared, state.judged, -price, weights)
            gain, share = gains + shared_gain, shares + shared_share
            repair = repair_cost(self.shared, z, violation)
            rounding = roundings + repair_cost(self.shared, z, noise, beyond=0.0)
            priced = dot(price.abs(), violation.abs()) + max(curvatures) * self.shared.norm(violation) ** 2 / 2
            gap = Gap.of(priced + inexact, repair, gain + share * objective, objective, rounding, max(curvatures))
            gap = gap._replace(refuted=refuted > 0 or has_false_gradient(self.shared, z, objective))
            return [self.comm.from_first(_on_host(gap)), *self.outcome_terms(state)]

        like = _on_host([0.0] * len(Gap._fields)), _on_host([0.0]), z
        _, (first, *state.outcome) = pooled.sum(estimate, 0, *like)
        return Gap(*first.tolist())

    def outcome_terms(self, state: SharingState) -> list[Tensor]:
        """This rank's terms of the objective and of z, which is rank 0's."""
        z, own = (
            state.judged.x,
            [side.term.value(block.x) for side, block in zip(self.sides, state.blocks, strict=True)],
        )
        own.append(self.shared.term.value(z) if self.comm.rank == 0 else 0.0)
        return [_on_host([sum(own)]), self.comm.from_first(z)]

    def _curvatures(self, center: LocalState, locals_: Sequence[LocalState]) -> list[float]:
        """This rank's shares of g's natural rho and of the blocks' mean one."""
        own = fmean(side.natural_rho(local.x) for side, local in zip(self.sides, locals_, strict=True))
        return [self.shared.natural_rho(center.x) / self.comm.size, own / self.comm.size]

    @property
    def _count(self) -> int:
        return len(self.sides) * self.comm.size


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
    distributed: Distributed = False,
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
        settings, count = Settings(max_iter=max_iter, time_limit=time_limit, callback=callback), len(starts)
        blocks = zip(_each("f", f, count, several), _each("A", A, count, several), starts, strict=True)
        with until(settings.deadline), told_as("f, A or x0 cannot be used"):
            sides = [as_side("f", own, "A", a, as_start("x0", x, comm.device), DEFAULT.x) for own, a, x in blocks]
        if len({(side.linear.shape, side.origin.dtype) for side in sides}) != 1:
            raise InputError("there must be at least one block, and every block's A·x must have one shape and dtype.")
        require_number("rho", rho, above=0, optional=True)
        options = {
            "the shape of A·x": list(sides[0].linear.shape),
            "the dtype of x0": str(sides[0].origin.dtype),
            "the number of blocks": count,
            "rho": rho and float(rho),
            "tol": checked_tol(tol, sides[0].origin.dtype),
        }
        return Call(sides, settings, options)

    with comm.held(), full_precision(comm.device):
        result = _solve(agree(comm, check)[0], g, comm, several)
    warn_unless_converged(result)
    return result


def _solve(call: Call[list[Side]], g: Any, comm: Communicator, several: bool) -> SharingResult:
    rho = call.options["rho"]
    sides, deadline = call.checked, call.settings.deadline
    with until(deadline):
        images = [side.linear.apply(side.origin.reshape(-1)) for side in sides]
        image, compliance = comm.sum(total(images), total(map(compliances, sides)))
    shared, rows = _shared_side(g, image.reshape(sides[0].linear.shape), compliance, comm)
    if rows.ndim:
        *sides, shared = (replace(side, rows=rows) for side in (*sides, shared))
    # Every rank takes the z-step for itself, and their clocks would end it at different points.
    sharing = Sharing(sides, shared, rho is None, comm, deadline if comm.size == 1 else math.inf)
    with until(deadline):
        state = sharing.init(rho, call.options["tol"])
    run = Run(state, comm).iterate(sharing, call.settings)

    blocks, price = [block.x for block in state.blocks], state.price
    value, z = state.outcome or comm.sum(*sharing.outcome_terms(state))
    return SharingResult(
        x=torch.cat(blocks) if several else blocks[0].reshape(sides[0].origin.shape).clone(),
        z=z.reshape(shared.origin.shape),
        y=price.reshape(shared.origin.shape),
        objective=float(value),
        x_solver=state.blocks[0].solver,
        **run.facts(),
    )


def _on_host(numbers: Sequence[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device=HOST)


def _each(name: str, given: Any, count: int, several: bool) -> list[Any]:
    if not (several and isinstance(given, list)):
        return [given] * count
    if len(given) != count:
        raise InputError(f"x0 lists {count} blocks, and {name} lists {len(given)}.")
    return given


def _shared_side(g: Any, start: Tensor, compliance: Tensor, comm: Communicator) -> tuple[Side, Tensor]:
    """g, once the ranks have shown that theirs agree at a random point, and rank 0's weights for its entries."""

    @told_as("g is not valid")
    def probe() -> tuple[tuple[Side, Tensor], tuple[int, list[float]]]:
        side = as_side("g", g, "the identity", 1.0, start, DEFAULT.z)
        point = gaussian((start.numel(),), start, seed=0)
        smooth, penalty = side.term
        gradient = 0 * point if smooth is None else smooth.value_and_gradient(start.reshape(-1))[1]
        moved = point if penalty is None else penalty.prox(point, 0.1)
        measures = floats(*(measure for v in (gradient, moved) for measure in (v.norm(), v @ point / point.norm())))
        rows = equilibrate_sum(side, compliance)
        return (side, rows), (rows.ndim, measures)

    (shared, rows), ((uneven, first), *others) = comm.together(probe)
    for rank, (_, other) in enumerate(others, 1):
        slack = torch.finfo(start.dtype).eps ** 0.5 * max(map(abs, first))
        if any(abs(ours - theirs) > slack for ours, theirs in zip(first, other, strict=True)):
            differing = f"{comm.names[rank]}'s differs from {comm.names[0]}'s"
            raise InputError(f"g must be the same function on every {comm.member}, and {differing}.")
    return shared, comm.first(rows.expand(len(compliance)).contiguous()) if uneven else shared.rows
