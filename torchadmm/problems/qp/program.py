"""The form that the solver works on, in which bounds on one variable need no row."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from torchadmm.linalg.fill import row_numbers
from torchadmm.problems.qp.inputs import Inputs, Vector

Indices = NDArray[np.intp]
Pair = tuple[Vector, Vector]  # x and y

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Program:
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ (x, Cx) ≤ upper. Each entry of (x, Cx) has a multiplier in y."""

    matrix: sp.csr_array  # [[P, Cᵀ], [C, 0]], with its whole diagonal stored
    q: Vector
    lower: Vector
    upper: Vector
    precision: float  # what the rounding of the user's data may have done to a sum, relatively

    @cached_property
    def magnitudes(self) -> sp.csr_array:
        return with_values(self.matrix, abs(self.matrix.data))

    @cached_property
    def curvature(self) -> Vector:
        return self.matrix.diagonal()[: len(self.q)]

    @cached_property
    def influences(self) -> tuple[Indices, Indices, Indices, Vector]:
        """|∂(x, Cx)ᵢ/∂xⱼ| by variable: where each variable's entries start, and each entry's j, i and size."""
        n, matrix = len(self.q), self.magnitudes
        variable = np.arange(n).repeat(np.diff(matrix.indptr[: n + 1]))
        place = matrix.indices[: len(variable)].astype(np.intp)
        kept = ((place >= n) | (place == variable)).nonzero()[0]
        variable, place = variable[kept], place[kept]
        return kept.searchsorted(matrix.indptr[:n]), variable, place, np.where(place < n, 1.0, matrix.data[kept])

    def evaluate(self, x: Vector, y: Vector) -> Pair:
        """(x, Cx), and the gradient of the Lagrangian."""
        n = len(x)
        values = self.matrix @ np.concatenate([x, y[n:]])
        dual = values[:n] + self.q + y[:n]
        values[:n] = x
        return values, dual

    def gradient(self, x: Vector) -> Vector:
        return self.evaluate(x, np.zeros(len(self.lower)))[1]

    def terms(self, x: Vector, y: Vector) -> Pair:
        """The sizes of what `evaluate` sums, which set its rounding error."""
        n = len(x)
        values = self.magnitudes @ abs(np.concatenate([x, y[n:]]))
        dual = values[:n] + abs(self.q)
        values[:n] = abs(x)
        return values, dual

    def room(self, values: Vector) -> Vector:
        """The distance of (x, Cx) to the nearer bound, which is negative outside."""
        return np.minimum(values - self.lower, self.upper - values)

    def bound_towards(self, direction: Vector) -> Vector:
        """The upper bound where `direction` is positive, and the lower bound elsewhere."""
        return np.where(direction > 0, self.upper, self.lower)


@dataclass(frozen=True)
class Origins:
    """Which of the user's rows each bound of a `Program` came from, and by what it was divided."""

    rows: Indices
    places: Indices
    divisors: Vector
    sets_lower: NDArray[np.bool_]
    sets_upper: NDArray[np.bool_]
    count: int

    def multipliers(self, y: Vector) -> Vector:
        y = y[self.places]
        owned = np.where(y > 0, self.sets_upper, self.sets_lower)
        shared = owned * y / (self.divisors * np.maximum(np.bincount(self.places, owned)[self.places], 1))
        return np.bincount(self.rows, shared, self.count).astype(float)


def standard_form(given: Inputs) -> tuple[Program, Origins]:
    """Rows with one entry become bounds on their variable, unless they leave it no room. Free rows are dropped."""
    P, q, A = given.P, given.q, given.A
    n, lengths = len(q), A.indptr[1:] - A.indptr[:-1]
    binding = np.isfinite(given.lower) | np.isfinite(given.upper)
    single = (binding & (lengths == 1)).nonzero()[0]
    variable, entry = A.indices[A.indptr[single]].astype(np.intp), A.data[A.indptr[single]]
    ends = given.lower[single] / entry, given.upper[single] / entry
    low, high, lower, upper = np.minimum(*ends), np.maximum(*ends), np.full(n, -np.inf), np.full(n, np.inf)
    np.maximum.at(lower, variable, low)
    np.minimum.at(upper, variable, high)
    pinned = lower >= upper
    lower[pinned], upper[pinned] = -np.inf, np.inf
    binding[single] = pinned[variable]
    kept, entries = binding.nonzero()[0], binding.repeat(lengths)
    every, true = np.arange(n + len(kept)), np.ones(len(kept), bool)
    row, column, values = every[n:].repeat(lengths[kept]), A.indices[entries], A.data[entries]
    # In this order each row comes out sorted, which saves a sort.
    flat = (P.diagonal() == 0).nonzero()[0]
    places = [flat, row_numbers(P), column, row, every[n:]], [flat, P.indices, row, column, every[n:]]
    matrix = sp.csr_array(
        (
            np.concatenate([np.zeros(len(flat)), P.data, values, values, np.zeros(len(kept))]),
            tuple(np.concatenate(parts, dtype=np.intc) for parts in places),
        ),
        shape=(len(every),) * 2,
    )
    origins = Origins(
        np.concatenate([single, kept]),
        np.concatenate([variable, every[n:]]),
        np.concatenate([entry, true]),
        np.concatenate([(low == lower[variable]) & ~pinned[variable], true]),
        np.concatenate([(high == upper[variable]) & ~pinned[variable], true]),
        len(lengths),
    )
    lower, upper = np.concatenate([lower, given.lower[kept]]), np.concatenate([upper, given.upper[kept]])
    return Program(matrix, q, lower, upper, given.precision), origins


def largest(values: Vector) -> float:
    sizes = abs(values)
    return sizes[sizes.argmax()] if len(sizes) else np.float64(0)  # a third of the overhead of max()


def typical(values: Vector) -> float:
    """The median size of the finite values other than zero, or zero if there are none."""
    sizes = abs(values)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not len(sizes):
        return 0.0
    sizes.partition(middle := (len(sizes) - 1) // 2)
    return float(sizes[middle])


def with_values(matrix: sp.csr_array, values: Vector) -> sp.csr_array:
    """A matrix with the same pattern. A shallow copy skips the constructor's checks, which outweigh a small product."""
    twin = copy(matrix)
    twin.data = values
    return twin


def rms(values: Vector) -> float:
    """The root mean square of the values other than zero."""
    return float(np.sqrt(np.vdot(values, values) / (np.count_nonzero(values) or 1)))
