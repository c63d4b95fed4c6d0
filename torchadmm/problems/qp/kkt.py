"""The linear system behind both the x-step and polishing."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from torchadmm.problems.qp.matrices import Indices, Vector, row_numbers, symmetric_factors
from torchadmm.problems.qp.program import Pair, Program

Solver = Callable[[Vector, Vector], Pair]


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
