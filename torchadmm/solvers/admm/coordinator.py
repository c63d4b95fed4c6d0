"""The coordinator: tolerances, step budgets, participation, rho and the limits of a run.

Every rank runs one on the same sums, so all take each decision alike and no rank is special. A clock or a signal
differs between ranks, so it only files a request, which counts once the all-reduce has carried it.
"""

import math
import time
from statistics import fmean

import numpy as np

from torchadmm.driver.settings import Settings
from torchadmm.forcing import FixedSteps
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.inner.subproblem import Limits
from torchadmm.solvers.admm.parts import Order, Report, Splitting
from torchadmm.solvers.admm.state import State
from torchadmm.transport.communicator import Communicator

_FIRST_BUDGET, _LARGEST_BUDGET = 25, 3200
_RHO_PATIENCE = 8
_RHO_DEAD_ZONE = math.log(4.0)
_RHO_LARGEST_CHANGE = math.log(10.0)


class Coordinator:
    def __init__(self, settings: Settings, comm: Communicator) -> None:
        self.settings = settings
        self.comm = comm
        self.interrupted = False  # a signal handler sets it
        self._clock, self._communication = time.monotonic(), comm.seconds
        self._end = self._clock + (settings.time_limit or math.inf)

    def order(self, state: State) -> Order:
        settings, control, now = self.settings, state.control, time.monotonic()
        iteration = state.iteration + 1
        tolerance = settings.forcing.tolerance(iteration, control.residual, control.first_residual)
        budget = settings.forcing.steps if isinstance(settings.forcing, FixedSteps) else control.budget or _FIRST_BUDGET
        limits = Limits(tolerance, budget, min(now + (settings.deadline or math.inf), self._end))
        requests = (self.interrupted, now >= self._end)
        return Order(iteration, state.rho, limits, self._sample(iteration, len(state.workers)), requests)

    def observe(self, state: State, splitting: Splitting, report: Report) -> Status | None:
        """Record an iteration and adapt to it. Returns a status if the run may not go on."""
        control = state.control
        state.iteration += 1
        state.history.append(
            Iteration(
                iteration=state.iteration,
                primal_residual=report.primal_residual or report.residual,
                dual_residual=report.dual_residual or report.residual,
                tolerance=report.tolerance,
                accuracy=report.accuracy,
                misses=report.misses,
                inner_steps=report.steps,
                rho=state.rho,
                variables=len(state.z),
            )
        )
        control.residual = report.residual / math.sqrt(self._solvers(len(state.workers)))
        control.first_residual = control.first_residual or control.residual
        if report.starved and report.accuracy > report.rounding:
            control.budget = min(2 * (control.budget or _FIRST_BUDGET), _LARGEST_BUDGET)
        if splitting.adapt_rho:
            balance(state, report)
        interrupted, out_of_time = report.requests
        if not math.isfinite(report.residual):
            return Status.DIVERGED
        if interrupted or out_of_time:
            return Status.INTERRUPTED if interrupted else Status.TIME_LIMIT
        return Status.MAX_ITER if state.iteration >= self.settings.max_iter else None

    def close(self, row: Iteration) -> None:
        """Time the iteration that has just ended, and show it to the user."""
        now = time.monotonic()
        row.communication_seconds = self.comm.seconds - self._communication
        row.compute_seconds = now - self._clock - row.communication_seconds
        self._clock, self._communication = now, self.comm.seconds
        if self.settings.callback is not None:
            self.settings.callback(row)

    def _solvers(self, local: int) -> int:
        return max(1, round(self.settings.participation * local * self.comm.size))

    def _sample(self, iteration: int, local: int) -> list[bool]:
        """Which of this rank's workers solve. The iteration is the seed, so ranks agree without a message."""
        everyone = local * self.comm.size
        if self._solvers(local) == everyone:
            return [True] * local
        chosen = np.random.default_rng(iteration).permutation(everyone) < self._solvers(local)
        return chosen[self.comm.rank * local :][:local].tolist()


def balance(state: State, report: Report) -> None:
    """Residual balancing. Both residuals are measured in the metric, so their ratio has no units.

    The wait between changes grows, so rho settles and the theory for a fixed rho applies.
    """
    control = state.control
    if not 0 < report.primal_residual + report.dual_residual < math.inf:
        return
    floor = 1e-3 * (report.primal_residual + report.dual_residual)
    control.moves.append(math.log((report.primal_residual + floor) / (report.dual_residual + floor)))
    patience = _RHO_PATIENCE + 2 * control.rho_changes
    del control.moves[:-patience]
    imbalance = fmean(control.moves)
    if len(control.moves) < patience or abs(imbalance) < _RHO_DEAD_ZONE:
        return
    rho = state.rho * math.exp(min(max(imbalance / 2, -_RHO_LARGEST_CHANGE), _RHO_LARGEST_CHANGE))
    if 1e-12 < rho < 1e12:
        state.rho = rho
        control.rho_changes += 1
        state.forget()
