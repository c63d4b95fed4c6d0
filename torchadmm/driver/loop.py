"""The loop that drives every convex variant."""

from typing import Protocol

from torchadmm.driver import interrupts
from torchadmm.driver.settings import Settings
from torchadmm.result import Status
from torchadmm.solvers.admm.coordinator import Coordinator
from torchadmm.solvers.admm.parts import Report, Splitting
from torchadmm.solvers.admm.state import State
from torchadmm.solvers.admm.step import step
from torchadmm.transport.communicator import Communicator


class Problem(Protocol):
    """Chooses the parts of the step, and judges its progress. What it changes lives in the state."""

    @property
    def splitting(self) -> Splitting: ...

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        """Return a status to end the run. It may communicate, and replace the splitting.

        `last` says that the run ends whatever the answer, so that the problem can take its final measurements.
        """


def run(problem: Problem, state: State, settings: Settings, comm: Communicator) -> Status:
    coordinator = Coordinator(settings, comm)
    status = None
    while status is None:
        coordinator.interrupted = interrupts.pending()
        report = step(problem.splitting, state, coordinator.order(state), comm)
        limit = coordinator.observe(state, problem.splitting, report)
        status = problem.review(state, report, last=limit is not None) or limit
        coordinator.close(state.history[-1])
    return status
