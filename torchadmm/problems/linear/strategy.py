"""What differs between the metrics, once a working set is chosen."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from torchadmm.admm.parts import Report, Splitting
from torchadmm.admm.state import State
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.linear.working_set import Move


class Forecast(NamedTuple):
    """What the iterations expect of the newest point, on the working set alone."""

    reduction: float  # of the error since the last survey
    gap: float | None = None
    stalled: bool = False


class Strategy(Protocol):
    def splitting(self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser) -> Splitting:
        """The parts of the step, from the state alone."""

    def forecast(self, state: State, report: Report, penalty: Regulariser) -> Forecast: ...

    def anchored(self, state: State) -> Tensor:
        """A mask of the working set's coordinates that must stay in it."""

    def begin_stage(
        self, state: State, losses: Sequence[ShardLoss], penalty: Regulariser, gradient: Tensor, move: Move | None
    ) -> None:
        """Adapt the state after a survey. `move` is None if the working set is the same. Collective."""
