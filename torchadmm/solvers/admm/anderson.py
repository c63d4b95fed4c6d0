"""Safeguarded Anderson acceleration of the messages.

The step is a fixed-point map on the messages sᵢ, with residual a·Pᵢ(xᵢ − z). The next z-step takes the combination
of recent messages whose residuals nearly cancel. The inner products ride in the step's own all-reduce, so
every branch that changes their number is taken on the report. Nothing is read from the device.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchadmm.linalg.kernels import matmul, total
from torchadmm.solvers.admm.state import AndersonMemory, Message, State

_ROWS = 13  # a longer memory gains little, and holds four vectors for each row
_REGULARISATION = 1e-8  # residuals that are more nearly dependent than this differ by the local solves' noise
_ALLOWED_GROWTH = 1.5  # of the residual over its best value; inexact solves make it ragged


def products(state: State, residuals: list[Tensor]) -> Tensor:
    """This rank's share of the inner products between the new residual and the remembered ones."""
    if (memory := state.acceleration) is None:
        return state.z.new_zeros(0)
    return total(matmul(old[: len(memory.gram)], new) for old, new in zip(memory.residuals, residuals, strict=True))


def accelerate(state: State, weighted: list[Tensor], products: Tensor) -> Message:
    memory, message, residual = state.acceleration, state.report.message, state.report.residual
    if memory is None:
        rows = [message.anchor.new_empty((0, len(message.anchor))) for _ in range(2 + 2 * len(weighted))]
        memory = AndersonMemory(rows[0], rows[1], rows[2::2], rows[3::2], rows[0][:, :0], residual)
    elif memory.added > 1 and not residual <= _ALLOWED_GROWTH * memory.best:
        # The extrapolated point was worse: return to the plain step that it replaced, and start afresh.
        state.acceleration, last = None, (memory.added - 1) % _ROWS
        return Message(memory.anchors[last], [parts[last] for parts in memory.parts], memory.totals[last])
    state.acceleration = memory
    _remember(memory, message, weighted, residual, products)
    if (count := len(memory.gram)) == 1:
        return message
    weights = _weights(memory.gram, (memory.added - 1) % _ROWS)
    anchor, summed, *parts = (matmul(weights, rows[:count]) for rows in (memory.anchors, memory.totals, *memory.parts))
    return Message(anchor, parts, summed)


def _weights(gram: Tensor, newest: int) -> Tensor:
    """argmin γᵀGγ subject to Σγ = 1, or the plain step if that is not finite.

    The system is nearly singular, so it is solved in float64, where ranks that round differently still agree closely.
    """
    scaling = gram.diagonal().double().rsqrt()
    system = gram * scaling * scaling[:, None]
    system.diagonal().add_(max(_REGULARISATION, 10 * torch.finfo(gram.dtype).eps))
    weights = scaling * torch.linalg.solve_ex(system, scaling).result
    weights, plain = (weights / weights.sum()).to(gram.dtype), gram.new_zeros(len(gram))
    plain[newest].fill_(1)
    return weights.where(weights.dot(weights) < math.inf, plain)


def _remember(
    memory: AndersonMemory, message: Message, weighted: list[Tensor], residual: float, products: Tensor
) -> None:
    row = memory.added % _ROWS

    def store(rows: Tensor, vector: Tensor) -> Tensor:
        if row == len(rows):  # doubling the room spares a copy at every step
            rows = pad(rows, (0, 0, 0, min(row + 4, _ROWS - row)))
        rows[row] = vector
        return rows

    memory.anchors, memory.totals = store(memory.anchors, message.anchor), store(memory.totals, message.total)
    memory.parts = list(map(store, memory.parts, message.parts))
    memory.residuals = list(map(store, memory.residuals, weighted))
    if row == len(memory.gram):
        memory.gram = pad(memory.gram, (0, 1, 0, 1))
    memory.gram[row, : len(products)] = memory.gram[: len(products), row] = products
    memory.gram[row, row].fill_(residual * residual)  # an assignment would upload it
    memory.best, memory.added = min(memory.best, residual), memory.added + 1
