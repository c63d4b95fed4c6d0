"""How far a pair (x, y) is from optimal, in a measure that depends on neither the units nor the origin.

The usual measures divide by |x| or by the objective, which grow without limit as the origin moves away. So each error
is also held against the variables' reach, which the origin leaves alone.
"""

from enum import IntEnum
from functools import cached_property

import numpy as np

from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.program import EPSILON, Program, largest, rms, typical

ROUNDING = 8 * EPSILON  # of a sum's terms: what a sparse product and the solve before it may lose
_MOST_NOISE = 1e-7  # of q, as far enough along an unbounded ray, rounding would excuse any dual residual
_INACTIVE = 1e-4  # a constraint with less than this share of the forces on a variable does not hold it
_SETTLED = 0.7  # a distance that vanishes, however slowly, keeps about half of its size or less in a full step
_BEYOND = 2  # of |x|; a bound at zero must count
_STRICT = 1e-5  # of the plain gap. The last steps gain several digits each, so it costs one or two
_NEGLIGIBLE = 1e-11  # of the length, in scaled units: such a bound is a rounded zero
_LARGEST_TERMS = 100  # in scaled units: an x that has run off further must not widen its own allowance
_SHARE = 1e-2  # of a typical size, as one row or column may be much smaller than most
_FLOOR = 1e-6  # of a typical size: the least that a residual is divided by
_CANCELLED = 1e-3  # of its terms: the least that the objective counts as


class Grade(IntEnum):
    """How a point meets tol. From afar the whole feasible set can hide within a plain error, but not a strict one."""

    FAILS = 0
    PLAIN = 1
    STRICT = 2


class Optimality:
    def __init__(self, program: Program, x: Vector, y: Vector, earlier: Vector) -> None:
        """`earlier` is the x before, which shows the distances that are still on their way to zero."""
        self._program, self._x, self._y, self._earlier = program, x, y, earlier
        self._values, self._dual = program.evaluate(x, y)
        self._value_terms, self._dual_terms = program.terms(x, y)
        self._room = program.room(self._values)

    @cached_property
    def _gradient(self) -> Vector:
        return self._program.gradient(self._x)

    @cached_property
    def _noise(self) -> Vector:
        return ROUNDING * self._value_terms + EPSILON * typical(self._x)

    @cached_property
    def _distances(self) -> tuple[Vector, Vector]:
        """Along each variable: to the nearest inactive bound, and to the objective's minimum, once they settle."""
        program, slopes = self._program, abs(self._gradient)
        starts, variable, place, entry = program.influences
        values, gradient = program.evaluate(self._earlier, np.zeros_like(self._y))
        settled = (self._room > self._noise) & (self._room > _SETTLED * program.room(values))
        force = slopes + program.terms(np.zeros_like(self._x), self._y)[1] - abs(program.q)
        step = np.where(settled, self._room, np.inf)[place] / entry
        holding = abs(self._y)[place] * entry > _INACTIVE * (force[variable] + program.curvature[variable] * step)
        step[holding] = np.inf
        width = np.where(program.lower < program.upper, program.upper - program.lower, np.inf)
        to_bound = np.minimum.reduceat(np.minimum(step, width[place] / entry), starts)
        return to_bound, np.where(slopes > _SETTLED * abs(gradient), slopes / program.curvature, np.inf)

    def _nearby(self, distances: Vector) -> Vector:
        """Zero in place of a distance beyond |x|, as such a bound may stand for none."""
        return np.where(distances <= _BEYOND * abs(self._x), distances, 0)

    @cached_property
    def reach(self) -> Vector:
        """How far each variable can move before the problem changes character, or zero if nothing shows that."""
        return self._nearby(np.minimum(*self._distances))

    @cached_property
    def length(self) -> float:
        return typical(self.reach)

    @property
    def slope(self) -> float:
        return typical(self._gradient) or 1.0

    def grade(self, tol: float) -> Grade:
        """Hold the primal residual, the dual residual and the duality gap to tol, beyond their rounding errors."""
        program, dual = self._program, abs(self._dual)
        allowed = _BEYOND * (tol + program.precision + ROUNDING)
        if not (  # most points fail these looser tests, which are cheap
            -self._room.min() <= allowed * (largest(self._value_terms) + EPSILON)
            and largest(dual) <= allowed * (largest(self._dual_terms) + 1)
        ):
            return Grade.FAILS
        if self._meets(tol, 0.0, 0.0, _STRICT):
            return Grade.STRICT
        row_sizes = np.minimum(program.terms(self._nearby(self._distances[0]), self._y)[0], self.length)
        return Grade.PLAIN if self._meets(tol, program.precision, row_sizes, 1.0) else Grade.FAILS

    def _meets(self, tol: float, precision: float, row_sizes: Vector | float, share: float) -> bool:
        program, x, y, slopes = self._program, self._x, self._y, abs(self._gradient)
        noise, dual_noise = self._noise, ROUNDING * self._dual_terms + EPSILON * typical(self._dual_terms)
        # An x that has drifted along a ray of solutions must not blur a problem that is small beside it.
        noise = np.minimum(noise, max(ROUNDING * _LARGEST_TERMS, tol * self.length or np.inf))
        dual_noise = np.minimum(dual_noise, _MOST_NOISE * max(largest(program.q), 1))
        if precision:
            noise = noise + precision * np.minimum(self._value_terms + typical(x), _LARGEST_TERMS)
            dual_noise += precision * np.minimum(self._dual_terms, _LARGEST_TERMS)
        dual, slope = np.maximum(abs(self._dual) - dual_noise, 0), rms(slopes) or 1.0
        objective, terms = abs(x @ (self._gradient + program.q)) / 2, slopes @ abs(x)
        if not (
            (dual <= tol * (np.minimum(self._dual_terms, slopes + _SHARE * slope) + _FLOOR * slope)).all()
            and abs(x) @ abs(self._dual) <= max(tol, _MOST_NOISE) * (objective + 1) < np.inf
        ):
            return False
        # The gap is xᵀ·dual + yᵀ·slack. Its terms are not allowed to cancel.
        slack = abs(np.where(y == 0, 0.0, program.bound_towards(y) - self._values))
        gap, length = abs(y) @ np.maximum(slack - noise, 0), self.length + EPSILON
        floor, gains = _CANCELLED * _FLOOR * slope * length, slopes * self.reach
        gain = min(gains.sum(), len(x) * typical(gains))  # a few gains may be huge
        near_gap = gap + np.minimum(self.reach, length) @ dual - (EPSILON + precision) * terms
        # A row whose terms vanish needs a floor from the others. One with a bound of any size does not.
        bounds = abs(program.bound_towards(self._values - program.upper))
        row_floors = _FLOOR * np.where(bounds > _NEGLIGIBLE * max(length, 1), np.minimum(bounds, length), length)
        return bool(
            (-self._room - noise <= tol * (row_sizes + row_floors)).all()
            and gap + abs(x) @ dual <= tol * (objective + _CANCELLED * terms + floor)
            and near_gap <= tol * (share * gain + floor)
        )
