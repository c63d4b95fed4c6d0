"""`solve_qp` begins no work that would outlast time_limit. The clock is a fake one, which only factorisations move."""

import time

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from tests.qp_cases import assert_optimal, planted
from torchadmm import ConvergenceWarning, solve_qp
from torchadmm.clock import Clock
from torchadmm.linalg.fill import factors_within
from torchadmm.problems.qp import kkt


@pytest.fixture
def elapsed(monkeypatch):
    """A list with the fake seconds of each sparse factorisation so far."""
    spent, began, factor = [], time.monotonic() + 0.25, kkt.SparseFactors._factor

    def slow(self, shift):
        spent.append(10.0)
        return factor(self, shift)

    monkeypatch.setattr(time, "monotonic", lambda: began + sum(spent))
    monkeypatch.setattr(kkt.SparseFactors, "_factor", slow)
    return spent


def scattered(n, rng):
    """Five entries in each row, anywhere, which makes the factors nearly dense."""
    return sp.csr_array((rng.normal(size=5 * n), (np.arange(n).repeat(5), rng.integers(n, size=5 * n))), shape=(n, n))


@pytest.mark.parametrize("limit", [15, 25, 55])
def test_a_factorisation_that_would_end_late_is_not_begun(elapsed, limit):
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        result = solve_qp(*planted(0, 0)[0], time_limit=limit)
    assert limit - 10 < sum(elapsed) <= limit
    assert result.status == "time_limit" and np.isfinite(result.x).all() and len(result.y) == 50


def test_nor_is_a_first_one_that_would_take_minutes(elapsed):
    A = scattered(10_000, np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        result = solve_qp(sp.eye_array(10_000), np.ones(10_000), A, -1, 1, time_limit=5)
    assert result.status == "time_limit" and result.n_iter == 0 and not elapsed


def test_heavy_fill_is_factored_densely(monkeypatch):
    monkeypatch.setattr(kkt, "_FILLED_CORE", range(1000))
    rng = np.random.default_rng(0)
    problem = sp.eye_array(400), 3 * rng.normal(size=400), scattered(400, rng), -np.ones(400), np.ones(400)
    result = solve_qp(*problem)
    assert result.converged and result.x_solver == "lu"
    assert_optimal(problem, result.x, result.y)


@pytest.mark.parametrize("pattern", ["grid", "scattered", "arrow"])
def test_the_estimate_of_a_factorisations_work_is_near_the_true_count(pattern):
    path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(50, 50))
    links = abs(scattered(1000, np.random.default_rng(0))) if pattern == "scattered" else sp.kronsum(path, path)
    if pattern == "arrow":
        links = sp.block_array([[links, np.ones((2500, 20))], [None, sp.eye_array(20)]])
    triangle = sp.csc_matrix(sp.triu(links + links.T + 1e4 * sp.eye_array(links.shape[0])))
    flops = (np.diff(qdldl.Solver(triangle, upper=True).factors()[0].tocsc().indptr) ** 2.0).sum()
    assert factors_within(triangle, 6 * flops, Clock(np.inf))
    assert not factors_within(triangle, flops / 4, Clock(np.inf))
