"""A quadratic program as a solver of the driver: interior-point steps, and the review of each."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from torchadmm.clock import OutOfTime
from torchadmm.driver.loop import Turn
from torchadmm.driver.stall import Stall
from torchadmm.problems.qp.interior import Frame, InteriorPoint, Point
from torchadmm.problems.qp.kkt import Factors
from torchadmm.problems.qp.optimality import Grade, Optimality
from torchadmm.problems.qp.polish import polished
from torchadmm.problems.qp.program import EPSILON, Pair, Program, largest, typical
from torchadmm.problems.qp.rays import Certificate, descent_ray, farkas_ray
from torchadmm.result import Iteration, Status

METHOD = "interior_point"
_PATIENCE = 40  # iterations; on an ill-conditioned problem the multipliers can take dozens to grow to their size
_LEAST_OBJECTIVE = 1e-6  # of the start's length times its slope, so that an optimum of zero comes to be tested
_NEAR = 1e-5  # the relative gap from which the active set is usually clear
_POLISH_AGAIN = 1e-3  # a try costs as much as an iteration or two, so the gap must fall this far between tries
_STUCK = 0.9  # a residual that keeps this share in a step may have nowhere to go
_SLOW = 0.3  # a healthy step leaves less than this share of the gap
_MISJUDGED = 1e5  # a start is made again if its length was wrong by this factor
_RESTARTS = 3  # each gains at least that factor, and float64 has room for few
_HEADROOM = 10  # a start does better too far out than too far in
_SLIM_WAIT = 10  # iterations for which a proof with a slim margin waits, in case a point within tol turns up
_RESERVE_WAIT = 10  # iterations without progress, after which a point within tol is not worth improving


@dataclass
class Attempt:
    """The progress from one start."""

    point: Point
    before: Point
    reserve: Pair | None = None  # the last point that was within tol, but not strictly so
    since_reserve: Stall = field(default_factory=Stall)
    polished_at: float = np.inf  # the gap at the last try
    stalls: tuple[Stall, ...] = field(default_factory=lambda: (Stall(), Stall(), Stall()))

    def stalled(self) -> bool:
        errors = self.point.gap, self.point.primal, self.point.dual
        floor = 1e-40 * self.point.frame.length  # the gap can fall for ever, to no purpose
        reached = [stall.reached(error + floor, _PATIENCE) for stall, error in zip(self.stalls, errors, strict=True)]
        return all(reached)


@dataclass
class State:
    """In scaled units."""

    attempt: Attempt
    answer: Pair
    restarts: int = 0
    certificate: Certificate | None = None
    waited: int = 0  # iterations since the certificate was found

    def accept(self, answer: Pair) -> Status:
        self.answer, self.certificate = answer, None
        return Status.CONVERGED


class Quadratic:
    def __init__(self, program: Program, factors: Factors, cost: float, tol: float) -> None:
        self.program, self.factors, self.cost, self.tol = program, factors, cost, tol
        self.method = InteriorPoint(program, factors)

    def init(self) -> State:
        point = self.method.start(Frame(np.zeros_like(self.program.q)))
        return State(Attempt(point, point), (point.x, point.y))

    def step(self, state: State, turn: Turn) -> Iteration:
        attempt = state.attempt
        try:
            if (point := self.method.advance(attempt.point)) is None:
                turn.stop = Status.STALLED
            else:
                attempt.before, attempt.point, state.answer = attempt.point, point, (point.x, point.y)
        except OutOfTime:
            turn.stop = Status.TIME_LIMIT
        turn.all_reduce(())
        point = attempt.point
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
        assert row.objective is not None
        attempt, point = state.attempt, state.attempt.point
        gap = point.gap / (abs(row.objective) / self.cost + _LEAST_OBJECTIVE * point.frame.length * point.frame.slope)
        if gap <= max(self.tol, _NEAR) or last or state.certificate:
            grade, answer = self._graded(attempt, gap <= self.tol or last or point.gap > attempt.before.gap)
            if grade == Grade.STRICT:
                return state.accept(answer)
            if grade == Grade.PLAIN:
                attempt.reserve = answer
        errors = point.gap + point.primal + point.dual
        if attempt.reserve and (last or attempt.since_reserve.reached(errors, _RESERVE_WAIT)):
            return state.accept(attempt.reserve)
        try:
            if attempt.reserve is None and (proof := state.certificate or self._certificate(attempt)):
                state.certificate, state.waited = proof, state.waited + 1
                return proof.status if last or not proof.slim or state.waited > _SLIM_WAIT else None
            if not last and state.restarts < _RESTARTS and (start := self._better_start(attempt, gap)):
                state.attempt, state.restarts = Attempt(start, start), state.restarts + 1
        except OutOfTime:
            return state.accept(attempt.reserve) if attempt.reserve else Status.TIME_LIMIT
        return Status.STALLED if attempt.reserve is None and state.attempt.stalled() else None

    def _graded(self, attempt: Attempt, promising: bool) -> tuple[Grade, Pair]:
        """The best of the iterate and the polished points. All are tested, so a bad guess only costs time."""
        program, point, before = self.program, attempt.point, attempt.before
        if not program.q.any() and program.room(zero := np.zeros_like(point.y)).min() >= 0:
            return Grade.STRICT, (np.zeros_like(point.x), zero)  # exact, and no relative error falls on the way to it
        due = point.gap < attempt.polished_at * _POLISH_AGAIN
        grade, best = self._polished(attempt) if due else (Grade.FAILS, (point.x, point.y))
        if grade == Grade.STRICT or not promising:
            return grade, best
        own = Optimality(program, point.x, point.y, before.x).grade(self.tol)
        if own == Grade.STRICT and not due:  # a polished point lies exactly on its bounds, so it is worth a last try
            grade, best = self._polished(attempt)
        return (grade, best) if grade >= own else (own, (point.x, point.y))

    def _polished(self, attempt: Attempt) -> tuple[Grade, Pair]:
        point, attempt.polished_at = attempt.point, attempt.point.gap
        grade, best, sides = Grade.FAILS, (point.x, point.y), self.method.active_sides(point, attempt.before)
        with suppress(OutOfTime):
            for candidate in polished(self.program, self.factors, best, sides, point.proximal):
                if (found := Optimality(self.program, *candidate, point.x).grade(self.tol)) > grade:
                    grade, best = found, candidate
                if grade == Grade.STRICT:
                    break
        return grade, best

    def _certificate(self, attempt: Attempt) -> Certificate | None:
        """Look for a ray wherever a residual has stopped falling."""
        point, before, found = attempt.point, attempt.before, None
        if point.primal > _STUCK * before.primal + EPSILON * largest(point.x):
            found = farkas_ray(self.program, self.factors, point.x, point.y - before.y)
        if found is None and point.dual > _STUCK * before.dual + EPSILON * largest(point.y):
            found = descent_ray(self.program, self.factors, (point.x, point.y), point.x - before.x)
        return found

    def _better_start(self, attempt: Attempt, gap: float) -> Point | None:
        """A fresh start, if the iterates show that the last one had the wrong scale."""
        point, frame, program = attempt.point, attempt.point.frame, self.program
        travelled, slow = largest(point.x - frame.centre), point.gap > _SLOW * attempt.before.gap
        if travelled > _MISJUDGED * frame.length and gap > _NEAR:
            # x is crawling towards bounds that were taken to stand for none, or has leapt to them.
            room = np.concatenate([point.values - program.lower, program.upper - point.values])
            length = typical(room[room > _HEADROOM**2 * travelled]) if slow else 0.0
            if length or travelled > _MISJUDGED**2 * frame.length:
                return self.method.start(frame._replace(length=length or travelled))
        elif slow and gap <= _NEAR:  # the problem may be a speck, far from the origin
            found = Optimality(program, point.x, point.y, attempt.before.x)
            # Its length must begin to show through the residuals, and clearly so before a reserve is given up.
            blur = max(point.primal, point.gap / len(point.y) / found.slope) / _HEADROOM**2
            least = max(blur, _HEADROOM * point.primal) if attempt.reserve else blur
            if least < found.length < frame.length / _MISJUDGED:
                return self.method.start(Frame(point.x, _HEADROOM * found.length, found.slope))
        return None
