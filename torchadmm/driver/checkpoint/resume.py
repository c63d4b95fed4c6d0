"""The ranks' agreement on what to resume from, and on when a save is complete.

A save comes between a step and its review. The resumed run begins with that review, under its own `tol` and
`max_iter`, so the final measurements of a run that was cut short leave no trace in it.
"""

import math
import os
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchadmm.driver import interrupts
from torchadmm.driver.checkpoint.folder import Folder, Moment, Saved, history_rows
from torchadmm.driver.checkpoint.identity import Identity
from torchadmm.driver.loop import Problem, run
from torchadmm.driver.settings import Settings
from torchadmm.result import Status
from torchadmm.solvers.admm.parts import Report, Splitting
from torchadmm.solvers.admm.state import State
from torchadmm.transport.communicator import Communicator


class Resumable(Problem, Protocol):
    def assemble(self, state: State) -> None:
        """Rebuild the splitting from a state. All that `review` reads must be in the state or the report."""


class Ending(NamedTuple):
    state: State
    status: Status
    resumed_from: int | None


def run_resumably(
    problem: Resumable,
    settings: Settings,
    comm: Communicator,
    *,
    start: Callable[[Tensor | None], State],
    consensus: Callable[[State], Tensor],
    identity: Callable[[], Identity],
) -> Ending:
    """`run`, with the checkpoints that the settings ask for. `start` and `identity` may be collective.

    `consensus` gives the model in a form that outlasts the release and the number of ranks. `start` makes a state from
    that, in float64, or from the beginning if given None.
    """
    if settings.checkpoint is None:
        state = start(None)
        return Ending(state, run(problem, state, settings, comm), None)
    folder = Folder(os.fspath(settings.checkpoint), identity(), comm.rank, comm.size, comm.device)
    name, saved = _choose(folder, comm)
    comm.agree(folder.prepare)
    moment = None if saved is None else saved.moment
    if moment is not None:
        state = moment.state
        problem.assemble(state)
    else:
        state = start(None if saved is None else torch.from_numpy(saved.consensus).to(comm.device))
    if saved is not None:
        state.iteration, state.history = saved.iteration, history_rows(saved.history)
    resumed_from, status = None if saved is None else saved.iteration, None
    if moment is not None:
        limit = Status.MAX_ITER if state.iteration >= settings.max_iter else None
        status = problem.review(state, moment.report, last=moment.ended or limit is not None) or limit
    if status is None:
        saving = _Saving(problem, consensus, folder, settings.checkpoint_every, comm, name, resumed_from)
        with interrupts.postponed() as must_raise:
            status = run(saving, state, settings, comm)
        if must_raise and status == Status.INTERRUPTED:  # the signal may have reached another rank alone
            raise KeyboardInterrupt(f"stopped after iteration {state.iteration}, which is saved in {folder.path}")
    return Ending(state, status, resumed_from)


@dataclass
class _Saving:
    """A problem that saves its state on the way."""

    problem: Problem
    consensus: Callable[[State], Tensor]
    folder: Folder
    every: int
    comm: Communicator
    name: str
    latest: int | None  # the iteration of the last complete save
    count: int = 0  # of saves in this run

    @property
    def splitting(self) -> Splitting:
        return self.problem.splitting

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        if math.isfinite(report.residual) and (last or state.iteration % self.every == 0):
            self._save(Moment(state, report, ended=False))
        status = self.problem.review(state, report, last)
        if status not in (None, Status.DIVERGED) and self.latest != state.iteration:
            self._save(Moment(state, report, ended=True))
        return status

    def _save(self, moment: Moment) -> None:
        """Nothing is deleted until every rank has its file, and the save before stays in case this one is damaged."""
        self.comm.agree(lambda: self.folder.write(moment, self.consensus(moment.state), self.name))
        # The first two saves displace those of earlier runs, which may have had other ranks.
        self.folder.prune({self.latest, moment.state.iteration}, all_ranks=self.count < 2)
        self.latest, self.count = moment.state.iteration, self.count + 1


def _choose(folder: Folder, comm: Communicator) -> tuple[str, Saved | None]:
    """A name for this run, and the newest save that all ranks can follow exactly, or else the newest consensus."""
    saves: list[Saved] = []

    def look() -> dict[str, Any]:
        saves.extend(folder.open())
        return {
            "name": secrets.token_hex(8),
            "exact": [[saved.iteration, saved.run] for saved in saves if saved.moment is not None],
            "newest": [saves[0].iteration, saves[0].consensus.shape] if saves else [0, []],
        }

    views = comm.agree(look)
    name = views[0]["name"]
    for saved in saves:
        if all([saved.iteration, saved.run] in view["exact"] for view in views):
            return name, saved
    source = max(range(comm.size), key=lambda rank: views[rank]["newest"][0])
    iteration, shape = views[source]["newest"]
    if iteration == 0:
        return name, None
    x, history = torch.zeros(shape, dtype=torch.float64, device=comm.device), None
    if comm.rank == source:
        x, history = torch.from_numpy(saves[0].consensus).to(comm.device), saves[0].history
    return name, Saved(iteration, comm.sum(x)[0].numpy(force=True), comm.gather(history)[source])
