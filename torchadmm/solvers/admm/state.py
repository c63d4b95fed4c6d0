"""Everything that changes during a run. It is a tree of dataclasses, lists, tensors and plain values."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchadmm.result import Iteration
from torchadmm.solvers.admm.inner.subproblem import LocalState


@dataclass
class Worker:
    y: Tensor
    local: LocalState
    # The last step's ‖Δy‖² in P⁻¹ and ‖Δz‖² in P, which ride in the next all-reduce.
    y_move: float = 0.0
    z_move: float = 0.0


@dataclass
class Control:
    """The coordinator's memory."""

    budget: int = 0
    first_residual: float | None = None
    residual: float | None = None  # None until the present splitting has taken a step
    moves: list[float] = field(default_factory=list)  # log(primal ÷ dual residual) since rho last changed
    rho_changes: int = 0


@dataclass
class State:
    z: Tensor  # the target of the x-steps: the consensus, or c − N·z for a general constraint
    workers: list[Worker]  # this rank's
    rho: float = 1.0
    iteration: int = 0
    control: Control = field(default_factory=Control)
    acceleration: Any = None
    center: Any = None  # the z-step's own
    problem: Any = None  # the problem's own
    history: list[Iteration] = field(default_factory=list)

    def forget(self) -> None:
        """Drop what described the old fixed-point map, after a change of metric or of variables."""
        self.acceleration = None
        self.control.residual = None
        self.control.moves = []
        for worker in self.workers:
            worker.y_move = worker.z_move = 0.0
