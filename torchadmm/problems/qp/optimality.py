"""How far a pair (x, y) is from optimal, in a measure that depends on neither the units nor the origin."""

import numpy as np

from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.program import EPSILON, Program, largest, rms, typical

ROUNDING = 8 * EPSILON  # of a sum's terms: what a sparse product and the solve before it may lose
_MOST_NOISE = 1e-7  # of q, as far enough along an unbounded ray, rounding would excuse any dual residual
_INACTIVE = 1e-5  # a multiplier this small beside the gradient marks a bound that does not hold the point
_SHARE = 1e-2  # of a typical size, as one row or column may be much smaller than most
_ZERO = 1e-9  # of a typical size: the least that an error is divided by, so the default tol then asks for about ε


def length(program: Program, x: Vector, y: Vector, values: Vector, gradient: Vector) -> float:
    """A distance that matters at x: the typical one to the inactive bounds, or else to the objective's own minimum."""
    room, slope, bend = (
        np.minimum(values - program.lower, program.upper - values),
        rms(gradient),
        rms(program.curvature),
    )
    inactive = abs(y) <= _INACTIVE * (slope + bend * room if slope or bend else 1.0)
    return min(typical(room[inactive]) or (bend and slope / bend), rms(x))


def error(program: Program, x: Vector, y: Vector) -> float:
    """The worst of the relative primal residual, dual residual and duality gap, beyond their rounding errors.

    Each is taken relative to the sizes of its own terms, and also to the problem's length and slope at x. The terms
    grow when the origin is moved away, but the length and the slope stay as they were.
    """
    (values, dual), (value_terms, dual_terms), gradient = (
        program.evaluate(x, y),
        program.terms(x, y),
        program.gradient(x),
    )
    reach = length(program, x, y, values, gradient)
    slope = rms(gradient) + rms(program.curvature) * reach or 1.0
    noise = ROUNDING * (value_terms + rms(x) + EPSILON)
    violation = np.maximum(np.maximum(program.lower - values, values - program.upper) - noise, 0)
    dual = np.maximum(
        abs(dual) - np.minimum(ROUNDING * (dual_terms + rms(y) + EPSILON), _MOST_NOISE * max(largest(program.q), 1)), 0
    )
    # The gap is xᵀ·dual + yᵀ·slack. Its terms are not allowed to cancel.
    slack = abs(np.where(y == 0, 0.0, program.bound_towards(y) - values))
    gap, objective = abs(y) @ np.maximum(slack - noise, 0), abs(x @ (gradient + program.q)) / 2
    floor = _ZERO * reach + EPSILON**2
    errors = (
        largest(violation / (np.minimum(value_terms, 1e-3 * reach) + 1e3 * floor)),
        largest(dual / (np.minimum(dual_terms, abs(gradient) + _SHARE * slope) + 1e3 * _ZERO * slope)),
        gap / (slope * (len(x) * reach + floor)),
        (gap + abs(x) @ dual) / (objective + _SHARE * (abs(x) @ abs(gradient)) + slope * floor),
    )
    return max(errors) if sum(errors) < np.inf else np.inf
