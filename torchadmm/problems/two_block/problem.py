"""The two-block problem as a splitting for the common step."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.driver.loop import Turn
from torchadmm.linalg.kernels import dot, total
from torchadmm.metrics.base import Diagonal, Identity
from torchadmm.metrics.measurement import Shares
from torchadmm.problems.two_block.block import SideState, Weights
from torchadmm.problems.two_block.centring import can_centre
from torchadmm.problems.two_block.formulation import Formulation
from torchadmm.problems.two_block.gap import (
    estimated_gain,
    has_false_gradient,
    newton_gain,
    prox_error,
    prox_gain,
    repair_cost,
)
from torchadmm.problems.two_block.optimality import Gap, Optimality, Residuals
from torchadmm.problems.two_block.side import Side
from torchadmm.problems.two_block.weights import (
    follow_errors,
    follow_moves,
    geometric_mean,
    reweigh,
    safe_range,
    secants,
)
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.parts import Instruction, Proposal
from torchadmm.solvers.admm.state import Message, State, Worker
from torchadmm.solvers.admm.step import step
from torchadmm.solvers.admm.tuning import Variant
from torchadmm.terms import gradient_check

_REWEIGH_EVERY = 4  # iterations: enough for the active set to settle, and to repay a factorisation
_DOUBLE_EVERY = 400  # iterations; so the changes end, and the theory for fixed weights applies. Most runs take 100
_LARGEST_CHANGE = 10  # of a weight; larger ones make the active set cycle
_SPELL = 12  # iterations with the accelerator, then as many without, in which the noise of its leaps dies down
_JUDGE_EVERY = 4  # iterations, where a step is so cheap that the test would add a third to it
_CENTRE_EVERY = 16  # iterations, where the weights stay equal; the test takes the objective's value
_OFFSET = 100  # times the distance that changes the objective by its own size; a larger variable is centred


@dataclass(kw_only=True)
class TwoBlockState(State):
    form: Formulation
    earlier: SideState
    later: SideState
    test: Optimality
    before: tuple[Tensor, Tensor]  # y and z, at the start of the last step
    sums: list[Tensor] | None  # of x and of z, for the ergodic means

    @classmethod
    def start(
        cls, form: Formulation, y: Tensor, rho: float, tol: float, adaptive: bool, ergodic: bool
    ) -> "TwoBlockState":
        earlier, later = (side.start() for side in form.sides)
        if form.has_copy:  # its multiplier starts where it makes x stationary
            y = torch.cat([y, -form.stated[0].error(earlier, y)])
        test = Optimality(tol, torch.finfo(y.dtype).eps, max(side.natural_rho() for side in form.judges), adaptive)
        test.dual.initial = math.hypot(form.judges[0].stationarity(earlier, y), form.judges[1].stationarity(later, y))
        metric = (Diagonal if form.sides[0].rows.ndim else Identity)(form.sides[0].rows)
        return cls(
            z=form.c - later.image,
            workers=[Worker(y)],
            metric=Shares([metric], metric),
            rho=rho,
            form=form,
            earlier=earlier,
            later=later,
            test=test,
            before=(y, y),
            sums=[y.new_zeros(())] * 2 if ergodic else None,
        )

    @property
    def y(self) -> Tensor:
        return self.workers[0].y

    @property
    def weights(self) -> Weights:
        return Weights(self.rho, self.metric.local[0].diagonal)

    @property
    def sides(self) -> list[tuple[Side, SideState]]:
        return list(zip(self.form.sides, (self.earlier, self.later), strict=True))

    @property
    def stated(self) -> list[tuple[Side, Tensor]]:
        """The user's sides, and their variables."""
        return list(zip(self.form.stated, self.form.variables(self.earlier.x, self.later.x), strict=True))

    def point(self) -> dict[str, Any]:
        """The user's x, z and y."""
        x, z = self.form.in_users_order(self.earlier.x, self.later.x)
        shape = self.form.stated[self.form.z_first].linear.shape
        return {"x": x, "z": z, "y": self.y[: shape.numel()].reshape(shape).clone()}


@dataclass(frozen=True)
class TwoBlock:
    """The step calls the earlier of the two sides x, and c less the later one's image z."""

    variant: Variant
    adaptive: bool
    deadline: float
    extras: ClassVar[int] = 0

    def step(self, state: TwoBlockState, turn: Turn) -> Iteration:
        state.before = state.y, state.z
        rests = self.adaptive and state.test.primal.relative <= state.test.tol and turn.iteration // _SPELL % 2 == 1
        return step(self, replace(self.variant, accelerated=False) if rests else self.variant, state, turn)

    def x_step(self, state: TwoBlockState, worker: int, instruction: Instruction) -> Proposal:
        side, own = state.sides[0]
        side.solve(own, state.y, state.z, state.weights, instruction.iteration, instruction.limits)
        return Proposal(own.image - state.z, own.effort)

    def z_step(self, state: TwoBlockState, message: Message, iteration: int) -> Tensor:
        (side, own), c = state.sides[1], state.form.c
        limits = side.step.limits(iteration, state.report.residual, state.control.first_residual, self.deadline)
        side.solve(own, message.total, c - message.anchor, state.weights, iteration, limits)
        return c - own.image

    def terminate(self, state: TwoBlockState, row: Iteration, last: bool) -> Status | None:
        convolves = state.form.sides[0].inner.convolves
        judged = not convolves or last or row.iteration == 1 or row.iteration % _JUDGE_EVERY == 0
        status = state.test.verdict(_residuals(state), row.iteration, lambda: self._gap(state)) if judged else None
        state.test.record(row, state.later.effort)
        if status is None and state.report.starved and _refuted(state, _objective(state)):  # no line search can succeed
            status = gradient_check.verdict(contradicted=True)
        if state.sums is not None:
            point = state.form.in_users_order(state.earlier.x, state.later.x)
            state.sums = list(map(torch.add, state.sums, point))
        if not (self.adaptive and judged) or status is not None or last:
            return status
        if convolves:
            follow_errors(state, state.test)
        elif not state.form.reweighs:
            follow_moves(state, state.test)
        elif row.iteration % (_REWEIGH_EVERY << row.iteration // _DOUBLE_EVERY) == 0:
            state.test.curvature, weights = _curvature(state), state.rho * state.weights.rows
            reweigh(state, _secants(state).clamp(weights / _LARGEST_CHANGE, weights * _LARGEST_CHANGE))
        if row.iteration % (_REWEIGH_EVERY if state.form.reweighs else _CENTRE_EVERY) == 0:
            _centre(state)
        return None

    def _gap(self, state: TwoBlockState) -> Gap:
        (earlier, later), judge = state.form.sides, state.form.judges[0]
        y, stated, objective = state.y, state.stated, _objective(state)
        curvature = _curvature(state)
        images = total(side.linear.apply(x) for side, x in stated)
        violation, noise = images - state.form.right[: len(images)], judge.scatter(state.test.noise)[: len(images)]
        repair = max(repair_cost(side, x, violation) for side, x in stated)
        rounding = sum(repair_cost(side, x, noise, beyond=0.0) for side, x in stated)
        residual = state.earlier.image - state.z
        priced = dot(y.abs(), residual.abs()) + curvature * judge.norm(residual) ** 2 / 2
        priced += sum(prox_error(side, own, y, state.weights) for side, own in state.sides)

        def entrywise(side: Side, own: SideState) -> float:
            amount, share = estimated_gain(side, own, y, state.weights)
            return amount + objective * share

        gain = entrywise(later, state.later)
        if self.adaptive and state.form.reweighs:
            sharp = _secants(state, probing=True)
            rho = geometric_mean(sharp)
            gain += newton_gain(earlier, state.earlier, y, Weights(rho, sharp / rho), self.deadline)
        else:
            gain += entrywise(earlier, state.earlier)
        gain += sum(prox_gain(side, own, y, state.test.audible_rho(objective)) for side, own in state.sides)
        return Gap.of(priced, repair, gain, objective, rounding, curvature)._replace(refuted=_refuted(state, objective))


def _objective(state: TwoBlockState) -> float:
    return sum(abs(side.term.value(x)) for side, x in state.stated)


def _refuted(state: TwoBlockState, objective: float) -> bool:
    return any(has_false_gradient(side, x, objective) for side, x in state.stated)


def _curvature(state: TwoBlockState) -> float:
    return max(map(Side.natural_rho, state.form.judges, (state.earlier.x, state.later.x)))


def _residuals(state: TwoBlockState) -> Residuals:
    earlier, later, y, (side, _) = state.earlier, state.later, state.y, state.form.judges
    images = [earlier.image - state.z, earlier.image, later.image, y / side.rows if side.rows.ndim else y]
    images += [y / state.weights.rows] if state.weights.rows.ndim or side.rows.ndim else []
    terms = map(Side.terms, state.form.judges, state.form.uncentred(earlier.x, later.x))
    errors = map(Side.stationarity, state.form.judges, (earlier, later), (y, y))
    numbers = floats(*(each.norm() for each in terms), *errors, *map(side.square, images))
    violation, first, second, multiplier, *_ = norms = list(map(math.sqrt, numbers[4:]))
    moved = norms[-1]
    return Residuals(
        violation=violation,
        size=max(first, second, state.form.reach),
        magnitude=max(numbers[:2]),
        stationarity=math.hypot(*numbers[2:4]),
        multiplier=multiplier,
        rho=state.rho * (multiplier / moved if moved else 1.0),
    )


def _secants(state: TwoBlockState, probing: bool = False) -> Tensor:
    (y, z), later = state.before, state.form.lifted[1]
    magnitude = max(state.test.latest.size, *(side.magnitude(own.x) for side, own in state.sides))
    tiny = torch.finfo(y.dtype).tiny ** 0.5
    lowest, highest = (max(rho, tiny) * later.rows for rho in safe_range(state.test, magnitude, probing))
    return secants(later, state.rho * state.weights.rows, state.y - y, state.z - z).clamp(lowest, highest)


def _centre(state: TwoBlockState) -> None:
    """Move the origin to the present point, if that is far from it."""
    multiplier = state.test.latest.multiplier
    magnitude = max((side.magnitude(own.x) for side, own in state.sides if can_centre(side)), default=0.0)
    if not 0 < _OFFSET * (objective := _objective(state)) < multiplier * magnitude:
        return
    state.form = state.form.recentred(state.earlier.x, state.later.x, objective / multiplier)
    state.earlier, state.later = (side.start() if can_centre(side) else own for side, own in state.sides)
    state.z = state.form.c - state.later.image
    state.forget()
