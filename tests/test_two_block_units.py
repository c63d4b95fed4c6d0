"""The status and the answer of two-block and sharing problems do not depend on their units."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from tests import classic_jobs
from tests.classic_jobs import CHANGES, JOBS, Units
from torchadmm import LeastSquares, methods, solve_sharing, solve_two_block
from torchadmm.penalties import L1, Box, NonNegative

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")


def solved(make, seed, units, **options):
    job = make(np.random.default_rng(seed), units)
    result = job.solve(**options)
    accurate = job.objective(result) == pytest.approx(job.best, rel=2e-5 if units.dtype == torch.float64 else 1e-3)
    return result.converged, accurate


@pytest.mark.parametrize("make", JOBS)
def test_a_classic_job_is_solved_in_any_units(make):
    for seed, (name, units) in enumerate(CHANGES.items()):
        converged, accurate = solved(make, seed, units, max_iter=500)
        if make is classic_jobs.graphical and units.dtype == torch.float32:  # its prox cancels, and loses all digits
            assert accurate or not converged
        else:
            assert converged and accurate, name


@pytest.mark.parametrize("seed", [2, 5])
def test_a_prox_that_loses_its_digits_does_not_converge_to_a_wrong_point(seed):
    converged, accurate = solved(classic_jobs.graphical, seed, CHANGES["float32"], max_iter=200)
    assert accurate or not converged


@pytest.mark.parametrize("options", [{"rho": 1.0}, {"method": methods.linearized()}], ids=["rho", "preset"])
@pytest.mark.parametrize("make", [classic_jobs.lasso, classic_jobs.least_deviations, classic_jobs.robust_pca])
def test_steps_that_suit_the_units_badly_do_not_converge_wrongly(make, options):
    for name, units in CHANGES.items():
        converged, accurate = solved(make, 0, units, max_iter=20, **options)
        assert accurate or not converged, name


def test_a_preset_does_not_overlook_a_constraint_in_small_units():
    job = classic_jobs.basis_pursuit(np.random.default_rng(0), Units(row=1e-8))
    assert not job.solve(method=methods.Method(), max_iter=60).converged


def zeros(size):
    return torch.zeros(size, dtype=torch.float64)


def test_nonnegative_least_squares_with_one_huge_column():
    A, b = np.array([[2.0, 3e7], [0.0, 1e7], [1.0, 0.0]]), np.array([1.0, -4.0, 1.0])
    result = solve_two_block(LeastSquares(A, b), NonNegative(), zeros(2))
    assert result.converged
    np.testing.assert_allclose(A @ result.z.numpy(), A @ nnls(A, b)[0], atol=1e-5)


@pytest.mark.parametrize("offset", [0, 1e3, 1e8])
def test_the_median_of_readings_with_an_offset(offset):
    readings = offset + np.array([4.0, -1.0, 0.5, 70.0, 2.0])
    result = solve_two_block(None, L1(1.0), zeros(1), M=np.ones((5, 1)), c=readings)
    assert result.converged and float(result.x) - offset == pytest.approx(2.0, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_shared_prox_step_that_rounding_undoes_is_not_an_answer(unit):
    """Two blocks must sum to 1 or more in each of three entries, at a cost of their L1 norms."""
    starts = [zeros(3) + 4, zeros(3) + 7]
    for rho in None, 1.0:
        result = solve_sharing(L1(1.0), Box(unit, 1e3 * unit), starts, A=unit, rho=rho, max_iter=100)
        assert not result.converged or result.objective == pytest.approx(3.0, rel=1e-5)
        assert result.converged or rho is not None


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_a_problem_without_an_answer_never_converges(scale):
    apart = Box(0, scale), Box(2 * scale, 3 * scale)
    assert not solve_two_block(*apart, zeros(2), max_iter=200).converged
    assert not solve_two_block(lambda x: -scale * x.sum(), NonNegative(), zeros(2), max_iter=200).converged
    assert not solve_sharing(apart[0], Box(5 * scale, 5 * scale), [zeros(2)] * 2, max_iter=100).converged
