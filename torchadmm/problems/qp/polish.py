"""Polishing: guess which bounds are active, and solve the equality-constrained problem that is left."""

from collections.abc import Iterator

import numpy as np

from torchadmm.problems.qp.inputs import Vector
from torchadmm.problems.qp.interior import Proximal
from torchadmm.problems.qp.kkt import Factors
from torchadmm.problems.qp.program import Pair, Program, largest

_RIGID = 1e60  # a diagonal entry that holds its unknown still
_REFINEMENTS = 8  # at most; refinement ends as soon as a step fails to halve the error
_LEAST_PROXIMAL = 1e-8  # with no barrier, only these terms keep the pivots from zero
_GUESSES = 3  # each costs a factorisation


def polished(program: Program, factors: Factors, point: Pair, sides: Vector, proximal: Proximal) -> Iterator[Pair]:
    """Candidates, which the caller must verify. `sides` is 1 at an upper bound, −1 at a lower one, and 0 between.

    Each candidate corrects the guess before it, as a primal-dual active-set method does, while the corrections shrink.
    """
    (x, y), n = point, len(program.q)
    inequality, corrections = program.lower < program.upper, np.inf
    lift = max(1.0, _LEAST_PROXIMAL / np.sqrt(proximal.rho * proximal.delta))
    proximal = Proximal(proximal.rho * lift, proximal.delta * lift)
    for _ in range(_GUESSES):
        active = sides != 0
        bound, moving = np.where(active, program.bound_towards(sides), 0), np.concatenate([~active[:n], active[n:]])
        shift = np.where(moving, proximal.rho, _RIGID)
        shift[n:] = np.where(moving[n:], -proximal.delta, -_RIGID)
        # The regularised factors refine towards the nearest solution, which suits degenerate problems.
        solve = factors.factor(shift)
        x, y, error = np.where(active[:n], bound[:n], x), y * active, np.inf
        y[:n] = 0
        for left in range(_REFINEMENTS, -1, -1):
            values, gradient = program.evaluate(x, y)
            residual = np.concatenate([-gradient, bound[n:] - values[n:]]) * moving
            before, error = error, largest(residual)
            if not (left and 0 < error < before / 2):
                break
            move = solve(residual) * moving
            x = x + move[:n]
            y[n:] += move[n:]
        if not error <= 10 * before:  # refinement diverged, so the factors are of no use
            return
        y[:n] = -gradient * active[:n]
        released = inequality & (sides * y < 0)
        y[released] = 0
        yield x, y
        guess = np.where(active, sides * ~released, 1.0 * (values > program.upper) - (values < program.lower))
        before, corrections = corrections, int(np.count_nonzero(guess != sides))
        if not 0 < corrections <= before / 2:
            return
        sides = guess
