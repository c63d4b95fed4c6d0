"""A quadratic program as a splitting, and the review of its progress.

The splitting is that of OSQP (Stellato et al., 2020): z = (Ax, x), with a box on the first part and nothing on the
second. The second part's small weight σ keeps the x-step well posed when P and A share a null space.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchadmm.driver.loop import Turn
from torchadmm.errors import InputError
from torchadmm.metrics.measurement import Shares
from torchadmm.penalties.standard import Box, as_penalty
from torchadmm.problems.qp.kkt import KKT, active_sides, polished
from torchadmm.problems.qp.optimality import Certificate, OptimalityTest, find_certificate
from torchadmm.problems.qp.program import Program, Vector
from torchadmm.problems.qp.scaling import Scaling
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.parts import Instruction, Proposal, Variant
from torchadmm.solvers.admm.state import Message, State, Worker
from torchadmm.solvers.admm.step import step

_FIRST_RHO = 1.0  # equilibration has brought x and y near 1
_FIRST_EQUALITY = 1e3  # times rho, as in OSQP: an equality is sure to be active
_SPREAD = 1e6  # of the weights about rho, either way; it bounds the KKT matrix's condition number
_SIGMA = 1e-6  # times rho: enough to keep the KKT matrix quasi-definite, and too little to slow x
_RHO_RANGE = 1e18  # it only keeps rho finite when y or z is zero
_LARGEST_CHANGE = 30.0  # of a weight in one review, so that one wrong guess of a row's side is soon undone
_VARIANT = Variant(relaxation=1.6)  # as in OSQP
# The wait between reviews grows with the run, so that the theory for a fixed metric applies ever longer.
_FIRST_WAIT, _WAIT_GROWTH = 3, 0.05
_SETTLED = 0.02  # polishing is worth a try once no more than this share of the rows change sides between reviews


@dataclass(frozen=True)
class RowWeights:
    """The metric: a penalty for each row of A. An active row wants an infinite one, and any other row wants none.

    So each gets |yᵢ| ÷ slackᵢ, the weight of an interior-point method, with both shifted by the present residual.
    Rows in doubt stay near the common rho, and the metric sharpens as the residual falls.
    """

    rho: float
    rows: Vector

    @classmethod
    def first(cls, program: Program) -> "RowWeights":
        return cls(_FIRST_RHO, _FIRST_RHO * np.where(program.lower == program.upper, _FIRST_EQUALITY, 1.0))

    @property
    def sigma(self) -> float:
        return self.rho * _SIGMA

    def adapted(self, program: Program, z: Vector, y: Vector, residual: float) -> "RowWeights":
        # rho converts z's unit to y's, so it moves halfway to the ratio of their sizes.
        balance = (np.linalg.norm(y) + 1 / _RHO_RANGE) / (np.linalg.norm(z) + 1 / _RHO_RANGE)
        rho = float(np.clip(math.sqrt(self.rho * balance), 1 / _RHO_RANGE, _RHO_RANGE))
        shift = residual * math.sqrt(rho / max(len(z), 1)) + np.finfo(float).eps  # one row's share, in y's unit
        slack = np.minimum(z - program.lower, program.upper - z)
        wanted = np.where(program.lower == program.upper, np.inf, rho * (abs(y) + shift) / (rho * slack + shift))
        rows = wanted.clip(self.rows / _LARGEST_CHANGE, self.rows * _LARGEST_CHANGE)
        return RowWeights(rho, rows.clip(rho / _SPREAD, rho * _SPREAD))


@dataclass(kw_only=True)
class QuadraticState(State):
    """What the last review found, in scaled units."""

    weights: RowWeights
    x: Vector
    y: Vector
    sides: Vector
    error: float = np.inf
    tried: Vector | None = None  # the sides that were last polished
    certificate: Certificate | None = None
    next_review: int = _FIRST_WAIT


class Quadratic:
    extras: ClassVar[int] = 0

    def __init__(self, program: Program, scaling: Scaling, tol: float) -> None:
        self.program, self.scaling, self.tol = scaling.apply(program), scaling, tol
        self.kkt, self.test = KKT(self.program), OptimalityTest(self.program, scaling)
        lower, upper = self._padded(self.program.lower, -np.inf), self._padded(self.program.upper, np.inf)
        self.box = as_penalty(Box(lower, upper), lower)

    def init(self) -> QuadraticState:
        x, y = np.zeros_like(self.program.q), np.zeros_like(self.program.lower)
        zero, weights = self._padded(y, 0.0), RowWeights.first(self.program)
        z, metric = self.box.prox(zero, 1.0), self._factorise(weights)
        return QuadraticState(
            z=z, workers=[Worker(zero)], metric=metric, rho=weights.rho, weights=weights, x=x, y=y, sides=y
        )

    def step(self, state: QuadraticState, turn: Turn) -> Iteration:
        return step(self, _VARIANT, state, turn)

    def x_step(self, state: QuadraticState, worker: int, instruction: Instruction) -> Proposal:
        # Solving for the move, from true residuals, keeps the factors' rounding error out of the fixed point.
        program, rows = self.program, len(state.y)
        target, x, y = state.z.numpy()[:rows], state.z.numpy()[rows:], state.workers[0].y.numpy()[:rows]
        x_move, y_move = self._solve(program.dual_residual(x, y), program.A @ x - target)
        return Proposal(torch.from_numpy(np.concatenate([y_move / state.weights.rows, x_move])))

    def z_step(self, state: QuadraticState, message: Message, iteration: int) -> Tensor:
        return self.box.prox(message.anchor + state.metric.total.solve(message.total) / state.rho, 1.0)

    def terminate(self, state: QuadraticState, row: Iteration, last: bool) -> Status | None:
        if row.iteration < state.next_review and not last:
            return None
        state.next_review = row.iteration + _FIRST_WAIT + int(_WAIT_GROWTH * row.iteration)
        program, rows = self.program, len(state.y)
        z, x, y = state.z.numpy()[:rows], state.z.numpy()[rows:], state.workers[0].y.numpy()[:rows]
        y = np.where(program.bound_towards(y) == z, y, 0.0)  # away from its bound, a multiplier is only rounding
        sides, move = active_sides(program, z), (x - state.x, y - state.y)
        settled = np.count_nonzero(sides != state.sides) <= _SETTLED * rows
        state.x, state.y, state.sides, state.error = x, y, sides, self.test.error(x, y)
        if state.error <= self.tol or (settled and not last and (state.tried is None or (sides != state.tried).any())):
            self._polish(state)
        row.objective = program.objective(state.x) / self.scaling.cost
        if state.error <= self.tol:
            return Status.CONVERGED
        state.certificate = find_certificate(program, self.kkt, (x, y), move, sides)
        if state.certificate is not None:
            return state.certificate.status
        if not last:
            state.weights = state.weights.adapted(program, z, y, state.report.residual)
            state.rho, state.metric = state.weights.rho, self._factorise(state.weights)
            state.forget()
        return None

    def _factorise(self, weights: RowWeights) -> Shares:
        # Rounding can cancel a pivot that σ alone supports.
        for sigma in weights.sigma * np.logspace(0, 16, 9):
            if solve := self.kkt.factor(weights.rows, sigma):
                self._solve = solve
                return Shares.uniform(self._padded(weights.rows, sigma) / weights.rho)
        raise InputError("the entries of P and A span too many orders of magnitude for float64.")

    def _polish(self, state: QuadraticState) -> None:
        """Take the first candidate that passes the test. The others are dropped, so a bad guess only costs time."""
        state.tried = state.sides
        for x, y in polished(self.program, self.kkt, (state.x, state.y), state.sides, state.weights.rho):
            if (error := self.test.error(x, y)) <= min(self.tol, state.error):
                state.x, state.y, state.error = x, y, error
                return

    def _padded(self, rows: Vector, value: float) -> Tensor:
        """A vector shaped like z: an entry for each row of A, then `value` for each variable."""
        return torch.from_numpy(np.concatenate([rows, np.full(len(self.program.q), value)]))
