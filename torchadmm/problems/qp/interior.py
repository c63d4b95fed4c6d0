"""A proximal interior-point method (Friedlander and Orban, 2012; Pougkakiotis and Gondzio, 2021).

With t = (x, Cx), each finite side of an inequality is sign·tᵢ + s = bound, with a slack s > 0 and a multiplier z > 0.
Each step is Mehrotra's predictor-corrector, with proximal terms about the present point. They leave the solution as it
is, and make the Newton system quasi-definite:

    (P + Θ + ρI)·Δx + Cᵀ·Δy = …
    C·Δx − (Θ⁻¹ + δI)·Δy = …        where Θ holds each tᵢ's sum of z/s, and is infinite for an equality
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.kkt import Factors, Solve
from torchadmm.problems.qp.program import EPSILON, Program, largest

_FIRST_PROXIMAL = 1e-8  # near √ε, where the proximal terms' error meets that of the factors
_START_WEIGHT = 1e6  # of an equality in the first least-squares problem, and the inverse of its ridge
_LAG, _FALL = 0.03, 10  # a proximal term falls by this factor when it leaves over this share of its residual
_RISE, _ATTEMPTS = 30, 8  # both rise by this factor when the factors are too inaccurate for refinement
_GOOD, _USABLE, _REFINEMENTS = 1e-2, 0.5, 3  # errors of a Newton step, relative to the residuals that it should cancel
_NOISE = 50 * EPSILON  # of a residual, relative to the point
_BLUR = 2 * EPSILON  # of a residual's terms: no step chases this much, as rounded constraints may leave no interior
_BLURRED = 1e-7  # the relative gap below which that is worth its cost
_LEAD = 1e-3  # the gap may not fall below this share of what infeasibility adds to it, or the steps would jam
_NEAREST, _FURTHEST = 0.99, 0.9999  # shares of the way to the boundary; the better the predictor did, the further


class Proximal(NamedTuple):
    rho: float = _FIRST_PROXIMAL
    delta: float = _FIRST_PROXIMAL


class Frame(NamedTuple):
    """Where a start expects the solution, how far from there it may be, and how large its multipliers."""

    centre: Vector
    length: float = 1.0
    slope: float = 1.0


@dataclass(slots=True)
class Point:
    frame: Frame
    x: Vector
    y: Vector
    pairs: Vector  # s, then z
    proximal: Proximal
    values: Vector  # t
    residual: Vector  # what a step must add to the Lagrangian's gradient, then to the equalities' rows
    slack_residual: Vector  # bound − sign·t − s
    primal: float  # the largest of each kind of residual
    dual: float
    gap: float  # sᵀz


class InteriorPoint:
    def __init__(self, program: Program, factors: Factors) -> None:
        self.program, self.factors = program, factors
        lower, upper, equal = program.lower, program.upper, program.lower == program.upper
        below, above = ((np.isfinite(bound) & ~equal).nonzero()[0] for bound in (lower, upper))
        self._place, self._bound = np.concatenate([below, above]), np.concatenate([-lower[below], upper[above]])
        self._sign = np.array([-1.0, 1.0]).repeat([len(below), len(above)])
        self._equal, self._target, self._rigid = 1.0 * equal, np.where(equal, lower, 0), np.where(equal, np.inf, 0)
        self._n, self._size, self._count = len(program.q), len(lower), len(self._place)

    def start(self, frame: Frame) -> Point:
        """Minimise the objective plus the squared distances to the bounds, then move s and z well inside."""
        program, n, stiffness = self.program, self._n, frame.slope / frame.length
        weight = stiffness * (self._equal * _START_WEIGHT + (np.bincount(self._place, minlength=self._size) > 0))
        base, gradient = program.evaluate(frame.centre, np.zeros(self._size))
        aim = np.minimum(np.maximum(program.lower, base), program.upper)
        solve = self.factors.factor(np.concatenate([weight[:n] + stiffness / _START_WEIGHT, -1 / weight[n:]]))
        move = solve(np.concatenate([(aim - base)[:n] * weight[:n] - gradient, (aim - base)[n:]]))
        move[~np.isfinite(move)] = 0
        values = np.concatenate([frame.centre + move[:n], aim[n:] + move[n:] / weight[n:]])
        y = weight * (values - aim)
        s, z = self._bound - self._sign * values[self._place], self._sign * y[self._place]
        share, violation = max(self._count, 1) ** -0.5, np.minimum(s, 0)
        least_s = max(share * np.sqrt(violation @ violation), frame.length)
        least_z = max(share * np.sqrt(z @ z), frame.slope)
        s = np.maximum(abs(s), least_s)
        pairs = np.concatenate([s, np.maximum(z, least_s * least_z / s)])
        proximal = Proximal(_FIRST_PROXIMAL * stiffness, _FIRST_PROXIMAL / stiffness)
        return self._point(frame, values[:n], y, pairs, proximal)

    def advance(self, point: Point) -> Point | None:
        """The next point, or None if rounding leaves no usable step."""
        rho, delta = point.proximal
        for _ in range(_ATTEMPTS):
            if (better := self._step(point, rho, delta)) is not None:
                return better
            rho, delta = rho * _RISE, delta * _RISE
        return None

    def active_sides(self, point: Point, before: Point) -> Vector:
        """1 for an entry of t that is heading for its upper bound, −1 for its lower, and otherwise 0.

        It goes by which of s and z shrank more (Tapia's indicator), so it needs no unit for either.
        """
        ratio = point.pairs / before.pairs
        active = ratio[: self._count] < ratio[self._count :]
        return np.sign(
            self._equal + np.bincount(self._place, self._sign * active * point.pairs[self._count :], self._size)
        )

    def _point(self, frame: Frame, x: Vector, y: Vector, pairs: Vector, proximal: Proximal) -> Point:
        n, s, z = self._n, pairs[: self._count], pairs[self._count :]
        y = y * self._equal + np.bincount(self._place, self._sign * z, self._size)
        values, gradient = self.program.evaluate(x, y)
        slack_residual = self._bound - self._sign * values[self._place] - s
        residual = (self._target - values) * self._equal
        primal, dual, gap = max(largest(residual), largest(slack_residual)), largest(gradient), float(s @ z)
        if gap < _BLURRED * largest(x) * largest(y):
            value_terms, dual_terms = self.program.terms(x, y)
            residual, gradient = _beyond_blur(residual, value_terms), _beyond_blur(gradient, dual_terms)
            slack_residual = _beyond_blur(slack_residual, value_terms[self._place])
            primal, dual = max(largest(residual), largest(slack_residual)), largest(gradient)
        residual[:n] = -gradient
        return Point(frame, x, y, pairs, proximal, values, residual, slack_residual, primal, dual, gap)

    def _step(self, point: Point, rho: float, delta: float) -> Point | None:
        n, count, place, sign, pairs = self._n, self._count, self._place, self._sign, point.pairs
        s, z, mu = pairs[:count], pairs[count:], point.gap / max(count, 1)
        theta = z / s
        weight = np.bincount(place, theta, self._size) + self._rigid
        compliance = 1 / weight
        compliance[:n] = 1
        shift = -delta - compliance
        shift[:n] = weight[:n] + rho
        solve = self.factors.factor(shift)

        # Δs = slack_residual − sign·Δt and Δz = pull − θ·Δs are eliminated, and recovered.
        def offset_for(pull: Vector) -> Vector:
            return np.bincount(place, sign * (pull - theta * point.slack_residual), self._size) * compliance

        def pair_moves(move: Vector, offset: Vector, pull: Vector) -> Vector:
            change = move * compliance - offset
            change[:n] = move[:n]
            s_move = point.slack_residual - sign * change[place]
            return np.concatenate([s_move, pull - theta * s_move])

        pull, progress = -z, 0.0
        if count:
            offset = offset_for(pull)
            moves = pair_moves(solve(point.residual - offset), offset, pull)
            primal_step, dual_step = self._step_lengths(moves / pairs, 1.0)
            progress = np.vdot(s + primal_step * moves[:count], z + dual_step * moves[count:]) / point.gap
            infeasibility = np.vdot(z, abs(point.slack_residual)) + np.vdot(abs(point.y[n:]), abs(point.residual[n:]))
            lead = _LEAD * infeasibility / point.gap
            # After a very short predictor, its second-order term would mislead.
            trust = min(10 * primal_step, 10 * dual_step, 1.0)
            pull = (mu * min(max(progress**3, lead), 1.0) - trust * moves[:count] * moves[count:]) / s - z
        # An error matters beside the residual, but not while the gap is far larger.
        x_size, y_size = largest(point.x) + EPSILON, largest(point.y) + EPSILON
        dual_scale = (
            point.dual
            + _GOOD * mu / (largest(point.x - point.frame.centre) + EPSILON)
            + _NOISE * max(y_size, point.frame.slope)
        )
        primal_scale = point.primal + _GOOD * mu / y_size + _NOISE * x_size
        offset = offset_for(pull)
        move = self._refined(solve, shift, point.residual - offset, dual_scale, primal_scale)
        if move is None:
            return None
        moves = pair_moves(move, offset, pull)
        primal_step, dual_step = self._step_lengths(moves / pairs, min(max(1 - progress, _NEAREST), _FURTHEST))
        if primal_step != dual_step:  # unequal steps add their difference times P·Δx to the dual residual
            bend = self.program.gradient(move[:n]) - self.program.q
            if largest((primal_step - dual_step) * bend - (1 - dual_step) * point.residual[:n]) > point.dual:
                primal_step = dual_step = min(primal_step, dual_step)
        moves[:count] *= primal_step
        moves[count:] *= dual_step
        proximal = Proximal(
            rho / _FALL if rho * largest(move[:n]) > _LAG * dual_scale else rho,
            delta / _FALL if delta * largest(move[n:]) > _LAG * primal_scale else delta,
        )
        y, pairs = point.y + dual_step * move, pairs + moves
        better = self._point(point.frame, point.x + primal_step * move[:n], y, pairs, proximal)
        return better if better.gap + better.primal + better.dual < np.inf else None

    def _step_lengths(self, ratios: Vector, share: float) -> tuple[float, float]:
        """For s and for z: at most 1, and at most `share` of the way to zero."""
        if not self._count:
            return 1.0, 1.0
        primal, dual = ratios[: self._count], ratios[self._count :]
        return share / max(share, -primal[primal.argmin()]), share / max(share, -dual[dual.argmin()])

    def _refined(self, solve: Solve, shift: Vector, right: Vector, dual: float, primal: float) -> Vector | None:
        """The Newton system's solution, or None if its errors are not small beside the scales of the two blocks."""

        def size(residual: Vector) -> float:
            return largest(residual[: self._n]) / dual + largest(residual[self._n :]) / primal

        move, best, least = solve(right), None, np.inf
        for _ in range(1 + _REFINEMENTS):
            residual = right - self.program.matrix @ move - shift * move
            if (error := size(residual)) < _GOOD:
                return move
            if not error < least / 2:
                break
            best, least, left = move, error, residual
            move = move + solve(residual)
        if best is None:
            return None
        noise = _NOISE * (self.program.magnitudes @ abs(best) + abs(shift * best))
        return best if size(np.maximum(abs(left) - noise, 0)) < _USABLE else None


def _beyond_blur(residual: Vector, terms: Vector) -> Vector:
    blur = _BLUR * terms
    return residual - np.minimum(np.maximum(residual, -blur), blur)
