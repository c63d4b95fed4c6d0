"""The ranks' agreement on what to resume from, and on when a save is complete.

A save comes between a step and the test that may end the run. The resumed run begins with that test, under its own
`tol` and `max_iter`, so the final measurements of a run that was cut short leave no trace in it.
"""

import math
import os
import secrets
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol

import torch
from torch import Tensor

from torchadmm.driver import interrupts
from torchadmm.driver.agreement import Call
from torchadmm.driver.checkpoint.folder import Folder, Saved
from torchadmm.driver.checkpoint.identity import Fingerprint
from torchadmm.driver.loop import Run, Solver, State, Turn
from torchadmm.errors import told_as
from torchadmm.result import Iteration, Status
from torchadmm.transport.communicator import Communicator

_of_the_folder = told_as("its checkpoint folder cannot be used, or belongs to another run")


class Resumable(Solver[State], Protocol[State]):
    def init(self, consensus: Tensor | None) -> State:
        """The first state, or one that goes on from a stored consensus, which is in float64. It may communicate."""

    def consensus(self, state: State) -> Tensor:
        """The model, in a form that outlasts the release and the number of ranks."""

    def fingerprint(self) -> Fingerprint:
        """Collective."""


def run_resumably(
    solver: Resumable[State], call: Call[Any], comm: Communicator, device: torch.device | None = None
) -> Run[State]:
    """Run to the end, with the checkpoints that the call asks for. `device` holds the state, if the data's does not."""
    settings, device = call.settings, device or comm.device
    if settings.checkpoint is None:
        return Run(solver.init(None), comm).iterate(solver, settings)
    identity = solver.fingerprint()
    identity = replace(identity, facts=identity.facts | call.options)
    folder = Folder(os.fspath(settings.checkpoint), identity, comm, device)
    name, saved = _choose(folder, comm)
    comm.agree(_of_the_folder(folder.prepare))
    run: Run[State]
    if saved is None:
        run = Run(solver.init(None), comm)
    elif saved.state is None:
        run = Run(solver.init(torch.from_numpy(saved.consensus).to(device)), comm, saved.history, saved.iteration)
    else:
        run = Run(saved.state, comm, saved.history, saved.iteration)
        limit = Status.MAX_ITER if saved.iteration >= settings.max_iter else None
        run.status = solver.terminate(run.state, run.history[-1], saved.ended or limit is not None) or limit
    with interrupts.postponed() as must_raise:
        run.iterate(_Saving(solver, run, folder, settings.checkpoint_every, name, run.resumed_from), settings)
    if must_raise and run.status == Status.INTERRUPTED:  # the signal may have reached another rank alone
        raise KeyboardInterrupt(f"stopped after iteration {len(run.history)}, which is saved in {folder.path}")
    return run


@dataclass
class _Saving(Generic[State]):
    """A solver that saves its state on the way."""

    solver: Resumable[State]
    run: Run[State]
    folder: Folder
    every: int
    name: str
    latest: int | None  # the iteration of the last complete save
    count: int = 0  # of saves in this run

    def step(self, state: State, turn: Turn) -> Iteration:
        return self.solver.step(state, turn)

    def terminate(self, state: State, row: Iteration, last: bool) -> Status | None:
        if math.isfinite(row.primal_residual + row.dual_residual) and (last or row.iteration % self.every == 0):
            self._save(state, ended=False)
        status = self.solver.terminate(state, row, last)
        if status not in (None, Status.DIVERGED) and self.latest != row.iteration:
            self._save(state, ended=True)
        return status

    def _save(self, state: State, ended: bool) -> None:
        """Nothing is deleted until every rank has its file, and the save before stays in case this one is damaged."""
        history = self.run.history
        write = told_as("it cannot write its checkpoint")(self.folder.write)
        self.run.comm.agree(lambda: write(state, ended, self.solver.consensus(state), history, self.name))
        # The first two saves displace those of earlier runs, which may have had other ranks.
        self.folder.prune({self.latest, len(history)}, all_ranks=self.count < 2)
        self.latest, self.count = len(history), self.count + 1


def _choose(folder: Folder, comm: Communicator) -> tuple[str, Saved | None]:
    """A name for this run, and the newest save that all ranks can follow exactly, or else the newest consensus."""
    saves: list[Saved] = []

    @_of_the_folder
    def look() -> dict[str, Any]:
        saves.extend(folder.open())
        return {
            "name": secrets.token_hex(8),
            "exact": [[saved.iteration, saved.run] for saved in saves if saved.state is not None],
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
        x, history = torch.from_numpy(saves[0].consensus).to(comm.device), list(map(vars, saves[0].history))
    consensus = comm.sum(x)[0].numpy(force=True)
    return name, Saved(iteration, consensus, [Iteration(**row) for row in comm.gather(history)[source]])
