"""How far a pair (x, y) is from optimal, in a measure that depends on neither the units nor the origin.

The usual measures divide by |x| or by the objective, which grow without limit as the origin moves away. So each error
is also held against the variables' reach, which the origin leaves alone.
"""

from functools import cached_property

import numpy as np

from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.program import EPSILON, Program, largest, rms, typical

ROUNDING = 8 * EPSILON  # of a sum's terms: what a sparse product and the solve before it may lose
_MOST_NOISE = 1e-7  # of q, as far enough along an unbounded ray, rounding would excuse any dual residual
_INACTIVE = 1e-4  # a constraint with less than this share of the forces on a variable does not hold it
_SHARE = 1e-2  # of a typical size, as one row or column may be much smaller than most
_FLOOR = 1e-6  # of a typical size: the least that a residual is divided by
_CANCELLED = 1e-3  # of its terms: the least that the objective counts as


class Optimality:
    def __init__(self, program: Program, x: Vector, y: Vector) -> None:
        self._program, self._x, self._y = program, x, y
        self._values, self._dual = program.evaluate(x, y)
        self._value_terms, self._dual_terms = program.terms(x, y)
        self._gradient = program.gradient(x)
        self._slopes = abs(self._gradient)
        self._room = np.minimum(self._values - program.lower, program.upper - self._values)
        self._noise = ROUNDING * self._value_terms + EPSILON * typical(x)

    @cached_property
    def reach(self) -> Vector:
        """How far each variable is from the nearest inactive constraint, or from the objective's minimum along it.

        It is at most |x|, and zero if nothing sets a distance.
        """
        program, (starts, variable, place, entry) = self._program, self._program.influences
        force = self._slopes + program.terms(np.zeros_like(self._x), self._y)[1] - abs(program.q)
        step = (self._room - self._noise)[place] / entry
        inactive = abs(self._y)[place] * entry <= _INACTIVE * (force[variable] + program.curvature[variable] * step)
        nearest = np.minimum.reduceat(np.where(inactive & (step > 0), step, np.inf), starts)
        nearest = np.fmin(nearest, self._slopes / program.curvature)
        return np.where(nearest < np.inf, np.minimum(nearest, abs(self._x)), 0)

    @cached_property
    def length(self) -> float:
        return typical(self.reach)

    @property
    def slope(self) -> float:
        return typical(self._gradient) or 1.0

    def error(self, *, lenient: bool = False) -> float:
        """The worst of the relative primal residual, dual residual and duality gap, beyond their rounding errors.

        Constraints must hold almost exactly, as most can. `lenient` is for those that conflict in their last digits.
        """
        program, x, y, slopes, noise = self._program, self._x, self._y, self._slopes, self._noise
        length, slope = self.length + EPSILON, rms(slopes) or 1.0
        row_sizes: Vector | float = _FLOOR * length
        if lenient:
            noise = noise + program.precision * (self._value_terms + typical(x))
            row_sizes = row_sizes + np.minimum(program.terms(self.reach, y)[0], length)
        dual_noise = ROUNDING * self._dual_terms + EPSILON * typical(self._dual_terms)
        dual = np.maximum(abs(self._dual) - np.minimum(dual_noise, _MOST_NOISE * max(largest(program.q), 1)), 0)
        # The gap is xᵀ·dual + yᵀ·slack. Its terms are not allowed to cancel.
        slack = abs(np.where(y == 0, 0.0, program.bound_towards(y) - self._values))
        gap, terms, floor = abs(y) @ np.maximum(slack - noise, 0), slopes @ abs(x), _CANCELLED * _FLOOR * slope * length
        near_gap = gap + np.minimum(self.reach, length) @ dual - EPSILON * terms
        gains = slopes * self.reach  # a few may be huge, so their median counts too
        errors = (
            largest(np.maximum(-self._room - noise, 0) / row_sizes),
            largest(dual / (np.minimum(self._dual_terms, slopes + _SHARE * slope) + _FLOOR * slope)),
            (gap + abs(x) @ dual) / (abs(x @ (self._gradient + program.q)) / 2 + _CANCELLED * terms + floor),
            near_gap / (min(gains.sum(), len(x) * typical(gains)) + floor),
        )
        import os

        if os.environ.get("VV"):
            print("   err %.0e %.0e %.0e %.0e" % errors, "L %.0e G %.0e" % (length, slope), lenient)
        return max(errors) if sum(errors) < np.inf else np.inf
