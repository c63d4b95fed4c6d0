"""The loop that drives every solver. It keeps the count, the clock and the history."""

import logging
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypedDict, TypeVar

import torch
from torch import Tensor

from torchadmm.devices import HOST
from torchadmm.driver import interrupts
from torchadmm.driver.settings import Settings
from torchadmm.errors import ConvergenceWarning
from torchadmm.result import Iteration, Result, Status
from torchadmm.transport.communicator import Communicator

State = TypeVar("State")
Stepped = TypeVar("Stepped", contravariant=True)

_log = logging.getLogger("torchadmm")


@dataclass
class Turn:
    """One iteration, as a solver sees it.

    A clock or a signal differs between ranks, so it is only a vote to stop, which counts once `all_reduce` has
    carried it. So is an exception from the user's code.
    """

    comm: Communicator
    iteration: int  # from 1
    deadline: float  # of the whole run, on this rank's time.monotonic()
    stop: Status | None = None  # set it to make this iteration the last
    cargo: Callable[[], Sequence[Tensor]] = tuple  # more for `all_reduce` to sum, which spares a round of its own
    delivered: Sequence[Tensor] = ()  # the sums of the cargo

    def all_reduce(
        self, numbers: Sequence[float], *tensors: Tensor, failure: Exception | None = None
    ) -> tuple[list[float], list[Tensor]]:
        votes = [failure is not None, interrupts.pending(), time.monotonic() >= self.deadline]
        packed = torch.tensor([*votes, *numbers], dtype=torch.float64, device=HOST)
        packed, *sums = self.comm.sum(packed, *tensors, *self.cargo())
        sums, self.delivered = sums[: len(tensors)], sums[len(tensors) :]
        failed, interrupted, late, *totals = packed.tolist()
        if failed:
            self.comm.raise_together(failure)
        if interrupted or late:
            self.stop = Status.INTERRUPTED if interrupted else Status.TIME_LIMIT
        return totals, sums


class Solver(Protocol[Stepped]):
    """A method applied to a problem. All that changes lives in the state, which is also the checkpoint."""

    def step(self, state: Stepped, turn: Turn) -> Iteration:
        """Advance by one iteration, with one `turn.all_reduce`."""

    def terminate(self, state: Stepped, row: Iteration, last: bool) -> Status | None:
        """Complete the step's row, and return a status to end the run. It may communicate, and prepare the next step.

        `last` says that the run ends whatever the answer, so that final measurements can be taken.
        """


class Facts(TypedDict):
    """The fields of a `Result` that the driver knows."""

    status: Status
    method: str
    n_iter: int
    rounds: int
    bytes_sent: int
    resumed_from: int | None
    history: list[Iteration]


@dataclass
class Run(Generic[State]):
    state: State
    comm: Communicator
    history: list[Iteration] = field(default_factory=list)
    resumed_from: int | None = None
    status: Status | None = None

    def iterate(self, solver: Solver[State], settings: Settings) -> "Run[State]":
        comm, clock, waited = self.comm, time.monotonic(), self.comm.seconds
        while self.status is None:
            turn = Turn(comm, len(self.history) + 1, settings.deadline)
            row = solver.step(self.state, turn)
            self.history.append(row)
            limit = turn.stop or (Status.MAX_ITER if turn.iteration >= settings.max_iter else None)
            self.status = solver.terminate(self.state, row, last=limit is not None) or limit
            now = time.monotonic()
            row.communication_seconds = comm.seconds - waited
            row.compute_seconds = now - clock - row.communication_seconds
            clock, waited = now, comm.seconds
            if comm.reports:
                _log.info("%s", row)
            if settings.callback is not None:
                settings.callback(row)
        return self

    def facts(self) -> Facts:
        assert self.status is not None
        return Facts(
            status=self.status,
            method=self.history[-1].method,
            n_iter=len(self.history),
            rounds=self.comm.rounds,
            bytes_sent=self.comm.bytes_sent,
            resumed_from=self.resumed_from,
            history=self.history,
        )


def warn_unless_converged(result: Result, category: type[Warning] = ConvergenceWarning, stacklevel: int = 3) -> None:
    if not result.converged:
        warnings.warn(result.message, category, stacklevel=stacklevel)
