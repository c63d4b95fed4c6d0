"""Polishing: guess which rows are active, and solve the equality-constrained problem that is left."""

from collections.abc import Iterator

import numpy as np

from torchadmm.problems.qp.kkt import KKT
from torchadmm.problems.qp.matrices import Vector, largest
from torchadmm.problems.qp.program import Pair, Program

_ACTIVE_WEIGHT = 1e7  # times rho; near 1/√ε, where the regularisation's error meets that of the factors
_REFINEMENTS = 8  # at most; refinement ends as soon as a step fails to halve the error
_GUESSES = 4  # each costs a factorisation, and ADMM will soon offer a better first guess
_ROUNDING = 4 * np.finfo(float).eps  # a residual that no refinement can lower


def active_sides(program: Program, z: Vector) -> Vector:
    """1 for a row that is held at its upper bound, −1 at its lower, and 0 for a free one. Equalities count as 1."""
    upper = (program.lower == program.upper) | (z >= program.upper)
    return np.where(upper, 1.0, np.where(z <= program.lower, -1.0, 0.0))


def polished(program: Program, kkt: KKT, point: Pair, sides: Vector, rho: float) -> Iterator[Pair]:
    """Candidates for (x, y), which the caller must verify.

    Each corrects the guess before it, as a primal-dual active-set method does, for as long as the corrections shrink.
    """
    x, y = point
    inequality, corrections = program.lower < program.upper, np.inf
    for _ in range(_GUESSES):
        active = sides != 0
        solve = kkt.factor(rho * np.where(active, _ACTIVE_WEIGHT, _ACTIVE_WEIGHT**-2), rho / _ACTIVE_WEIGHT)
        if solve is None:
            return
        # The regularised factors refine towards the nearest solution, which suits degenerate problems.
        bound, y, error = program.bound_towards(sides), y * active, np.inf
        for _ in range(_REFINEMENTS):
            dual, primal = program.dual_residual(x, y), np.where(active, program.A @ x - bound, 0.0)
            before, error = error, largest(dual) + rho * largest(primal)
            if not _ROUNDING * (largest(y) + rho * largest(x)) < error < before / 2:
                break
            x_move, y_move = solve(dual, primal)
            x, y = x + x_move, y + y_move * active
        released = inequality & (sides * y < 0)
        y = np.where(released, 0.0, y)
        yield x, y
        Ax = program.A @ x
        guess = np.where(active, sides * ~released, 1.0 * (Ax > program.upper) - (Ax < program.lower))
        before, corrections = corrections, int(np.count_nonzero(guess != sides))
        if not 0 < corrections <= before / 2:
            return
        sides = guess
