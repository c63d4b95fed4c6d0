"""Proofs of infeasibility. When there is no solution, the iterates run off along one (Banjac et al., 2019)."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchadmm.problems.qp.kkt import KKT
from torchadmm.problems.qp.matrices import Vector, largest
from torchadmm.problems.qp.polish import polished
from torchadmm.problems.qp.program import Pair, Program
from torchadmm.result import Status


class Tolerances(NamedTuple):
    defect: float  # allowed in a ray's equations, relatively
    reach: float  # a ray must rule out every solution up to this many times the size of the iterate


# A loose test decides whether a move is worth polishing, and a strict one whether it is reported.
_SUSPICION, _PROOF = Tolerances(1e-3, 1.0), Tolerances(1e-10, 1e4)
_CANCELLATION = 1e-9  # a margin this small beside its own terms may be the data's rounding


class Certificate(NamedTuple):
    status: Status
    ray: Vector


def find_certificate(program: Program, kkt: KKT, point: Pair, move: Pair, sides: Vector) -> Certificate | None:
    """Polish a move that looks like a ray, on the program without its constants, and test what comes out."""
    if _certify(program, point, move, _SUSPICION) is None:
        return None
    lower, upper = (np.where(np.isfinite(bound), 0.0, bound) for bound in (program.lower, program.upper))
    cone = replace(program, q=np.zeros_like(program.q), lower=lower, upper=upper)
    rays = chain(polished(cone, kkt, move, sides, 1.0), [move])
    return next(filter(None, (_certify(program, point, ray, _PROOF) for ray in rays)), None)


def _certify(program: Program, point: Pair, move: Pair, tolerances: Tolerances) -> Certificate | None:
    def proves(ray: Vector, costs: Vector, defect: Vector, multiplied: Vector) -> bool:
        # A ray with a defect d only rules out the points p for which |d|ᵀ|p| is below its margin.
        margin = -(costs @ ray) - _CANCELLATION * (abs(costs) @ abs(ray))
        doubt = tolerances.reach * (abs(defect) @ (1 + abs(multiplied)))
        return bool(doubt < margin and largest(defect) <= tolerances.defect * largest(ray))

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
