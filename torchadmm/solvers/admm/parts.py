"""The parts that the step is assembled from, and the values that pass between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchadmm.solvers.admm.inner.subproblem import Effort, Limits
from torchadmm.solvers.admm.state import State, Worker

EXACT = Effort(tolerance=0.0, accuracy=0.0, steps=0)


@dataclass(frozen=True)
class Order:
    """The coordinator's instructions for one iteration."""

    iteration: int  # from 1
    rho: float
    limits: Limits
    solving: Sequence[bool]  # for each of this rank's workers; the last message of the others stands
    requests: Sequence[bool]  # this rank's wishes to stop, which count once they have been reduced


class Proposal(NamedTuple):
    pull: Tensor  # P·(x − z), or P·(M·x − z) for a general constraint
    effort: Effort = EXACT
    extras: Sequence[Tensor] = ()  # summed over all workers in the same all-reduce
    failure: Exception | None = None  # from the user's code; every rank raises it once the all-reduce has told them


class Message(NamedTuple):
    """The over-relaxed messages sᵢ, held as tᵢ = sᵢ − Pᵢ·anchor so that nothing large cancels."""

    anchor: Tensor
    parts: list[Tensor]  # tᵢ of this rank's workers
    total: Tensor  # Σtᵢ over all workers


@dataclass(frozen=True)
class Report:
    """What the all-reduce told every rank. Norms are in P or P⁻¹, and over all workers."""

    residual: float  # ‖x − z‖, which is zero exactly at a solution
    primal_residual: float  # ‖Δy‖ of the step before
    dual_residual: float  # ‖Δz‖ of the step before
    z_norm: float
    y_norm: float
    tolerance: float  # this and the next are root mean squares over the workers that solved
    accuracy: float
    misses: int
    starved: int  # workers that missed because their budget ran out
    steps: int
    requests: Sequence[bool]
    extras: Sequence[Tensor]
    products: Tensor  # the inner products that the accelerator asked for

    @property
    def rounding(self) -> float:
        """A residual below this may be nothing but rounding error."""
        return 1e3 * torch.finfo(self.products.dtype).eps * max(self.z_norm, self.y_norm)


class Metric(Protocol):
    """Pᵢ at rho = 1."""

    def apply(self, v: Tensor) -> Tensor: ...

    def solve(self, u: Tensor) -> Tensor: ...


class Block(Protocol):
    """One worker's function, and the way that its x-step is solved."""

    @property
    def metric(self) -> Metric: ...

    def x_step(self, worker: Worker, z: Tensor, order: Order) -> Proposal:
        """x ≈ argmin f(x) + yᵀx + ½‖x − z‖²_P."""


class Center(Protocol):
    """The function g, and the way that the z-step is solved. Every rank runs it on the same sums."""

    def z_step(self, state: State, message: Message, report: Report, order: Order) -> Tensor:
        """z ≈ argmin g(z) + ½‖z − anchor‖²_ΣP − zᵀΣtᵢ."""


@dataclass(frozen=True)
class Splitting:
    """A variant of ADMM: a choice of parts."""

    blocks: Sequence[Block]  # this rank's
    center: Center
    relaxation: float = 1.0
    dual_step: float = 1.0
    memory: int = 0  # of Anderson acceleration, which needs (z, y) to be the whole state of the iteration
    adapt_rho: bool = False
