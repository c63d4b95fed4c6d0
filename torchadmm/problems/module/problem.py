"""Consensus over a module's clients: with full-batch solves, or with a torch optimiser on minibatches."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime, require_time
from torchadmm.devices import floats
from torchadmm.driver.checkpoint import Fingerprint, sketch
from torchadmm.driver.loop import Turn
from torchadmm.driver.settings import Settings
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import gaussian
from torchadmm.linalg.kernels import total
from torchadmm.metrics.base import Diagonal
from torchadmm.metrics.measurement import Request, Shares, shared_mean
from torchadmm.problems.module.client import Client
from torchadmm.problems.module.network import Buffers, Network, joined, real
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.inner.optimizer import TorchOptimizer
from torchadmm.solvers.admm.inner.subproblem import Effort, InnerSolver, Limits, LocalState, Subproblem
from torchadmm.solvers.admm.smooth_consensus import ResidualConsensus, ResidualState
from torchadmm.solvers.admm.tuning import Variant

_RHO_TAU = 0.2  # well below 1, for the reason that `Minibatch` gives
_NOISY_RELAXATION = 1.4  # more would amplify the minibatches' noise
_LEAK = 0.2  # of the duals, in each iteration; half as much only delays the oscillation
_LANCZOS_STEPS = 10  # enough to show an extreme eigenvalue's sign
_RHO_RISE, _RHO_FALL = 2.0, 0.9  # too low a rho diverges, and too high a one is only slow
_LAG = 3.0  # a primal residual this many times the dual one means that the clients trail the consensus
_LARGEST_BUDGET = 50  # at a kink, such as ReLU's, no number of steps makes the gradient small
_GRACE = 0.5  # seconds past the time limit, for passes over the data that take longer than was kept for them


@dataclass(kw_only=True)
class ModuleState(ResidualState):
    buffers: Buffers
    objective: float = math.inf  # at the last consensus, under full-batch solves
    first_objective: float | None = None
    convex: bool = False  # whether the loss is convex as far as the run has seen


@dataclass
class ClientSolver:
    """Runs a solver on the lent module."""

    inner: InnerSolver
    network: Network
    buffers: Buffers = field(init=False)  # the state's

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        client = cast(Client, problem.function)
        require_time(client.deadline)
        with self.network.lent(dropout=True):
            effort = self.inner.solve(problem, state, limits)
            if isinstance(self.inner, TorchOptimizer):  # its steps train the buffers too
                self.buffers.add(self.network.live_buffers(), client.share)
        return effort


@dataclass
class ModuleProblem(ResidualConsensus[ModuleState]):
    """Consensus that also agrees on the buffers, and keeps the module at the latest finite consensus."""

    functions: Sequence[Client]
    solver: ClientSolver
    settings: Settings = field(init=False)
    cut_short: bool = field(default=False, init=False)  # the latest iteration was, by the time limit

    @property
    def cutoff(self) -> float:
        return self.settings.deadline + _GRACE

    def init(self, consensus: Tensor | None) -> ModuleState:
        network = self.solver.network
        if consensus is not None:
            network.publish_joined(consensus)
        self._keep_time()
        return ModuleState(**vars(self.first_state(network.x, self._row_shares())), buffers=Buffers.of(network))

    def step(self, state: ModuleState, turn: Turn) -> Iteration:
        self.solver.buffers, turn.deadline = state.buffers, self._keep_time()
        row = super().step(state, turn)
        self.cut_short = turn.stop == Status.TIME_LIMIT
        return row

    def terminate(self, state: ModuleState, row: Iteration, last: bool) -> Status | None:
        if not math.isfinite(state.report.residual):
            return Status.DIVERGED
        if self.cut_short and row.iteration > 1:  # it leans towards the clients that had time: keep the one before
            return None
        self.solver.network.publish(state.z, state.buffers.values)
        if self.cut_short and not state.buffers.values:  # spare a pass over the data
            return None
        self._adapt(state, row)
        state.buffers.average(self.comm)
        self.solver.network.publish(state.z, state.buffers.values)
        status = super().terminate(state, row, last)
        self.solver.network.publish(state.z, state.buffers.values)  # Newton's steps may have moved it
        return status

    def consensus(self, state: ModuleState) -> Tensor:
        return joined(state.z, state.buffers.values)

    def fingerprint(self) -> Fingerprint:
        network, local = self.solver.network, [[client.rows, client.row_sum()] for client in self.functions]
        (pooled,) = self.comm.sum(network.x.new_tensor(local, dtype=torch.float64).sum(0))
        sketches = [sketch(real(p.detach())).tolist() for p in network.module.parameters() if not p.requires_grad]
        frozen = [math.fsum(pair[index] for pair in sketches) for index in (0, 1)]
        measures = {"the data": pooled.tolist(), "a frozen parameter": frozen}
        return Fingerprint({}, measures, [f"{rows} {value:.6g}" for rows, value in local])

    def _keep_time(self) -> float:
        """Set the clients' deadline, which leaves time to evaluate the result, but at most half of the limit."""
        needed = sum(client.seconds for client in self.functions)
        deadline = self.settings.deadline - min(needed, (self.settings.time_limit or 0.0) / 2)
        for client in self.functions:
            client.deadline = deadline
        return deadline

    def _row_shares(self) -> Shares:
        """Each client's share of the rows. An empty client weighs as one row, because a metric must be positive."""
        local = [
            self.solver.network.x.new_full((), max(client.rows, 1) / client.pooled_rows) for client in self.functions
        ]
        return Shares(list(map(Diagonal, local)), Diagonal(self.comm.sum(total(local))[0]))

    def _adapt(self, state: ModuleState, row: Iteration) -> None:
        """Learn from the iteration that has just ended."""


class FullBatch(ModuleProblem):
    """Full-batch solves, tuned as for any convex consensus until a client's loss proves not to be convex.

    After that, the Hessian's diagonal says little, acceleration would be drawn to saddle points, and residual balancing
    could take rho below the negative curvature, where ADMM diverges. So the plain step with a scalar metric takes
    over, and rho rises whenever the objective does.
    """

    def init(self, consensus: Tensor | None) -> ModuleState:
        state = super().init(consensus)

        def concavity() -> list[float]:
            return [sum(_negative_curvature(client.hessian(state.z), self._noise) for client in self.functions)]

        with suppress(OutOfTime):  # the first step will end the run
            (negative,), _ = self.pooled.sum(concavity, 1)
            state.convex, state.rho = not negative, self.tuning.rho or 2 * negative or state.rho
            if self.renews(state):
                point = self.pooled.at(state.z)
                state.reviews.slopes = point.slopes
                self.renew(state, point)
        return state

    def variant(self, state: ModuleState) -> Variant:
        if state.convex:
            return super().variant(state)
        return Variant(pacing=self.pacing, relaxation=self.tuning.relaxation or 1.0)

    def renews(self, state: ModuleState) -> bool:
        return state.convex and self.tuning.rho is None

    @property
    def _noise(self) -> float:
        """A relative error that rounding in the module cannot explain."""
        return torch.finfo(self.solver.network.working_dtype).eps ** 0.5

    def _adapt(self, state: ModuleState, row: Iteration) -> None:
        state.control.budget = min(state.control.budget, _LARGEST_BUDGET)
        (objective, nonconvex), _ = self.pooled.sum(lambda: self._evaluate(state), 2)
        change = objective - state.objective
        state.objective = row.objective = objective
        state.first_objective = state.first_objective or objective
        if state.convex and nonconvex:
            state.rho = self.tuning.rho or state.rho * shared_mean(state.metric.total.diagonal)
            state.convex, state.metric = False, self._row_shares()
            state.forget()
        elif not state.convex and self.tuning.rho is None:
            rounding = 10 * torch.finfo(state.z.dtype).eps * abs(objective)
            # A lower rho takes longer steps, which helps only while the clients keep up with the consensus.
            can_lower = change < -rounding and state.report.primal_residual < _LAG * state.report.dual_residual
            factor = _RHO_FALL if can_lower else 1.0 if change <= rounding else _RHO_RISE
            state.rho = min(max(state.rho * factor, 1e-12), 1e12)

    def _evaluate(self, state: ModuleState) -> tuple[float, bool]:
        """This rank's share of the objective at the consensus, and whether a loss lies below its tangent plane.

        A line search visits many points, so the buffers also come from this one pass.
        """
        network, terms = self.solver.network, [self.pooled.penalty_once(state.z)]
        for client, local in zip(self.functions, state.local, strict=True):
            with network.lent(dropout=False), network.averaging():
                value = client.forward(self.cutoff)
                state.buffers.add(network.live_buffers(), client.share)
            terms += [value, -math.inf if local.gradient is None else local.gradient.dot(state.z - local.x)]
            if network.buffers:
                local.gradient = None  # f may depend on them
        (penalty, *numbers), nonconvex = floats(*terms), False
        for client, local, loss, rise in zip(self.functions, state.local, numbers[::2], numbers[1::2], strict=True):
            size = abs(local.value) + abs(loss) + client.share * abs(state.first_objective or 0.0)
            nonconvex |= loss < local.value + rise - self._noise * size
        return penalty + sum(numbers[::2]), nonconvex


@dataclass
class Minibatch(ModuleProblem):
    """A fixed number of a torch optimiser's steps in each iteration.

    Those steps move x by about −τ times their mean gradient, where τ is steps × learning rate for plain SGD. With
    rho = 1/τ the dual update would replace yᵢ by the newest gradient, and the proximal term would hold x back. So rho
    is a fraction of 1/τ, and τ is measured, because momentum and Adam's scaling change it.

    Under batch norm each client trains a function of its own statistics, and duals that force those functions to agree
    exactly make the run oscillate. So there they leak, which leaves a stiff penalty in place of the constraint.
    """

    learning_rate: float
    steps: int

    def renews(self, state: ModuleState) -> bool:
        return False

    def first_rho(self, request: Request) -> float:
        return self.tuning.rho or _RHO_TAU / (self.steps * self.learning_rate)

    def variant(self, state: ModuleState) -> Variant:
        return Variant(pacing=self.pacing, relaxation=self.tuning.relaxation or _NOISY_RELAXATION)

    def _adapt(self, state: ModuleState, row: Iteration) -> None:
        if self.tuning.rho is None and 0 < row.accuracy < math.inf and state.control.residual:
            # The accuracy is the mean gradient in P⁻¹ and the residual is the move in P, so their ratio is 1/(rho·τ).
            rho = state.rho * _RHO_TAU * row.accuracy / state.control.residual
            state.rho = min(rho, 0.5 / self.learning_rate)  # a stiffer proximal term would make the steps overshoot
        if self.tuning.rho is None and self.solver.network.batch_norms:
            for worker in state.workers:
                worker.y = (1 - _LEAK) * worker.y


def _negative_curvature(hessian: Hessian, noise: float) -> float:
    """The size of the lowest Ritz value on a small Krylov space if that is negative, or else 0."""
    basis: list[Tensor] = []
    products = [gaussian((len(hessian.at),), hessian.at, 0)]
    for _ in range(min(_LANCZOS_STEPS, len(hessian.at))):
        basis.append(torch.linalg.qr(torch.stack([*basis, products[-1]], 1)).Q[:, -1].clone())
        products.append(hessian.apply(basis[-1]))
    values = torch.linalg.eigvalsh((torch.stack(products[1:]) @ torch.stack(basis, 1)).nan_to_num(0.0, 0.0, 0.0))
    lowest, largest = floats(values[0], values.abs().max())
    return -lowest if lowest < -noise * largest else 0.0
