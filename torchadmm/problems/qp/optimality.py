"""How far a pair (x, y) is from optimal, and proofs of infeasibility.

When there is no solution, the iterates run off along such a proof (Banjac et al., 2019).
"""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchadmm.problems.qp.kkt import KKT, polished
from torchadmm.problems.qp.program import Pair, Program, Vector, largest
from torchadmm.problems.qp.scaling import Scaling
from torchadmm.result import Status

_ROUNDING = 20 * np.finfo(float).eps  # of a sum's terms: what a sparse product and the solve before it may lose
_MOST_NOISE = 1e-7  # of q; a tenth of the default tol


class OptimalityTest:
    """Works on the scaled program, but each test is relative row by row, so it holds in the user's units too.

    A quantity near zero needs an absolute floor: that is 1 in the user's units or in ours, whichever is stricter.
    """

    def __init__(self, program: Program, scaling: Scaling) -> None:
        self.program = program
        self._sizes = abs(program.P), abs(program.A), abs(program.transpose)
        self._row_floor = np.minimum(scaling.rows, 1.0)
        self._column_floor = np.minimum(scaling.cost * scaling.columns, 1.0)
        self._cost_floor = min(scaling.cost, 1.0)
        # Far enough along an unbounded ray, rounding would excuse any dual residual.
        self._most_noise = _MOST_NOISE * max(largest(program.q), 1.0)

    def error(self, x: Vector, y: Vector) -> float:
        """The worst of the relative primal residual, dual residual and duality gap, beyond their rounding errors."""
        program, (size_P, size_A, size_transpose) = self.program, self._sizes
        Ax, Px = program.A @ x, program.P @ x
        row_noise = _ROUNDING * (size_A @ abs(x))
        column_noise = np.minimum(_ROUNDING * (size_P @ abs(x) + size_transpose @ abs(y)), self._most_noise)
        dual = Px + program.q + program.transpose @ y
        primal = np.maximum(program.lower - Ax, Ax - program.upper)
        # The gap is xᵀ·dual + yᵀ·slack. Its terms are not allowed to cancel.
        slack = np.where(y == 0, 0.0, program.bound_towards(y) - Ax)
        gap = abs(x) @ np.maximum(abs(dual) - column_noise, 0) + abs(y) @ np.maximum(abs(slack) - row_noise, 0)
        errors = (
            (primal - row_noise) / (abs(Ax) + self._row_floor),
            (abs(dual) - column_noise) / (np.maximum(abs(Px), abs(program.q)) + self._column_floor),
            [gap / (abs(x @ (Px / 2 + program.q)) + self._cost_floor)],
        )
        worst = float(np.concatenate(errors).max())
        return np.inf if np.isnan(worst) else worst


class Tolerances(NamedTuple):
    defect: float  # allowed in a ray's equations, relatively
    reach: float  # a ray must rule out every solution up to this many times the size of the iterate


# A loose test decides whether a move is worth polishing, and a strict one whether it is reported.
_LOOSE, _STRICT = Tolerances(1e-3, 1.0), Tolerances(1e-10, 1e4)
_CANCELLATION = 1e-9  # a margin this small beside its own terms may be the data's rounding


class Certificate(NamedTuple):
    status: Status
    ray: Vector


def find_certificate(program: Program, kkt: KKT, point: Pair, move: Pair, sides: Vector) -> Certificate | None:
    """Polish a move that looks like a ray, on the program without its constants, and test what comes out."""
    if _certify(program, point, move, _LOOSE) is None:
        return None
    lower, upper = (np.where(np.isfinite(bound), 0.0, bound) for bound in (program.lower, program.upper))
    cone = replace(program, q=np.zeros_like(program.q), lower=lower, upper=upper)
    rays = chain(polished(cone, kkt, move, sides, 1.0), [move])
    return next(filter(None, (_certify(program, point, ray, _STRICT) for ray in rays)), None)


def _certify(program: Program, point: Pair, move: Pair, tolerances: Tolerances) -> Certificate | None:
    def proves(ray: Vector, costs: Vector, defect: Vector, multiplied: Vector) -> bool:
        # A ray with a defect d only rules out the points p for which |d|ᵀ|p| is below its margin.
        margin = -(costs @ ray) - _CANCELLATION * (abs(costs) @ abs(ray))
        uncertainty = tolerances.reach * (abs(defect) @ (1 + abs(multiplied)))
        return bool(uncertainty < margin and largest(defect) <= tolerances.defect * largest(ray))

    (x, y), (x_ray, y_ray) = point, move
    # No point is feasible if Aᵀv = 0 and uᵀv₊ + lᵀv₋ < 0.
    bound = program.bound_towards(y_ray)
    y_ray, bound = (np.where(np.isfinite(bound), values, 0.0) for values in (y_ray, bound))
    if proves(y_ray, bound, program.transpose @ y_ray, x):
        return Certificate(Status.PRIMAL_INFEASIBLE, y_ray)
    # The objective falls for ever along v if Pv = 0, qᵀv < 0, and no bound is in the way.
    if proves(x_ray, program.q, program.P @ x_ray, np.zeros_like(x)):
        Av = program.A @ x_ray
        if proves(x_ray, program.q, np.where(np.isfinite(program.bound_towards(Av)), Av, 0.0), y):
            return Certificate(Status.DUAL_INFEASIBLE, x_ray)
    return None
