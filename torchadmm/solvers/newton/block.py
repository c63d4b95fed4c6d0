"""A worker under the Hessian metric."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchadmm.linalg.kernels import fold
from torchadmm.solvers.admm.parts import Order, Proposal
from torchadmm.solvers.admm.state import Worker
from torchadmm.solvers.newton.memory import LARGEST_MATRIX, NewtonState, Request

RELAXATION = 2.0


class Curved(Protocol):
    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]: ...

    def curvature(self, x: Tensor, request: Request, seed: int) -> list[Tensor]:
        """The Hessian's diagonal, then an estimate of the whole matrix, each if it is requested."""


class _Unused:
    """The dual cancels from the next message, so no product with Hᵢ is spent on updating or measuring it."""

    def apply(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)

    solve = apply


@dataclass(frozen=True)
class NewtonBlock:
    function: Curved
    memory: NewtonState
    leads: bool  # whether this is the first worker of rank 0
    linked: bool  # whether there are other ranks
    metric: _Unused = _Unused()  # noqa: RUF009

    def x_step(self, worker: Worker, z: Tensor, order: Order) -> Proposal:
        value, gradient = self.function.value_and_gradient(z)
        # Another kind of CPU rounds a float32 factor differently, so the leader's z rides along and replaces the rest.
        shared = z if self.linked and len(z) <= LARGEST_MATRIX else z[:0]
        extras = [z.new_tensor(value), shared if self.leads else torch.zeros_like(shared)]
        if (request := self.memory.request) is not None:
            extras += self.function.curvature(z, request, order.iteration)
            if request.rows and self.linked:
                extras[-1] = fold(extras[-1])
        worker.y = torch.zeros_like(z)  # it cancels, and the overflow of a rejected trial must not linger in it
        return Proposal(gradient / -2, extras=extras)
