"""The linear system behind the x-step, and polishing, which solves it for a guess of the active rows."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from torchadmm.problems.qp.program import Indices, Pair, Program, Vector, largest, row_numbers, symmetric_factors

Solver = Callable[[Vector, Vector], Pair]
_ACTIVE_WEIGHT = 1e7  # times rho; near 1/√ε, where the regularisation's error meets that of the factors
_REFINEMENTS = 8  # at most; refinement ends as soon as a step fails to halve the error
_GUESSES = 4  # each costs a factorisation, and ADMM will soon offer a better first guess
_ROUNDING = 4 * np.finfo(float).eps  # a residual that no refinement can lower


class KKT:
    """Solves for the moves that cancel a dual and a primal residual, with a weight wᵢ on each row of A:

        (P + σI)·Δx + Aᵀ·Δy = −dual
        A·Δx − Δy/w = −primal

    Rows that bound one variable are eliminated. What is left is quasi-definite, so it factors in any order, and the
    weights touch only its diagonal: the pattern and the ordering are found once.
    """

    def __init__(self, program: Program) -> None:
        P, A = program.P, program.A
        self._n = n = A.shape[1]
        lengths = np.diff(A.indptr)
        self._coupling, self._bounds = np.flatnonzero(lengths != 1), np.flatnonzero(lengths == 1)
        self._bounded, self._entries = A.indices[A.indptr[self._bounds]].astype(np.intp), A.data[A.indptr[self._bounds]]
        self._curvature = P.diagonal()
        kept = np.repeat(lengths != 1, lengths)
        row, column = n + np.repeat(np.arange(len(self._coupling)), lengths[self._coupling]), A.indices[kept]
        self._order = self._place = np.arange(n + len(self._coupling))
        self._ordered = False
        self._arrange(
            np.concatenate([P.data, A.data[kept], A.data[kept], np.ones(len(self._order))]),
            np.concatenate([row_numbers(P), row, column, self._order]),
            np.concatenate([P.indices, column, row, self._order]),
        )

    def factor(self, weights: Vector, sigma: float) -> Solver | None:
        """A function from (dual, primal) to (Δx, Δy), or None if rounding made the matrix singular."""
        n, bounds, bounded, coupling, entries = self._n, self._bounds, self._bounded, self._coupling, self._entries
        order, place, bound_weights = self._order, self._place, weights[bounds]
        upper = self._curvature + sigma + np.bincount(bounded, bound_weights * entries**2, n)
        self._matrix.data[self._diagonal] = np.concatenate([upper, -1 / weights[coupling]])[order]
        factors = symmetric_factors(self._matrix, ordered=self._ordered)
        if factors is None:
            return None
        if not self._ordered:
            self._ordered, self._place = True, factors.perm_c.astype(np.intp)
            self._order = np.argsort(self._place)
            self._arrange(self._matrix.data, self._place[self._matrix.indices], self._place[row_numbers(self._matrix)])

        def solve(dual: Vector, primal: Vector) -> Pair:
            weighted = bound_weights * primal[bounds]
            right = np.concatenate([dual + np.bincount(bounded, entries * weighted, n), primal[coupling]])
            moves = -factors.solve(right[order])[place]
            y_move = np.empty_like(primal)
            y_move[coupling] = moves[n:]
            y_move[bounds] = weighted + bound_weights * entries * moves[bounded]
            return moves[:n], y_move

        return solve

    def _arrange(self, values: Vector, rows: Indices, columns: Indices) -> None:
        places = rows.astype(np.intc), columns.astype(np.intc)
        self._matrix = sp.csc_array((values, places), shape=(len(self._order),) * 2)
        self._diagonal = np.flatnonzero(self._matrix.indices == row_numbers(self._matrix))


def active_sides(program: Program, z: Vector) -> Vector:
    """1 for a row that is held at its upper bound, −1 at its lower, and 0 for a free one. Equalities count as 1."""
    upper = (program.lower == program.upper) | (z >= program.upper)
    return np.where(upper, 1.0, np.where(z <= program.lower, -1.0, 0.0))


def polished(program: Program, kkt: KKT, point: Pair, sides: Vector, rho: float) -> Iterator[Pair]:
    """Guess which rows are active, and solve the equality-constrained problem that is left. The caller must verify.

    Each candidate corrects the guess before it, as a primal-dual active-set method does, while the corrections shrink.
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
