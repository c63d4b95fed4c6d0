"""One iteration of ADMM, for every variant."""

import math

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot, total
from torchadmm.solvers.admm import anderson
from torchadmm.solvers.admm.parts import Block, Message, Order, Proposal, Report, Splitting
from torchadmm.solvers.admm.state import State, Worker
from torchadmm.transport.communicator import Communicator


def step(splitting: Splitting, state: State, order: Order, comm: Communicator) -> Report:
    """Minimise Σfᵢ(xᵢ) + g(z) subject to xᵢ = z, with relaxation a and a metric Pᵢ for each worker.

    xᵢ ≈ argmin fᵢ(x) + yᵢᵀx + ½‖x − z‖²_Pᵢ
    tᵢ = yᵢ + a·Pᵢ(xᵢ − z)
    z⁺ ≈ argmin g(u) + ½‖u − z‖²_ΣPᵢ − uᵀΣtᵢ
    yᵢ = tᵢ − Pᵢ(z⁺ − z)
    """
    team = list(zip(splitting.blocks, state.workers, strict=True))
    proposals = [
        block.x_step(worker, state.z, order) if solving else Proposal(torch.zeros_like(worker.y))
        for (block, worker), solving in zip(team, order.solving, strict=True)
    ]
    parts = [w.y.add(p.pull, alpha=splitting.relaxation) for w, p in zip(state.workers, proposals, strict=True)]
    message, report = _all_reduce(splitting, state, order, proposals, parts, comm)
    if splitting.memory:
        message = anderson.accelerate(state, message, [p.pull for p in proposals], report, splitting.memory)
    z = splitting.center.z_step(state, message, report, order)
    for (block, worker), part in zip(team, message.parts, strict=True):
        y = part.sub(block.metric.apply(z - message.anchor), alpha=order.rho)
        _move_dual(block, worker, y, z - state.z, splitting.dual_step, order.rho)
    state.z = z
    return report


def _move_dual(block: Block, worker: Worker, y: Tensor, z_move: Tensor, length: float, rho: float) -> None:
    y_move = y - worker.y
    worker.y_move = dot(y_move, block.metric.solve(y_move)) / rho
    worker.z_move = dot(z_move, block.metric.apply(z_move)) * rho
    worker.y = y if length == 1 else worker.y.add(y_move, alpha=length)


def _all_reduce(
    splitting: Splitting, state: State, order: Order, proposals: list[Proposal], parts: list[Tensor], comm: Communicator
) -> tuple[Message, Report]:
    """Sum the messages, and with them every number that the coordinator needs."""
    moves = [block.metric.solve(p.pull) / order.rho for block, p in zip(splitting.blocks, proposals, strict=True)]
    team = zip(splitting.blocks, state.workers, proposals, moves, strict=True)
    tallies = [_tally(*member, state.z, order) for member in team]
    scalars = [*(sum(tally[name] for tally in tallies) for name in tallies[0]), sum(order.solving), *order.requests]
    extras = [total(column) for column in zip(*(p.extras for p in proposals if p.extras), strict=True)]
    summed, reduced, products, *extras = comm.sum(
        total(parts), state.z.new_tensor(scalars, dtype=torch.float64), anderson.products(state, moves), *extras
    )
    values = iter(reduced.tolist())
    sums = {name: next(values) for name in tallies[0]}
    solvers, *requests = values
    if sums["failures"]:
        comm.agree(lambda: _raise_failure(proposals))

    def root(name: str, count: float = 1) -> float:
        return math.sqrt(abs(sums[name]) / count)

    return Message(state.z, parts, summed), Report(
        residual=root("x − z"),
        primal_residual=root("Δy") / splitting.relaxation,
        dual_residual=root("Δz"),
        z_norm=root("z"),
        y_norm=root("y"),
        tolerance=root("tolerance", solvers),
        accuracy=root("accuracy", solvers),
        misses=int(sums["misses"]),
        starved=int(sums["starved"]),
        steps=int(sums["steps"]),
        requests=[count > 0 for count in requests],
        extras=extras,
        products=products,
    )


def _tally(block: Block, worker: Worker, proposal: Proposal, move: Tensor, z: Tensor, order: Order) -> dict[str, float]:
    """One worker's share of the report: squared norms, then counts."""
    tolerance, accuracy, steps = proposal.effort
    missed = accuracy > tolerance > 0
    return {
        "x − z": dot(move, proposal.pull),
        "Δy": worker.y_move,
        "Δz": worker.z_move,
        "z": dot(z, block.metric.apply(z)) * order.rho,
        "y": dot(worker.y, block.metric.solve(worker.y)) / order.rho,
        "tolerance": tolerance * tolerance,
        "accuracy": accuracy * accuracy,
        "misses": missed,
        "starved": missed and steps >= order.limits.budget,
        "steps": steps,
        "failures": proposal.failure is not None,
    }


def _raise_failure(proposals: list[Proposal]) -> None:
    for proposal in proposals:
        if proposal.failure is not None:
            raise proposal.failure
