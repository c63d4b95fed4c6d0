"""How far a pair (x, y) is from optimal, in a measure that depends on neither the units nor the origin.

The usual measures divide by |x| or by the objective, which grow without limit as the origin moves away. So each error
is also held against the variables' reach, which the origin leaves alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.program import EPSILON, Program, largest, rms, typical

ROUNDING = 8 * EPSILON  # of a sum's terms: what a sparse product and the solve before it may lose
_MOST_NOISE = 1e-7  # of q, as far enough along an unbounded ray, rounding would excuse any dual residual
_INACTIVE = 1e-4  # a constraint with less than this share of the forces on a variable does not hold it
_SETTLED = 0.7  # a distance that vanishes, however slowly, keeps about half of its size or less in a full step
_BEYOND = 2  # of |x|; a bound at zero must count
_STRICT = float(__import__('os').environ.get('ST',1e-5))  # of the plain gap. The last steps gain several digits each, so it costs one or two
_LARGEST_TERMS = 100  # in scaled units: an x that has run off further must not widen its own allowance
_SHARE = 1e-2  # of a typical size, as one row or column may be much smaller than most
_FLOOR = 1e-6  # of a typical size: the least that a residual is divided by
_CANCELLED = 1e-3  # of its terms: the least that the objective counts as


class Errors(NamedTuple):
    """The worst of the relative primal residual, dual residual and duality gap, beyond their rounding errors."""

    plain: float = np.inf
    strict: float = np.inf  # from afar, the whole feasible set can hide within a plain error


class Optimality:
    def __init__(self, program: Program, x: Vector, y: Vector, earlier: Vector) -> None:
        """`earlier` is the x before, which shows the distances that are still on their way to zero."""
        self._program, self._x, self._y, self._earlier = program, x, y, earlier
        self._values, self._dual = program.evaluate(x, y)
        self._value_terms, self._dual_terms = program.terms(x, y)
        self._gradient = program.gradient(x)
        self._slopes = abs(self._gradient)
        self._room = program.room(self._values)
        self._noise = ROUNDING * self._value_terms + EPSILON * typical(x)

    @cached_property
    def reach(self) -> Vector:
        """How far each variable is from the nearest inactive constraint, or from the objective's minimum along it.

        It is zero where that distance has not settled, and where it is beyond |x|, as such a bound may stand for none.
        """
        program, x, slopes = self._program, self._x, self._slopes
        starts, variable, place, entry = program.influences
        values, gradient = program.evaluate(self._earlier, np.zeros_like(self._y))
        settled = (self._room > self._noise) & (self._room > _SETTLED * program.room(values))
        force = slopes + program.terms(np.zeros_like(x), self._y)[1] - abs(program.q)
        step = np.where(settled, self._room, np.inf)[place] / entry
        holding = abs(self._y)[place] * entry > _INACTIVE * (force[variable] + program.curvature[variable] * step)
        step[holding] = np.inf
        to_minimum = np.where(slopes > _SETTLED * abs(gradient), slopes / program.curvature, np.inf)
        nearest = np.minimum(np.minimum.reduceat(step, starts), to_minimum)
        return np.where(nearest <= _BEYOND * abs(x), nearest, 0)

    @cached_property
    def length(self) -> float:
        return typical(self.reach)

    @property
    def slope(self) -> float:
        return typical(self._gradient) or 1.0

    def errors(self) -> Errors:
        program, x, y, slopes, noise = self._program, self._x, self._y, self._slopes, self._noise
        length, slope = self.length + EPSILON, rms(slopes) or 1.0
        dual_noise = ROUNDING * self._dual_terms + EPSILON * typical(self._dual_terms)
        dual = np.maximum(abs(self._dual) - np.minimum(dual_noise, _MOST_NOISE * max(largest(program.q), 1)), 0)
        columns = largest(dual / (np.minimum(self._dual_terms, slopes + _SHARE * slope) + _FLOOR * slope))
        objective, terms = abs(x @ (self._gradient + program.q)) / 2, slopes @ abs(x)
        unexcused = abs(x) @ abs(self._dual) / (objective + terms + 1)
        floor, gains = _CANCELLED * _FLOOR * slope * length, slopes * self.reach
        gain = min(gains.sum(), len(x) * typical(gains))  # a few gains may be huge
        slack = abs(np.where(y == 0, 0.0, program.bound_towards(y) - self._values))
        dual_gap, near_dual_gap = abs(x) @ dual, np.minimum(self.reach, length) @ dual - EPSILON * terms

        def worst(noise: Vector, row_sizes: Vector | float, share: float) -> float:
            # The gap is xᵀ·dual + yᵀ·slack. Its terms are not allowed to cancel.
            gap = abs(y) @ np.maximum(slack - noise, 0)
            errors = (
                largest(np.maximum(-self._room - noise, 0) / (row_sizes + _FLOOR * length)),
                columns,
                unexcused,
                (gap + dual_gap) / (objective + _CANCELLED * terms + floor),
                (gap + near_dual_gap) / (share * gain + floor),
            )
            import os
            if os.environ.get('VV'): print('   err %.0e %.0e %.0e %.0e %.0e'%errors,'L %.0e G %.0e'%(length,slope),share)
            return max(errors) if sum(errors) < np.inf else np.inf

        coarse = program.precision * np.minimum(self._value_terms + typical(x), _LARGEST_TERMS)
        row_sizes = np.minimum(program.terms(self.reach, y)[0], length)
        return Errors(worst(noise + coarse, row_sizes, 1.0), worst(noise, 0.0, _STRICT))
