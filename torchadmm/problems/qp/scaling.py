"""Equilibration. It gives the same scaled program whatever the units of the variables, the rows and the objective."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchadmm.linalg.fill import row_numbers
from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.kkt import Factors
from torchadmm.problems.qp.program import Indices, Program, largest, rms, typical, with_values

_SINKHORN_SWEEPS, _RUIZ_SWEEPS = 2, 3  # only the orders of magnitude matter, and they settle early
_NEGLIGIBLE = 1e-13  # converted files hold such bounds where they mean zero, and those must not set the first length
_FAR = 1e6  # nor must a bound that is this many times as large as the others, which stands for none
_BOUND_WEIGHT = 1e-3  # a bound moves with the origin, so it only settles units that the objective leaves open
_PRICE_SPREAD = 1e8  # times the median: a dearer variable would push the others' costs under its rounding
_RIDGE = 1e-12  # keeps the equations for the units definite where nothing settles them


class Scaling(NamedTuple):
    """The user's (x, Cx) is the scaled one times `units`, and the user's objective is the scaled one times `cost`."""

    units: Vector
    cost: float


def equilibrate(program: Program, factors: Factors) -> tuple[Program, Scaling]:
    """Units in which the matrix, the solution and the multipliers are all near 1. It overwrites `factors`."""
    matrix, n = program.matrix, len(program.q)
    row, column = row_numbers(matrix), matrix.indices.astype(np.intp)
    coupling = 1.0 * ((row < n) != (column < n))
    counts = np.bincount(row, coupling).astype(float)
    ends = np.array([program.lower, program.upper])
    ends[abs(ends) < _NEGLIGIBLE * min(largest(ends[np.isfinite(ends)]), 1.0)] = 0
    units, priced = _geometric_units(program, factors, row, coupling, counts, ends)
    # Stray tiny entries mislead a geometric mean. Sinkhorn's sweeps go by the mean entry, and Ruiz's by the largest.
    scale, sizes = np.concatenate([units[:n], 1 / units[n:]]), with_values(matrix, abs(matrix.data) * coupling)
    for part in (slice(n, None), slice(n)) * _SINKHORN_SWEEPS:
        np.divide(counts[part], (sizes @ scale)[part], out=scale[part], where=counts[part] > 0)
    curvature = np.zeros_like(scale)
    curvature[:n] = program.curvature / (typical(program.curvature * scale[:n] ** 2) or 1.0)
    for _ in range(_RUIZ_SWEEPS):
        peaks = np.maximum(np.maximum.reduceat(sizes.data * scale[column], matrix.indptr[:-1]), curvature * scale)
        np.sqrt(scale / peaks, out=scale, where=peaks > 0)
    units = np.concatenate([scale[:n], 1 / scale[n:]])
    linear, quadratic = rms(units[:n] * program.q), rms(program.curvature * units[:n] ** 2)
    length = _length(ends / units) or (quadratic and linear / quadratic) or 1.0
    units *= np.where(priced | ~priced.any(), length, 1.0)  # a part with no cost has its length from its own bounds
    units[:n] = _affordable(program, units[:n])
    cost = max(rms(units[:n] * program.q), rms(program.curvature * units[:n] ** 2)) or 1.0
    scale = np.concatenate([units[:n], cost / units[n:]])
    scaled = with_values(matrix, matrix.data * (scale / cost)[row] * scale[column])
    factors.load(scaled.data)
    q, lower, upper = program.q * units[:n] / cost, program.lower / units, program.upper / units
    return Program(scaled, q, lower, upper, program.precision), Scaling(units, cost)


def _geometric_units(
    program: Program, factors: Factors, row: Indices, coupling: Vector, counts: Vector, ends: Vector
) -> tuple[Vector, NDArray[np.bool_]]:
    """Curtis and Reid's (1972) scaling: least squares on the logarithms, which undoes a change of units exactly.

    With e = log(units) and γ = log(cost), each entry of C asks for log|Cᵢⱼ| + eⱼ − eᵢ = 0. Each variable asks for
    eⱼ = p·(γ − log(price)), where the price is Pⱼⱼ and p = ½, or else |qⱼ| and p = 1. The normal equations are a
    graph's Laplacian, with the pattern of the KKT matrix. The mask is of those that the graph connects to a price.
    """
    n, curved = len(program.q), program.curvature > 0
    pull = np.bincount(row, np.log(abs(program.matrix.data), where=coupling > 0, out=np.zeros(len(row)))).astype(float)
    pull[:n] *= -1
    power = np.zeros_like(pull)
    power[:n] = np.where(curved, 0.5, program.q != 0)
    size = np.minimum(*np.where(ends == 0, np.inf, abs(ends)))
    size[:n] = np.where(curved, program.curvature**-0.5, np.where(program.q != 0, 1 / abs(program.q), size[:n]))
    weight = np.where(power > 0, 1.0, _BOUND_WEIGHT * (size < np.inf))
    wish = np.log(size, where=size < np.inf, out=np.zeros_like(size))
    factors.load(-coupling)
    solve = factors.factor(counts + weight + _RIDGE * (1 + counts))
    base, slope = solve(pull + weight * wish), solve(power)
    stiffness = power @ (power - slope)  # of the sum of squares in γ
    return np.exp(base + slope * (power @ (base - wish) / stiffness if stiffness > 1e-6 else 0.0)), slope != 0


def _affordable(program: Program, units: Vector) -> Vector:
    """Shrink the unit of a variable whose cost dwarfs the others', through a stray tiny entry or a huge penalty."""
    linear, quadratic = abs(program.q) * units, program.curvature * units**2
    most = _PRICE_SPREAD * max(typical(linear), typical(np.maximum(linear, quadratic)))
    return units * np.fmin(np.minimum(most / linear, np.sqrt(most / quadratic)), 1.0)


def _length(ends: Vector) -> float:
    """How large the bounds suggest that x is, or zero. Those that exclude the origin are sure to matter."""
    forced = rms(np.maximum(ends[0], 0) + np.minimum(ends[1], 0))
    sizes = abs(ends[np.isfinite(ends) & (ends != 0)])
    return max(forced, typical(sizes[sizes <= _FAR * (forced or sizes.min(initial=np.inf))]))
