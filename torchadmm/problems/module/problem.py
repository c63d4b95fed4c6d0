"""Consensus over a module's clients: with full-batch solves, or with a torch optimiser on minibatches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import dot, total
from torchadmm.linalg.randomized import gaussian
from torchadmm.problems.consensus import Consensus, ConsensusState
from torchadmm.problems.module.buffers import Buffers
from torchadmm.problems.module.client import Client
from torchadmm.problems.module.network import Network
from torchadmm.result import Status
from torchadmm.solvers.admm.diagonal import FIRST_RHO, Weights
from torchadmm.solvers.admm.inner.optimizer import TorchOptimizer
from torchadmm.solvers.admm.inner.subproblem import Effort, InnerSolver, Limits, LocalState, Subproblem
from torchadmm.solvers.admm.parts import Report
from torchadmm.solvers.admm.state import State, Worker
from torchadmm.solvers.admm.stopping import Progress, ResidualTest

_STIFFNESS, _NOISY_RELAXATION = 0.2, 1.4
_LANCZOS_STEPS = 10
_RHO_RISE, _RHO_FALL, _LAG = 2.0, 0.9, 3.0
_LARGEST_BUDGET = 50  # at a kink, such as ReLU's, no number of steps makes the gradient small


@dataclass
class ModuleState(ConsensusState):
    buffers: Buffers
    objective: float = math.inf  # at the last consensus, under full-batch solves
    convex: bool = False  # whether the loss is convex as far as the run has seen


@dataclass
class ClientSolver:
    """Runs a solver on the lent module."""

    inner: InnerSolver
    network: Network
    buffers: Buffers = field(init=False)  # the state's

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        with self.network.lent(dropout=True):
            effort = self.inner.solve(problem, state, limits)
            if isinstance(self.inner, TorchOptimizer):  # its steps train the buffers too
                self.buffers.add(self.network.live_buffers(), cast(Client, problem.function).share)
        return effort


@dataclass
class ModuleProblem(Consensus):
    """Consensus that also agrees on the buffers, and keeps the module at the latest finite consensus."""

    functions: Sequence[Client]
    solver: ClientSolver

    def start(self, x0: Tensor) -> State:
        workers = [Worker(torch.zeros_like(x0), LocalState(x0)) for _ in self.functions]
        problem = ModuleState(self._weights(x0), ResidualTest(Progress()), Buffers.of(self.solver.network))
        state = State(x0, workers, self.tuning.rho or FIRST_RHO, problem=problem)
        self.assemble(state)
        return state

    def assemble(self, state: State) -> None:
        super().assemble(state)
        self.solver.buffers = state.problem.buffers
        self.solver.network.publish(state.z, state.problem.buffers.values)

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        if not math.isfinite(report.residual):
            return Status.DIVERGED
        self.solver.network.publish(state.z, state.problem.buffers.values)
        self._adapt(state, report)
        state.problem.buffers.average(self.comm)
        self.solver.network.publish(state.z, state.problem.buffers.values)
        return super().review(state, report, last)

    def _adapt(self, state: State, report: Report) -> None:
        """Learn from the iteration that has just ended."""

    def _weights(self, z: Tensor) -> Weights:
        """Each client's share of the rows. An empty client weighs as one row, because a metric must be positive."""
        local = [z.new_tensor(max(client.rows, 1) / client.pooled_rows) for client in self.functions]
        return Weights(local, self.comm.sum(total(local))[0])


class FullBatch(ModuleProblem):
    """Full-batch solves, tuned as for any convex consensus until a client's loss proves not to be convex.

    After that, the Hessian's diagonal says little, acceleration would be drawn to saddle points, and residual balancing
    could take rho below the negative curvature, where ADMM diverges. So the plain step with a scalar metric takes
    over, and rho rises whenever the objective does.
    """

    _convex = False  # a copy of the state's flag, for `_weights`

    def start(self, x0: Tensor) -> State:
        state = super().start(x0)
        bends = self.comm.agree(lambda: sum(_negative_curvature(f.hessian(x0), self._noise) for f in self.functions))
        self._convex = state.problem.convex = not any(bends)
        state.problem.weights = self._weights(x0)
        state.rho = self.tuning.rho or 2 * sum(bends) or FIRST_RHO
        self.assemble(state)
        return state

    def assemble(self, state: State) -> None:
        super().assemble(state)
        self._convex = state.problem.convex
        if not self._convex:
            relaxation = self.tuning.relaxation or 1.0
            self.splitting = replace(self.splitting, relaxation=relaxation, memory=0, adapt_rho=False)

    @property
    def _noise(self) -> float:
        """A relative error that rounding in the module cannot explain."""
        return torch.finfo(self.solver.network.input_dtype).eps ** 0.5

    def _adapt(self, state: State, report: Report) -> None:
        state.control.budget = min(state.control.budget, _LARGEST_BUDGET)
        losses, nonconvex = zip(*self.comm.agree(lambda: self._measure(state)), strict=True)
        objective = sum(losses) + float(self.penalty.value(state.z))
        change = objective - state.problem.objective
        state.problem.objective = state.history[-1].objective = objective
        if self._convex and any(nonconvex):
            state.rho = self.tuning.rho or state.rho * float(state.problem.weights.total.mean())
            state.problem.convex, state.problem.weights = False, super()._weights(state.z)
            state.forget()
            self.assemble(state)
        elif not self._convex and self.tuning.rho is None:
            rounding = 10 * torch.finfo(state.z.dtype).eps * abs(objective)
            # A lower rho takes longer steps, which helps only while the clients keep up with the consensus.
            hurry = change < -rounding and report.primal_residual < _LAG * report.dual_residual
            factor = _RHO_FALL if hurry else 1.0 if change <= rounding else _RHO_RISE
            state.rho = min(max(state.rho * factor, 1e-12), 1e12)

    def _measure(self, state: State) -> tuple[float, bool]:
        """This rank's loss at the consensus, and whether that lies below a client's tangent plane.

        A line search visits many points, so the buffers also come from this one pass.
        """
        network, loss, nonconvex = self.solver.network, 0.0, False
        for client, worker in zip(self.functions, state.workers, strict=True):
            with network.lent(dropout=False), network.averaging():
                value = client.value()
                state.problem.buffers.add(network.live_buffers(), client.share)
            loss, local = loss + value, worker.local
            if local.gradient is not None:
                size = abs(local.value) + abs(value) + client.share * abs(state.history[0].objective or 0.0)
                nonconvex |= value < local.value + dot(local.gradient, state.z - local.x) - self._noise * size
            if network.buffers:
                local.gradient = None  # f may depend on them
        return loss, nonconvex

    def _weights(self, z: Tensor) -> Weights:
        if self.tuning.rho is not None or not self._convex:
            return super()._weights(z)
        diagonals: list[Tensor] = []
        self.comm.agree(lambda: diagonals.extend(client.hessian(z).diagonal() for client in self.functions))
        return Weights.from_curvature(diagonals, self.comm, scalar=self.scalar)


@dataclass
class Minibatch(ModuleProblem):
    """A fixed number of a torch optimiser's steps in each iteration.

    Those steps move x by about −τ times their mean gradient, where τ is steps × learning rate for plain SGD. With
    rho = 1/τ the dual update would replace yᵢ by the newest gradient, and the proximal term would hold x back. So rho
    is a fraction of 1/τ, and τ is measured, because momentum and Adam's scaling change it.
    """

    learning_rate: float
    steps: int

    def start(self, x0: Tensor) -> State:
        return replace(super().start(x0), rho=self.tuning.rho or _STIFFNESS / (self.steps * self.learning_rate))

    def assemble(self, state: State) -> None:
        super().assemble(state)
        relaxation = self.tuning.relaxation or _NOISY_RELAXATION
        self.splitting = replace(self.splitting, relaxation=relaxation, memory=0, adapt_rho=False)

    def _adapt(self, state: State, report: Report) -> None:
        if self.tuning.rho is None and 0 < report.accuracy < math.inf and state.control.residual:
            # The accuracy is the mean gradient in P⁻¹ and the residual is the move in P, so their ratio is 1/(rho·τ).
            rho = state.rho * _STIFFNESS * report.accuracy / state.control.residual
            state.rho = min(rho, 0.5 / self.learning_rate)  # a stiffer proximal term would make the steps overshoot


def _negative_curvature(hessian: Hessian, noise: float) -> float:
    """The size of the lowest Ritz value on a small Krylov space if that is negative, or else 0."""
    basis: list[Tensor] = []
    products = [gaussian((len(hessian.at),), hessian.at, 0)]
    for _ in range(min(_LANCZOS_STEPS, len(hessian.at))):
        basis.append(torch.linalg.qr(torch.stack([*basis, products[-1]], 1)).Q[:, -1].clone())
        products.append(hessian.apply(basis[-1]))
    values = torch.linalg.eigvalsh((torch.stack(products[1:]) @ torch.stack(basis, 1)).nan_to_num(0.0, 0.0, 0.0))
    return -float(values[0]) if values[0] < -noise * values.abs().max() else 0.0
