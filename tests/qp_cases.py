"""Quadratic programs that are built around their answers."""

import numpy as np
from numpy import inf
from numpy.testing import assert_allclose


def planted(seed, rank, n=24, m=50):
    """A degenerate problem built around a KKT point: repeated rows, and active rows whose multiplier is zero."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.25)
    A[-3:] = A[:3]
    factor, x = rng.normal(size=(rank, n)), rng.normal(size=n)
    at_lower, at_upper = rng.random((2, m)) < 0.3
    below, above = np.where(rng.random((2, m)) < 0.5, inf, rng.exponential(size=(2, m)))
    y = rng.exponential(size=m) * (1.0 * at_upper - at_lower) * (rng.random(m) < 0.8)
    P = factor.T @ factor
    q = -P @ x - A.T @ y
    return (P, q, A, A @ x - np.where(at_lower, 0, below), A @ x + np.where(at_upper, 0, above)), x @ P @ x / 2 + q @ x


def support(lower, upper, y):
    return upper[y > 0] @ y[y > 0] + lower[y < 0] @ y[y < 0]


def assert_optimal(problem, x, y, tol=1e-5):
    P, q, A, lower, upper = problem
    assert (lower - tol <= A @ x).all() and (A @ x <= upper + tol).all()
    assert_allclose(P @ x + A.T @ y, -q, atol=tol, rtol=tol)
    assert abs(x @ P @ x + q @ x + support(lower, upper, y)) <= tol * (1 + abs(q @ x))


def well_posed(seed, n, m, rank):
    """A problem with m rows and a box, and its only solution. Each active row is independent and has a multiplier."""
    rng = np.random.default_rng(seed)
    A, factor, x = np.vstack([rng.normal(size=(m, n)), np.eye(n)]), rng.normal(size=(rank, n)), rng.normal(size=n)
    y, count = np.zeros(m + n), n if rank < n else rng.integers(n + 1)
    y[rng.permutation(m + n)[:count]] = rng.choice([-1, 1], count) * (0.1 + rng.random(count))
    far = rng.choice([inf, 1e9, 1e6])
    below, above = np.where(rng.random((2, m + n)) < 0.4, far, 0.1 + rng.random((2, m + n)))
    P, equal = factor.T @ factor, (y != 0) & (rng.random(m + n) < 0.3)
    lower, upper = A @ x - np.where((y < 0) | equal, 0, below), A @ x + np.where((y > 0) | equal, 0, above)
    return (P, -P @ x - A.T @ y, A, lower, upper), x


def infeasible(seed, rank, margin):
    """One more row asks for more than a mixture of the others allows."""
    (P, q, A, lower, upper), _ = planted(seed, rank)
    mix = np.isfinite(upper) * np.random.default_rng(seed).random(len(A))
    return P, q, np.vstack([A, mix @ A]), np.r_[lower, support(lower, upper, mix) + margin], np.r_[upper, inf]


def unbounded(seed, rank):
    """The objective falls along a null vector of P, and the bounds in its way are gone."""
    (P, q, A, lower, upper), _ = planted(seed, rank)
    way = np.linalg.eigh(P)[1][:, 0]
    return P, q - (q @ way + 0.1) * way, A, np.where(A @ way < 0, -inf, lower), np.where(A @ way > 0, inf, upper)
