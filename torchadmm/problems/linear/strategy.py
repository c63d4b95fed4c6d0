"""What differs between the metrics, once a working set is chosen."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

from torch import Tensor

from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.working_set import Move
from torchadmm.solvers.admm.parts import Report, Splitting
from torchadmm.solvers.admm.state import State


class Forecast(NamedTuple):
    """What the iterations expect of the newest point, on the working set alone."""

    reduction: float  # of the error since the last survey
    stalled: bool
    gap: float = math.inf
    ceiling: float = math.inf  # a point with a higher objective will be rejected, so its survey changes nothing
    finished: bool = True  # False asks to go on even if the gap passes


class Strategy(Protocol):
    estimates_gap: ClassVar[bool]

    @property
    def eagerness(self) -> float:
        """The share of the error that must lie outside the working set before it is chosen anew."""

    @property
    def smallest_set(self) -> int: ...

    def splitting(self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser) -> Splitting:
        """The parts of the step, from the state alone."""

    def forecast(self, state: State, report: Report, penalty: Regulariser) -> Forecast: ...

    def sources(self, state: State) -> list[Tensor]:
        """For each shard, the point whose slopes make the best dual point."""

    def retain(self, old: Tensor, new: Tensor) -> Tensor:
        """The next working set, with whatever should stay of the old one."""

    def begin_stage(
        self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser, gradient: Tensor, move: Move | None
    ) -> None:
        """Adapt the state after a survey. `move` is None if neither working set nor objective changed. Collective."""

    def try_first(self, state: State, guess: Tensor, objective: float, penalty: Regulariser) -> None:
        """Start a stage from `guess`, in place of the surveyed point, whose objective is given."""
