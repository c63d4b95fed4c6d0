"""One iteration of ADMM, for every variant."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.driver import replica
from torchadmm.driver.loop import Turn
from torchadmm.linalg.kernels import total
from torchadmm.metrics.measurement import Measurement
from torchadmm.result import Iteration
from torchadmm.solvers.admm import anderson, coordinator
from torchadmm.solvers.admm.parts import Instruction, Proposal, Splitting, Stepped
from torchadmm.solvers.admm.state import Message, Report, State
from torchadmm.solvers.admm.tuning import Variant


def step(
    splitting: Splitting[Stepped],
    variant: Variant,
    state: Stepped,
    turn: Turn,
    measure: Callable[[], Measurement] | None = None,
) -> Iteration:
    """Minimise Σfᵢ(xᵢ) + g(z) subject to xᵢ = z, with relaxation a and a metric Pᵢ for each worker.

        xᵢ ≈ argmin fᵢ(x) + yᵢᵀx + ½‖x − z‖²_Pᵢ
        tᵢ = yᵢ + a·Pᵢ(xᵢ − z)
        z⁺ ≈ argmin g(u) + ½‖u − z‖²_ΣPᵢ − uᵀΣtᵢ
        yᵢ = tᵢ − Pᵢ(z⁺ − z)

    The curvature that `measure` takes after the x-steps rides in the all-reduce, and is the metric from then on.
    Ranks may round z⁺ differently, so rank 0's z, or a digest, rides there too and all adopt it. The report, with
    its message's anchor and total, then has the same bits on every rank. The new `state.z` need not.
    """
    instruction = coordinator.instruct(variant.pacing, state, turn)
    proposals, failure = _x_steps(splitting, state, instruction)
    weighted = [state.rho * P.apply(x.residual) for P, x in zip(state.metric.local, proposals, strict=True)]
    parts = [worker.y.add(r, alpha=variant.relaxation) for worker, r in zip(state.workers, weighted, strict=True)]
    products = _all_reduce(state, variant, instruction, proposals, weighted, parts, measure, failure, turn)
    message = state.report.message
    if variant.accelerated and measure is None:
        message = anderson.accelerate(state, weighted, products)
    update(state, message, splitting.z_step(state, message, turn.iteration), variant.dual_step)
    return coordinator.observe(variant, state, turn)


def update(state: State, message: Message, z: Tensor, dual_step: float = 1.0) -> None:
    """yᵢ = tᵢ − Pᵢ(z⁺ − anchor), or a multiple of that move."""
    z_move, squares = z - state.z, []
    for worker, metric, part in zip(state.workers, state.metric.local, message.parts, strict=True):
        image = metric.apply(z_move)
        y = part.sub(image if message.anchor is state.z else metric.apply(z - message.anchor), alpha=state.rho)
        y_move = y - worker.y
        squares += [y_move.dot(metric.solve(y_move)), z_move.dot(image)]
        worker.y = y if dual_step == 1 else worker.y.add(y_move, alpha=dual_step)
    state.z, moves = z, iter(floats(*squares))
    for worker in state.workers:
        worker.y_move, worker.z_move = next(moves) / state.rho, next(moves) * state.rho


def _x_steps(
    splitting: Splitting[Stepped], state: Stepped, instruction: Instruction
) -> tuple[list[Proposal], Exception | None]:
    """An exception from the user's code waits until the all-reduce has told every rank."""
    proposals, failure = [], None
    for worker, solving in enumerate(instruction.solving):
        proposal = None
        try:
            proposal = splitting.x_step(state, worker, instruction) if solving and failure is None else None
        except Exception as error:
            failure = error
        proposals.append(proposal or Proposal(torch.zeros_like(state.z), extras=[0.0] * splitting.extras))
    return proposals, failure


class _Tally(NamedTuple):
    """A share of the report: squared norms, then counts."""

    residual: float
    y_move: float
    z_move: float
    z_error: float
    z: float
    y: float
    tolerance: float
    accuracy: float
    misses: float
    starved: float
    steps: float
    solvers: float


def _tallies(
    state: State, proposals: list[Proposal], weighted: list[Tensor], instruction: Instruction
) -> Iterator[list[float]]:
    """Each worker's tally and extras, from one read."""
    terms: list[Tensor | float] = []
    for worker, metric, proposal, image in zip(state.workers, state.metric.local, proposals, weighted, strict=True):
        z, y, error = state.z, worker.y, state.z_error
        terms += [proposal.residual.dot(image), z.dot(metric.apply(z)), y.dot(metric.solve(y))]
        terms += [0.0 if error is None else error.dot(metric.solve(error)), *proposal.extras]
    numbers = iter(floats(*terms))
    for worker, proposal, solving in zip(state.workers, proposals, instruction.solving, strict=True):
        residual, z_square, y_square, z_error, *extras = islice(numbers, 4 + len(proposal.extras))
        tolerance, accuracy, steps, _ = proposal.effort
        missed = accuracy > tolerance > 0
        tally = _Tally(
            residual=residual,
            y_move=worker.y_move,
            z_move=worker.z_move,
            z_error=z_error / state.rho,
            z=z_square * state.rho,
            y=y_square / state.rho,
            tolerance=tolerance * tolerance,
            accuracy=accuracy * accuracy,
            misses=missed,
            starved=missed and steps >= instruction.limits.budget,
            steps=steps,
            solvers=solving,
        )
        yield [*tally, *extras]


def _all_reduce(
    state: State,
    variant: Variant,
    instruction: Instruction,
    proposals: list[Proposal],
    weighted: list[Tensor],
    parts: list[Tensor],
    measure: Callable[[], Measurement] | None,
    failure: Exception | None,
    turn: Turn,
) -> Tensor:
    """Sum the messages, and with them all that the coordinator needs. Returns the accelerator's inner products."""
    comm, measurement = turn.comm, None if measure is None else measure()
    numbers = [sum(column) for column in zip(*_tallies(state, proposals, weighted, instruction), strict=True)]
    numbers, (summed, rider, products, *curvature) = turn.all_reduce(
        numbers,
        total(parts),
        replica.rider(state.z, comm),
        anderson.products(state, [proposal.residual for proposal in proposals]),
        *(() if measurement is None else measurement.parts),
        failure=failure,
    )
    sums = _Tally(*numbers[: len(_Tally._fields)])
    state.z = replica.adopted(state.z, rider, comm)
    if measurement is not None:
        state.metric, state.acceleration = measurement.shares(curvature, len(state.workers) * comm.size), None
    state.report = Report(
        residual=math.sqrt(abs(sums.residual)),
        primal_residual=math.sqrt(abs(sums.y_move)) / variant.relaxation,
        dual_residual=math.sqrt(abs(sums.z_move)),
        z_error=math.sqrt(abs(sums.z_error)) / (len(state.workers) * comm.size),  # as (ΣPᵢ)⁻¹ ⪯ ΣPᵢ⁻¹/N²
        z_norm=math.sqrt(abs(sums.z)),
        y_norm=math.sqrt(abs(sums.y)),
        tolerance=math.sqrt(sums.tolerance / sums.solvers),
        accuracy=math.sqrt(sums.accuracy / sums.solvers),
        misses=int(sums.misses),
        starved=int(sums.starved),
        steps=int(sums.steps),
        message=Message(state.z, parts, summed),
        extras=numbers[len(sums) :],
    )
    return products
