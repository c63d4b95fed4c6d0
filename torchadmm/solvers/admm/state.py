"""What ADMM keeps between iterations. A problem adds its own fields in a subclass."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.metrics.measurement import Shares

FIRST_BUDGET = 25  # inner steps; warm-started solves need a few, so only a hard subproblem meets it


class Message(NamedTuple):
    """The over-relaxed messages sᵢ, held as tᵢ = sᵢ − Pᵢ·anchor so that nothing large cancels."""

    anchor: Tensor
    parts: list[Tensor]  # tᵢ of this rank's workers
    total: Tensor  # Σtᵢ over all workers


@dataclass(frozen=True, kw_only=True)
class Report:
    """What the all-reduce told every rank. Norms are in P or P⁻¹, and over all workers."""

    residual: float  # ‖x − z‖, which is zero at a solution
    primal_residual: float  # ‖Δy‖ of the step before
    dual_residual: float  # ‖Δz‖ of the step before
    z_error: float  # a bound on that of the z-step before
    z_norm: float
    y_norm: float
    tolerance: float  # this and the next are root mean squares over the workers that solved
    accuracy: float
    misses: int
    starved: int  # workers that missed because their budget ran out
    steps: int
    message: Message
    extras: Sequence[float]

    @property
    def rounding(self) -> float:
        """A residual below this may be nothing but rounding error."""
        return 1e3 * torch.finfo(self.message.total.dtype).eps * max(self.z_norm, self.y_norm)


@dataclass
class Worker:
    y: Tensor
    # The last step's ‖Δy‖² in P⁻¹ and ‖Δz‖² in P, which ride in the next all-reduce.
    y_move: float = 0.0
    z_move: float = 0.0


@dataclass
class Control:
    """The coordinator's memory."""

    budget: int = FIRST_BUDGET
    first_residual: float | None = None
    residual: float | None = None  # for one worker; None until the present fixed-point map has taken a step
    imbalances: list[float] = field(default_factory=list)  # log(primal ÷ dual residual) since rho last changed
    rho_changes: int = 0


@dataclass
class AndersonMemory:
    """The recent iterations, one in each row of a ring."""

    anchors: Tensor
    totals: Tensor
    parts: list[Tensor]
    residuals: list[Tensor]  # Pᵢ(xᵢ − z)
    gram: Tensor  # of the residuals, in P⁻¹ and over all workers
    best: float
    added: int = 0


@dataclass(kw_only=True)
class State:
    z: Tensor  # the target of the x-steps: the consensus, or c − N·z for a general constraint
    workers: list[Worker]  # this rank's
    metric: Shares
    rho: float = 1.0
    z_error: Tensor | None = None  # the gradient that an inexact z-step left
    control: Control = field(default_factory=Control)
    acceleration: AndersonMemory | None = None
    report: Report = field(init=False)  # of the latest step

    def forget(self) -> None:
        """Drop what described the old fixed-point map, after a change of metric or of variables."""
        self.acceleration, self.control.residual, self.control.imbalances = None, None, []
        for worker in self.workers:
            worker.y_move = worker.z_move = 0.0
