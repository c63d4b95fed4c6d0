"""Safeguarded Anderson acceleration of the messages.

The step is a fixed-point map on the messages sᵢ, with residual a·Pᵢ(xᵢ − z). The next z-step takes the combination
of recent messages whose residuals nearly cancel. The inner products ride in the step's own all-reduce.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.kernels import matmul, total
from torchadmm.solvers.admm.parts import Message, Report
from torchadmm.solvers.admm.state import State

_REGULARISATION = 1e-8
_ALLOWED_GROWTH = 1.5  # of the residual over its best value; inexact solves make it ragged


@dataclass
class Trail:
    """The recent iterations, one in each row, oldest first."""

    anchors: Tensor
    totals: Tensor
    parts: list[Tensor]
    pulls: list[Tensor]
    gram: Tensor  # of the residuals, in P⁻¹ and over all workers
    best: float


def products(state: State, moves: list[Tensor]) -> Tensor:
    """This rank's share of the inner products between the new residual and the remembered ones."""
    trail: Trail | None = state.acceleration
    if trail is None:
        return state.z.new_zeros(0)
    return total(matmul(pulls, move) for pulls, move in zip(trail.pulls, moves, strict=True))


def accelerate(state: State, message: Message, pulls: list[Tensor], report: Report, memory: int) -> Message:
    trail: Trail | None = state.acceleration
    if trail is not None and len(trail.gram) > 1 and not report.residual <= _ALLOWED_GROWTH * trail.best:
        # The extrapolated point was worse: return to the plain step that it replaced, and start afresh.
        state.acceleration = None
        return Message(trail.anchors[-1], [parts[-1] for parts in trail.parts], trail.totals[-1])
    trail = state.acceleration = _extend(trail, message, pulls, report, memory)
    if len(trail.gram) == 1:
        return message
    # argmin γᵀGγ subject to Σγ = 1, on a Gram matrix scaled to a unit diagonal
    scaling = trail.gram.diagonal().rsqrt()
    system = trail.gram * scaling * scaling[:, None]
    system.diagonal().add_(max(_REGULARISATION, 10 * torch.finfo(system.dtype).eps))
    weights = scaling * torch.linalg.solve_ex(system, scaling).result
    weights = weights / weights.sum()
    if not weights.isfinite().all():
        return message
    parts = [matmul(weights, parts) for parts in trail.parts]
    return Message(matmul(weights, trail.anchors), parts, matmul(weights, trail.totals))


def _extend(trail: Trail | None, message: Message, pulls: list[Tensor], report: Report, memory: int) -> Trail:
    if trail is None:
        empty = message.anchor.new_zeros((0, len(message.anchor)))
        trail = Trail(empty, empty, [empty] * len(pulls), [empty] * len(pulls), empty[:, :0], report.residual)
    first = max(0, len(trail.gram) - memory)

    def append(rows: Tensor, row: Tensor) -> Tensor:
        return torch.cat([rows[first:], row[None]])

    gram = torch.nn.functional.pad(trail.gram[first:, first:], (0, 1, 0, 1), value=report.residual**2)
    gram[-1, :-1] = gram[:-1, -1] = report.products[first:]
    return Trail(
        append(trail.anchors, message.anchor),
        append(trail.totals, message.total),
        list(map(append, trail.parts, message.parts)),
        list(map(append, trail.pulls, pulls)),
        gram,
        min(trail.best, report.residual),
    )
