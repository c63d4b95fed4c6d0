"""A quadratic program as a solver of the driver: interior-point steps, and the review of each."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchadmm.driver.loop import Turn
from torchadmm.driver.stall import Stall
from torchadmm.problems.qp import optimality
from torchadmm.problems.qp.interior import InteriorPoint, Point
from torchadmm.problems.qp.kkt import Factors, OutOfTime
from torchadmm.problems.qp.polish import polished
from torchadmm.problems.qp.program import Pair, Program
from torchadmm.problems.qp.rays import Certificate, descent_ray, farkas_ray
from torchadmm.result import Iteration, Status

METHOD = "interior_point"
_PATIENCE = 40


@dataclass
class State:
    """In scaled units."""

    point: Point
    before: Point
    answer: Pair
    certificate: Certificate | None = None
    polished_at: float = np.inf  # the gap at the last try
    stalls: list[Stall] = field(default_factory=lambda: [Stall(), Stall(), Stall()])


class Quadratic:
    def __init__(self, program: Program, factors: Factors, cost: float, tol: float) -> None:
        self.program, self.factors, self.cost, self.tol = program, factors, cost, tol
        self.method = InteriorPoint(program, factors)

    def init(self) -> State:
        point = self.method.start()
        return State(point, point, (point.x, point.y))

    def step(self, state: State, turn: Turn) -> Iteration:
        try:
            if (point := self.method.advance(state.point)) is None:
                turn.stop = Status.STALLED
            else:
                state.before, state.point, state.answer = state.point, point, (point.x, point.y)
        except OutOfTime:
            turn.stop = Status.TIME_LIMIT
        turn.all_reduce(())
        point = state.point
        # xᵀPx follows from the dual residual, with no product.
        objective = (point.x @ (self.program.q - point.residual[: len(point.x)]) - point.y @ point.values) / 2
        return Iteration(
            iteration=turn.iteration,
            method=METHOD,
            objective=float(objective * self.cost),
            primal_residual=float(point.primal),
            dual_residual=float(point.dual),
            variables=len(point.x),
        )

    def terminate(self, state: State, row: Iteration, last: bool) -> Status | None:
        point, before = state.point, state.before
        try:
            gap = point.gap / (abs(row.objective) / self.cost + 1e-6)
            if (gap <= max(self.tol, 1e-5) or last) and self._solved(state, gap, last):
                return Status.CONVERGED
            if point.primal > max(before.primal / 2, 0):
                state.certificate = farkas_ray(self.program, self.factors, point.x, point.y - before.y)
            if state.certificate is None and point.dual > before.dual / 2:
                state.certificate = descent_ray(self.program, self.factors, point.y, point.x - before.x)
        except OutOfTime:
            return Status.TIME_LIMIT
        if state.certificate is not None:
            return state.certificate.status
        return (
            Status.STALLED
            if all(
                [
                    stall.reached(value + 1e-40, _PATIENCE)
                    for stall, value in zip(state.stalls, (point.gap, point.primal, point.dual))
                ]
            )
            else None
        )

    def _solved(self, state: State, gap: float, last: bool) -> bool:
        point = state.point
        error = optimality.error(self.program, point.x, point.y) if gap <= self.tol or last else np.inf
        if error <= self.tol or point.gap <= state.polished_at * 1e-3:
            state.polished_at = point.gap
            sides = self.method.active_sides(point, state.before)
            for candidate in polished(self.program, self.factors, state.answer, sides, point.proximal):
                if optimality.error(self.program, *candidate) <= min(self.tol, error):
                    state.answer = candidate
                    return True
        return error <= self.tol
