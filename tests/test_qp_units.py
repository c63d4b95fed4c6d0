"""The same quadratic program in other units, or far from the origin, has the same status and the same answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression, linprog

from tests.qp_cases import infeasible, planted, unbounded, well_posed
from torchadmm import solve_qp

SCALINGS, SHIFTS = ["variable", "row", "objective", "everything"], ["shift all", "shift one"]


def solved_after(change, seed, problem):
    """The result of the changed problem, and its x in the first units."""
    (P, q, A, lower, upper), rng = problem, np.random.default_rng(seed)
    (m, n), factor = A.shape, 1e8 if seed % 2 else 1e-8
    D, E, cost, origin = np.ones(n), np.ones(m), 1.0, np.zeros(n)
    match change:
        case "variable":
            D[rng.integers(n)] = factor
        case "row":
            E[rng.integers(m)] = factor
        case "objective":
            cost = factor
        case "everything":
            D, E, cost = 10 ** rng.uniform(-8, 8, n), 10 ** rng.uniform(-8, 8, m), factor
        case "shift all":
            origin[:] = 1e8
        case "shift one":
            origin[rng.integers(n)] = 1e8
    bounds = E * (lower + A @ origin), E * (upper + A @ origin)
    arrays = cost * D[:, None] * P * D, cost * D * (q - P @ origin), E[:, None] * A * D, *bounds
    result = solve_qp(*(array.astype(np.float32 if change == "float32" else float) for array in arrays))
    return result, D * result.x - origin


@pytest.mark.parametrize("change", [*SCALINGS, *SHIFTS, "float32"])
@pytest.mark.parametrize(("n", "m", "rank"), [(2, 5, 0), (5, 3, 8), (12, 27, 0), (12, 27, 6), (30, 20, 40)])
def test_a_well_posed_problem_keeps_its_solution(change, n, m, rank):
    for seed in range(6):
        problem, optimum = well_posed(seed, n, m, rank)
        result, x = solved_after(change, seed, problem)
        assert result.converged
        # A shift, like float32, rounds the data at about 1e-7.
        assert_allclose(x, optimum, atol=1e-8 if change in SCALINGS else 1e-4, rtol=0)


@pytest.mark.parametrize("change", [*SCALINGS, *SHIFTS, "float32"])
def test_a_degenerate_problem_keeps_its_optimum(change):
    for seed in range(6):
        (P, q, A, lower, upper), optimum = planted(seed, 24)
        result, x = solved_after(change, seed, (P, q, A, lower, upper))
        assert result.converged and x @ P @ x / 2 + q @ x == pytest.approx(optimum, rel=1e-6)
        assert np.maximum(lower - A @ x, A @ x - upper).max() < 1e-5


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize("change", [*SCALINGS, *SHIFTS])
@pytest.mark.parametrize("rank", [0, 12])
def test_a_problem_without_a_solution_never_gains_one(change, rank):
    unproven = ["stalled"] if change in SHIFTS else []  # the proof has eight digits fewer to work with
    for seed in range(3):
        assert solved_after(change, seed, infeasible(seed, rank, 0.1))[0].status in ["primal_infeasible", *unproven]
        assert solved_after(change, seed, unbounded(seed, rank))[0].status in ["dual_infeasible", *unproven]


@pytest.mark.parametrize(("seed", "n", "m"), [(131, 5, 13), (170, 12, 10)])
def test_x_does_not_drift_along_a_ray_of_solutions_until_its_rows_are_lost(seed, n, m):
    problem, best = planted(seed, 0, n, m)
    _, q, A, lower, upper = problem
    result, x = solved_after("shift all", seed, problem)
    assert result.converged and q @ x == pytest.approx(best, abs=1e-4)
    assert (lower - 1e-4 <= A @ x).all() and (A @ x <= upper + 1e-4).all()


def test_a_small_conflict_is_proven_far_from_the_origin():
    for P, q in [(np.eye(2), [0, 0]), (None, [1, 1]), (None, [0, 0])]:
        A = [[1, 1], [1, 0], [0, 1]]
        assert solve_qp(P, q, A, [2e8 + 2.01, 1e8, 1e8], [np.inf, 1e8 + 1, 1e8 + 1]).status == "primal_infeasible"
        assert solve_qp(P, q, A, [-np.inf, 1e8, 1e8], [2e8 - 0.01, np.inf, np.inf]).status == "primal_infeasible"


@pytest.mark.parametrize("offset", [0, 1e4, 1.7e9])
def test_a_bound_at_zero_does_not_blur_a_fit_of_timestamps(offset):
    b = offset + 5 + np.linspace(0, 3, 60) + np.random.default_rng(0).normal(size=60)
    result = solve_qp(np.eye(60), -b, np.vstack([np.diff(np.eye(60), axis=0), np.eye(60)]), 0)
    assert result.converged
    assert_allclose(result.x - offset, isotonic_regression(b - offset).x, atol=1e-5)


@pytest.mark.parametrize("scale", [1, 1e8])
def test_bounds_that_stand_for_zero_do_not_set_the_scale(scale):
    rng = np.random.default_rng(0)
    C, q = rng.normal(size=(10, 30)), rng.normal(size=30)
    balance, capacity = 1e-17 * rng.normal(size=10), 1e5 * (1 + rng.random(30))
    lower, upper = np.r_[balance, np.zeros(30)], np.r_[balance, capacity]
    result = solve_qp(None, q, scale * np.vstack([C, np.eye(30)]), scale * lower, scale * upper)
    reference = linprog(q, A_eq=C, b_eq=balance, bounds=np.c_[lower, upper][10:])
    assert result.converged and result.objective == pytest.approx(reference.fun, rel=1e-9)


@pytest.mark.parametrize("big", [1e8, 1e16, 1e30])
def test_one_extreme_entry_does_not_hide_another_variable(big):
    stray = solve_qp(np.diag([0, 2]), [1, -1], [[1, 1 / big]], 1, 2)
    penalised = solve_qp(2 * np.eye(2), [big, -1], np.eye(2), 0, 2)
    linear = solve_qp(None, [big, -1], [[1, 0], [0, 1], [1, 1]], 0, 0.5)
    for result in (stray, penalised, linear):
        assert result.converged and result.x[1] == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize("big", [1e8, 1e12, 1e30])
def test_a_small_curvature_is_not_taken_for_none(big):
    result = solve_qp([[2, 1], [1, 2]], [big, -1], [[big, 1 / big]], 1, 2)
    assert result.status == "stalled" or (result.converged and result.objective == pytest.approx(0.75))


@pytest.mark.parametrize("length", [1e-30, 1e-16, 1e9])
def test_a_linear_program_of_any_size(length):
    (P, q, A, lower, upper), optimum = well_posed(1, 12, 20, 0)
    result = solve_qp(P, q, A, length * lower, length * upper)
    assert result.converged
    assert_allclose(result.x / length, optimum, atol=1e-9)
