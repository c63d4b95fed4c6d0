"""The parts of the step for a quadratic program, and the review of its progress."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.flat import as_penalty
from torchadmm.penalties.standard import Box
from torchadmm.problems.qp.block import QuadraticBlock
from torchadmm.problems.qp.certificates import Certificate, find_certificate
from torchadmm.problems.qp.kkt import KKT
from torchadmm.problems.qp.matrices import Vector
from torchadmm.problems.qp.optimality import OptimalityTest
from torchadmm.problems.qp.polish import active_sides, polished
from torchadmm.problems.qp.program import Program
from torchadmm.problems.qp.scaling import Scaling
from torchadmm.problems.qp.weights import RowWeights
from torchadmm.result import Status
from torchadmm.solvers.admm.diagonal import DiagonalMetric, ProxCenter
from torchadmm.solvers.admm.inner.subproblem import LocalState
from torchadmm.solvers.admm.parts import Report, Splitting
from torchadmm.solvers.admm.state import State, Worker

_RELAXATION = 1.6
# The wait between reviews grows with the run, so that the theory for a fixed metric applies ever longer.
_FIRST_WAIT, _WAIT_GROWTH = 3, 0.05
_SETTLED = 0.02  # polishing is worth a try once no more than this share of the rows change sides between reviews


@dataclass
class QuadraticState:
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
    def __init__(self, program: Program, scaling: Scaling, tol: float) -> None:
        self.program, self.scaling, self.tol = scaling.apply(program), scaling, tol
        self.kkt, self.test = KKT(self.program), OptimalityTest(self.program, scaling)
        lower, upper = self._padded(self.program.lower, -np.inf), self._padded(self.program.upper, np.inf)
        self.box = as_penalty(Box(lower, upper), lower)

    def start(self) -> State:
        x, y = np.zeros_like(self.program.q), np.zeros_like(self.program.lower)
        zero = self._padded(y, 0.0)
        own = QuadraticState(RowWeights.first(self.program), x, y, sides=y)
        state = State(self.box.prox(zero, 1.0), [Worker(zero, LocalState(zero))], problem=own)
        self.assemble(state)
        return state

    def assemble(self, state: State) -> None:
        weights: RowWeights = state.problem.weights
        # Rounding can cancel a pivot that σ alone supports.
        for sigma in weights.sigma * np.logspace(0, 16, 9):
            if solve := self.kkt.factor(weights.rows, sigma):
                break
        else:
            raise InputError("the entries of P and A span too many orders of magnitude for float64.")
        state.rho, weight = weights.rho, self._padded(weights.rows, sigma) / weights.rho
        block = QuadraticBlock(self.program, solve, sigma, DiagonalMetric(weight))
        self.splitting = Splitting([block], ProxCenter(self.box, weight), _RELAXATION)

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        own: QuadraticState = state.problem
        if state.iteration < own.next_review and not last:
            return None
        own.next_review = state.iteration + _FIRST_WAIT + int(_WAIT_GROWTH * state.iteration)
        program, rows = self.program, len(own.y)
        z, x, y = state.z.numpy()[:rows], state.z.numpy()[rows:], state.workers[0].y.numpy()[:rows]
        y = np.where(program.bound_towards(y) == z, y, 0.0)  # away from its bound, a multiplier is only rounding
        sides, move = active_sides(program, z), (x - own.x, y - own.y)
        settled = np.count_nonzero(sides != own.sides) <= _SETTLED * rows
        own.x, own.y, own.sides, own.error = x, y, sides, self.test.error(x, y)
        if own.error <= self.tol or (settled and not last and (own.tried is None or (sides != own.tried).any())):
            self._polish(own)
        state.history[-1].objective = program.objective(own.x) / self.scaling.cost
        if own.error <= self.tol:
            return Status.CONVERGED
        own.certificate = find_certificate(program, self.kkt, (x, y), move, sides)
        if own.certificate is not None:
            return own.certificate.status
        if not last:
            own.weights = own.weights.adapted(program, z, y, report.residual)
            self.assemble(state)
            state.forget()
        return None

    def _polish(self, own: QuadraticState) -> None:
        """Take the first candidate that passes the test. The others are dropped, so a bad guess only costs time."""
        own.tried = own.sides
        for x, y in polished(self.program, self.kkt, (own.x, own.y), own.sides, own.weights.rho):
            if (error := self.test.error(x, y)) <= min(self.tol, own.error):
                own.x, own.y, own.error = x, y, error
                return

    def _padded(self, rows: Vector, value: float) -> Tensor:
        """A vector shaped like z: an entry for each row of A, then `value` for each variable."""
        return torch.from_numpy(np.concatenate([rows, np.full(len(self.program.q), value)]))
