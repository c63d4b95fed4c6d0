"""Proofs of infeasibility. When there is no solution, the iterates run off along such a proof (Banjac et al., 2019)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.interior import Proximal
from torchadmm.problems.qp.kkt import Factors
from torchadmm.problems.qp.optimality import ROUNDING
from torchadmm.problems.qp.polish import polished
from torchadmm.problems.qp.program import Pair, Program, largest
from torchadmm.result import Status


class Tolerances(NamedTuple):
    defect: float  # allowed in a ray's equations, relatively
    reach: float  # a ray must rule out every solution up to this many times the size of the iterate


# A loose test decides whether a move is worth polishing, and a strict one whether it is reported.
_LOOSE, _STRICT = Tolerances(1e-5, 1.0), Tolerances(1e-10, 1e4)
_CANCELLATION = 10 * ROUNDING  # a margin this small beside its own terms may be rounding, and proves nothing
_SLIM = 1e-6  # of its terms: a margin within the default tol
_ACTIVE = 1e-6  # of a ray's largest entry: smaller ones are taken for zero


class Certificate(NamedTuple):
    status: Status
    ray: Vector
    slim: bool  # the margin is so small that the data's last digits may be its cause


def farkas_ray(program: Program, factors: Factors, x: Vector, move: Vector) -> Certificate | None:
    """No point is feasible if a v has v[:n] + Cᵀv[n:] = 0 and uᵀv₊ + lᵀv₋ < 0. `move` is a guess of it."""
    n, cone = len(x), replace(program, q=np.zeros_like(x))

    def certified(ray: Vector, tolerances: Tolerances) -> Certificate | None:
        ray = ray * np.isfinite(program.bound_towards(ray))
        ray[:n] = 0
        pushed = cone.evaluate(cone.q, ray)[1]
        ray[:n] = -pushed * np.isfinite(np.where(pushed < 0, program.upper[:n], program.lower[:n]))
        bounds = np.where(ray == 0, 0.0, program.bound_towards(ray))
        if not (margin := float(-(bounds @ ray) - _CANCELLATION * (abs(bounds) @ abs(ray)))) > 0:
            return None
        value_terms = cone.terms(x, ray)[0]
        defect = np.maximum(abs(pushed + ray[:n]) - ROUNDING * cone.terms(cone.q, ray)[1], 0)
        proven = _proves(ray, margin, defect, x, tolerances)
        if proven and tolerances is _STRICT:  # the terms must cancel, not merely be small in these units
            terms = cone.terms(cone.q, _significant(ray))[1]
            proven = not ((terms > 0) & (defect > terms / 2)).any()
        slim = margin < _SLIM * float(abs(ray) @ (abs(bounds) + value_terms))
        return Certificate(Status.PRIMAL_INFEASIBLE, ray, slim) if proven else None

    if (rough := certified(move, _LOOSE)) is None:
        return None
    sides = np.sign(_significant(rough.ray))
    rays = (y for _, y in _polished_rays(program, factors, (cone.q, rough.ray), sides))
    return next(filter(None, (certified(ray, _STRICT) for ray in chain([move], rays))), None)


def descent_ray(program: Program, factors: Factors, point: Pair, move: Vector) -> Certificate | None:
    """The objective falls for ever along v if Pv = 0, qᵀv < 0, and no bound is in the way. `move` is a guess of it."""
    (x, y), cone = point, replace(program, q=np.zeros_like(move))
    zero = np.zeros_like(y)

    def certified(ray: Vector, slope: Vector, tolerances: Tolerances) -> Certificate | None:
        if not (margin := float(-(slope @ ray) - _CANCELLATION * (abs(program.q) @ abs(ray)))) > 0:
            return None
        (values, bend), terms = cone.evaluate(ray, zero), cone.terms(ray, zero)
        defect = abs(np.concatenate([values * np.isfinite(program.bound_towards(values)), bend]))
        defect = np.maximum(defect - ROUNDING * np.concatenate(terms), 0)
        proven = _proves(ray, margin, defect, np.concatenate([y, cone.q]), tolerances)
        return (
            Certificate(Status.DUAL_INFEASIBLE, ray, margin < _SLIM * float(abs(program.q) @ abs(ray)))
            if proven
            else None
        )

    # Far from the origin q is mostly −Px, which magnifies a rough ray's defect. Along a true one the slopes agree.
    if certified(move, program.gradient(x), _LOOSE) is None:
        return None
    values = cone.evaluate(move, zero)[0]
    sides = np.where(np.isfinite(program.upper), 1.0, -1.0 * np.isfinite(program.lower))
    sides *= (abs(values) <= _ACTIVE * largest(move)) | np.isfinite(program.bound_towards(values))
    rays = (x for x, _ in _polished_rays(program, factors, (move, zero), sides))
    flat = (ray for ray in chain([move], rays) if _flat(cone, ray))
    return next(filter(None, (certified(ray, program.q, _STRICT) for ray in flat)), None)


def _significant(ray: Vector) -> Vector:
    return ray * (abs(ray) > _ACTIVE * largest(ray))


def _flat(cone: Program, ray: Vector) -> bool:
    """Whether vᵀPv cancels. A curvature that is merely small in these units still ends the descent."""
    ray = _significant(ray)
    return bool(ray @ cone.gradient(ray) <= _ACTIVE * (cone.curvature @ ray**2))


def _proves(ray: Vector, margin: float, defect: Vector, multiplied: Vector, tolerances: Tolerances) -> bool:
    """A ray with a defect d only rules out the points p for which dᵀ|p| is below its margin."""
    uncertainty = tolerances.reach * (defect @ (1 + abs(multiplied)))
    return bool(uncertainty < margin and largest(defect) <= tolerances.defect * largest(ray))


def _polished_rays(program: Program, factors: Factors, ray: Pair, sides: Vector) -> Iterator[Pair]:
    """A ray solves the program without its constants."""
    lower, upper = (np.where(np.isfinite(bound), 0.0, bound) for bound in (program.lower, program.upper))
    cone = replace(program, q=np.zeros_like(program.q), lower=lower, upper=upper)
    yield from polished(cone, factors, ray, np.where(program.lower == program.upper, 1.0, sides), Proximal())
