"""What a sparse factorisation will cost. QDLDL neither says so beforehand nor can be stopped."""

import time

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchadmm.clock import Clock

_DEGREE_SPREAD = 2  # a round's pivots have at most this many times the least degree, or are in the lowest tenth
_DENSE = 10  # times √size: QDLDL's ordering, AMD, sets aside the nodes of a higher degree, and puts them last
_OVERLAP_WORK = 30  # for each stored entry: the most that is spent on finding cliques within others


def factors_within(triangle: sp.csc_matrix, flops: float, clock: Clock) -> bool:
    """Whether LDLᵀ of a matrix with this upper triangle takes about `flops` or fewer. The cheaper bounds come first."""
    size = triangle.shape[0]
    if size**3 / 3 <= flops:
        return True
    first, second = triangle.indices, row_numbers(triangle)
    dense = np.bincount(first, minlength=size) + np.diff(triangle.indptr) > _DENSE * size**0.5
    if last := np.count_nonzero(dense):
        flops -= last**3 / 3 + (np.bincount(first, dense[second], size)[~dense] ** 2).sum()
        triangle = triangle[~dense][:, ~dense]
        first, second = triangle.indices, row_numbers(triangle)
    if flops <= 0 or last == size:
        return flops > 0
    clock.require(entries=triangle.nnz)
    first, second = first[first != second], second[first != second]
    place = np.empty(size - last, np.intp)
    place[reverse_cuthill_mckee(triangle)] = np.arange(len(place))
    reach = np.arange(len(place))
    np.minimum.at(reach, np.maximum(place[first], place[second]), np.minimum(place[first], place[second]))
    front = (np.bincount(reach, minlength=len(reach)) - 1.0).cumsum()  # bounds each column's length
    if front @ front <= flops:
        return True
    pairs = np.column_stack([first, second]).ravel()
    edges = sp.csr_array((np.ones(len(pairs)), pairs, np.arange(0, len(pairs) + 1, 2)), (len(first), len(place)))
    return _eliminates_within(edges, flops, clock)


def _eliminates_within(cliques: sp.csr_array, flops: float, clock: Clock) -> bool:
    """Multiple minimum degree (Liu, 1985) on a graph held as a union of cliques, which are the matrix's rows."""
    ties, began = np.random.default_rng(0), time.monotonic()
    while (count := cliques.shape[1]) ** 3 / 3 > flops:
        sizes = np.diff(cliques.indptr)
        if sizes.max(initial=0) ** 3.0 / 3 > flops:
            return False
        last_round, began = time.monotonic() - began, time.monotonic()
        clock.require(last_round, entries=4 * cliques.nnz)
        # No two pivots share a clique, so all can go at once. Each one merges its cliques.
        degree = cliques.T @ (sizes - 1.0) + ties.random(count)
        beaten = degree[cliques.indices] > np.minimum.reduceat(degree[cliques.indices], cliques.indptr[:-1]).repeat(
            sizes
        )
        pivots = degree <= max(_DEGREE_SPREAD * degree.min(), np.quantile(degree, 0.1))
        pivots[cliques.indices[beaten]] = False
        merged = (cliques[:, pivots].T.tocsr() @ cliques).sign()
        absorbed = cliques @ pivots > 0
        work = np.bincount(cliques.indices, minlength=count) @ np.bincount(merged.indices, minlength=count)
        if work <= _OVERLAP_WORK * cliques.nnz:
            overlap = cliques @ merged.T
            absorbed[row_numbers(overlap)[overlap.data == sizes[row_numbers(overlap)]]] = True
        cliques = sp.vstack([cliques[~absorbed], merged], format="csr")
        # A node that is left in one clique makes no fill, and goes too. A column of length c takes c² flops.
        staying = np.bincount(cliques.indices, minlength=count) > 1
        before, cliques = np.diff(cliques.indptr), cliques[:, staying]
        after = np.diff(cliques.indptr)
        flops -= (before**3.0 - after**3.0).sum() / 3
        cliques = cliques[after > 1]
    return True


def row_numbers(matrix: sp.csr_array | sp.csc_matrix) -> np.ndarray:
    """The row of each stored entry, or its column if the matrix is stored by columns."""
    return np.arange(len(matrix.indptr) - 1).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
