"""The two-block problem as a splitting for the common step."""

import math
import os
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.measurement import Shares
from torchadmm.problems.two_block.gap import estimated_gain, newton_gain, repair_cost
from torchadmm.problems.two_block.method import Method
from torchadmm.problems.two_block.optimality import Gap, Optimality, Residuals
from torchadmm.problems.two_block.side import Side, SideState, Weights
from torchadmm.problems.two_block.weights import geometric_mean, reweigh, safe_range, secants, steer_rho
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.parts import Instruction, Pacing, Proposal, Variant
from torchadmm.solvers.admm.state import Message, State, Worker
from torchadmm.solvers.admm.step import step

_REWEIGH_EVERY = int(
    os.environ.get("EV", 4)
)  # iterations: enough for the active set to settle, and to repay a factorisation
_LARGEST_CHANGE = float(os.environ.get("KA", 10))  # of a weight; larger ones make the active set cycle


@dataclass(kw_only=True)
class TwoBlockState(State):
    earlier: SideState
    later: SideState
    test: Optimality
    before: tuple[Tensor, Tensor]  # y and z, at the start of the last step
    sums: tuple[Tensor, Tensor] | None  # of x and of z, for the ergodic means

    @property
    def weights(self) -> Weights:
        return Weights(self.rho, self.metric.local[0].diagonal)


@dataclass(frozen=True)
class TwoBlock:
    """The step calls the earlier of the two sides x, and c less the later one's image z."""

    earlier: Side
    later: Side
    c: Tensor
    blocks: tuple[Side, Side]  # the earlier and the later one as the user stated them, before any lifting
    z_first: bool
    method: Method
    accelerate: bool
    adapt_rho: bool
    deadline: float
    extras: ClassVar[int] = 0

    def init(self, y: Tensor, rho: float, tol: float, ergodic: bool) -> TwoBlockState:
        earlier, later = self.earlier.start(), self.later.start()
        if self._lifted:  # the copy's multiplier starts where it makes x stationary
            y = torch.cat([y, -earlier.subgradient - self.blocks[0].linear.adjoint(y)])
        curvature = max(self.earlier.natural_rho(), self.later.natural_rho())
        test = Optimality(tol, torch.finfo(y.dtype).eps, curvature, self.adapt_rho)
        test.dual.initial = math.hypot(self.earlier.stationarity(earlier, y), self.later.stationarity(later, y))
        return TwoBlockState(
            z=self.c - later.image,
            workers=[Worker(y)],
            metric=Shares.uniform(self.earlier.rows),
            rho=rho,
            earlier=earlier,
            later=later,
            test=test,
            before=(y, y),
            sums=(y.new_zeros(()), y.new_zeros(())) if ergodic else None,
        )

    def step(self, state: TwoBlockState, turn: Turn) -> Iteration:
        state.before = state.workers[0].y, state.z
        variant = Variant(
            pacing=Pacing(forcing=self.earlier.step.sequence),
            relaxation=self.method.relaxation,
            dual_step=self.method.dual_step,
            accelerated=self.accelerate and not (self.adapt_rho and self._reweighs) and not os.environ.get("NOAA"),
        )
        return step(self, variant, state, turn)

    def x_step(self, state: TwoBlockState, worker: int, instruction: Instruction) -> Proposal:
        own, y = state.earlier, state.workers[0].y
        self.earlier.solve(own, y, state.z, state.weights, instruction.iteration, instruction.limits)
        return Proposal(own.image - state.z, own.effort)

    def z_step(self, state: TwoBlockState, message: Message, iteration: int) -> Tensor:
        limits = self.later.step.limits(iteration, state.report.residual, state.control.first_residual, self.deadline)
        self.later.solve(state.later, message.total, self.c - message.anchor, state.weights, iteration, limits)
        return self.c - state.later.image

    def terminate(self, state: TwoBlockState, row: Iteration, last: bool) -> Status | None:
        status = state.test.verdict(self._residuals(state), row.iteration, lambda: self._gap(state))
        state.test.record(row, state.later.effort)
        if state.sums is not None:
            x, z = self._variables(state)[:: -1 if self.z_first else 1]
            state.sums = state.sums[0] + x, state.sums[1] + z
        if self.adapt_rho and not self._reweighs:
            steer_rho(state, state.test)
        elif self.adapt_rho and status is None and row.iteration % _REWEIGH_EVERY == 0:
            weights = state.rho * state.weights.rows
            reweigh(state, self._secants(state).clamp(weights / _LARGEST_CHANGE, weights * _LARGEST_CHANGE))
        return status

    def point(self, state: TwoBlockState) -> dict[str, Tensor]:
        """The user's x, z and y."""
        shaped = [
            v.reshape(side.origin.shape).clone() for side, v in zip(self.blocks, self._variables(state), strict=True)
        ]
        (x, z), shape = shaped[:: -1 if self.z_first else 1], self.blocks[self.z_first].linear.shape
        return {"x": x, "z": z, "y": state.workers[0].y[: shape.numel()].reshape(shape).clone()}

    def _variables(self, state: TwoBlockState) -> tuple[Tensor, Tensor]:
        """Those of the `blocks`. A lifted one is given as its copy, which meets the penalty's constraints exactly."""
        if not self._lifted:
            return state.earlier.x, state.later.x
        size = self.blocks[1].origin.numel()
        return state.later.x[size:], state.later.x[:size]

    def _residuals(self, state: TwoBlockState) -> Residuals:
        earlier, later, y = state.earlier, state.later, state.workers[0].y
        terms = earlier.image - state.z, earlier.image, later.image, y / state.weights.rows, y / self.earlier.rows
        violation, first, second, moved, multiplier = map(self.earlier.norm, terms)
        return Residuals(
            violation=violation,
            size=max(first, second),
            magnitude=max(self.earlier.magnitude(earlier), self.later.magnitude(later)),
            stationarity=math.hypot(self.earlier.stationarity(earlier, y), self.later.stationarity(later, y)),
            multiplier=multiplier,
            rho=state.rho * (multiplier / moved if moved else 1.0),
        )

    def _gap(self, state: TwoBlockState) -> Gap:
        y, blocks = state.workers[0].y, list(zip(self.blocks, self._variables(state), strict=True))
        objective = sum(abs(side.term.value(x)) for side, x in blocks)
        curvature = max(self.earlier.natural_rho(state.earlier.x), self.later.natural_rho(state.later.x))
        violation = state.earlier.image - state.z
        primal = dot(y.abs(), violation.abs()) + curvature * self.earlier.norm(violation) ** 2 / 2
        first, second = (side.linear.apply(x) for side, x in blocks)
        primal = max(primal, *(repair_cost(side, x, first + second - self.c[: len(first)]) for side, x in blocks))
        dual = estimated_gain(self.later, state.later, y, state.weights, objective)
        if self._reweighs:
            sharp = self._secants(state, probing=True)
            rho = geometric_mean(sharp)
            dual += newton_gain(self.earlier, state.earlier, y, Weights(rho, sharp / rho), self.deadline)
        else:
            dual += estimated_gain(self.earlier, state.earlier, y, state.weights, objective)
        noise = self.earlier.scatter(state.test.noise)[: len(first)]
        rounding = sum(min(repair_cost(side, x, noise), objective) for side, x in blocks)
        return Gap(primal, dual, objective, rounding, curvature)

    def _secants(self, state: TwoBlockState, probing: bool = False) -> Tensor:
        (y, z), weights = state.before, state.rho * state.weights.rows
        lowest, highest = (max(rho, torch.finfo(y.dtype).tiny ** 0.5) * self.later.rows for rho in safe_range(state.test, probing))
        return secants(self.later, weights, state.workers[0].y - y, state.z - z).clamp(lowest, highest)

    @property
    def _reweighs(self) -> bool:
        """Whether both steps are as quick when each constraint has a weight of its own."""
        return self.later.pointwise and (self.earlier.inner.factorises or self.earlier.pointwise)

    @property
    def _lifted(self) -> bool:
        return len(self.c) > self.blocks[0].linear.shape.numel()
