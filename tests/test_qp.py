import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy import inf
from numpy.testing import assert_allclose
from scipy.optimize import linprog, nnls

from tests.qp_cases import assert_optimal, infeasible, planted, support, unbounded, well_posed
from torchadmm import ConvergenceWarning, InputError, Result, solve_qp

# Hock and Schittkowski's problem 35, whose solution is (4/3, 7/9, 4/9)
HS35 = {
    "P": np.array([[4, 2, 2], [2, 4, 0], [2, 0, 2]]),
    "q": np.array([-8, -6, -4]),
    "A": np.array([[1, 1, 2], [1, 0, 0], [0, 1, 0], [0, 0, 1]]),
    "l": np.array([-inf, 0, 0, 0]),
    "u": np.array([3, inf, inf, inf]),
}
HS35_X = [4 / 3, 7 / 9, 4 / 9]


def test_a_textbook_problem_is_polished_to_its_closed_form():
    with torch.device("meta"):
        result = solve_qp(**HS35)
    assert isinstance(result, Result) and result.status == "converged" and result.certificate is None
    assert_allclose(result.x, HS35_X, atol=1e-12)
    assert_allclose(result.y, [2 / 9, 0, 0, 0], atol=1e-12)
    assert result.objective == pytest.approx(1 / 9 - 9, abs=1e-12)


@pytest.mark.parametrize("rank", [0, 6, 24])
@pytest.mark.parametrize("seed", range(6))
def test_degenerate_problems_meet_the_kkt_conditions(seed, rank):
    problem, optimum = planted(seed, rank)
    result = solve_qp(*problem)
    assert result.converged and result.n_iter < 200
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert_optimal(problem, result.x, result.y)


@pytest.mark.parametrize("cost", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(("length", "rank"), [(1e-9, 0), (1e-9, 24), (1.0, 6), (1e9, 0), (1e9, 24)])
def test_units_do_not_change_the_answer(cost, length, rank):
    problem, optimum = planted(7, rank)
    P, q, A, lower, upper = problem
    rng = np.random.default_rng(0)
    D, E = length * 10 ** rng.uniform(-3, 3, len(q)), 10 ** rng.uniform(-3, 3, len(A))
    result = solve_qp(cost * D[:, None] * P * D, cost * D * q, E[:, None] * A * D, E * lower, E * upper)
    assert result.converged and result.objective == pytest.approx(cost * optimum, rel=1e-6, abs=0)
    assert_optimal(problem, D * result.x, E * result.y / cost)


@pytest.mark.parametrize("seed", range(4))
def test_linear_programs_agree_with_linprog(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(20, 50)) * 10 ** rng.uniform(-1, 1, (20, 50)) * (rng.random((20, 50)) < 0.2)
    b, q = A @ (rng.random(50) * (rng.random(50) < 0.3)), A.T @ rng.normal(size=20) + rng.random(50)
    # Converted files hold such bounds where they mean zero.
    lower, upper = np.r_[b, np.full(50, -1e-17)], np.r_[b, np.full(50, 1e20)]
    result = solve_qp(None, q, sp.vstack([A, sp.eye_array(50)]), lower, upper)
    assert result.converged and result.objective == pytest.approx(linprog(q, A_eq=A, b_eq=b).fun, rel=1e-6)


@pytest.mark.parametrize(("dtype", "rows"), [(np.float64, 40), (np.float64, 8), (np.float32, 8)])
def test_non_negative_least_squares_agrees_with_nnls(dtype, rows):
    rng = np.random.default_rng(0)
    X, b = rng.random((rows, 15)).astype(dtype), rng.random(rows).astype(dtype)
    result = solve_qp(X.T @ X, -X.T @ b, np.eye(15), 0)
    assert result.converged and np.linalg.norm(X @ result.x - b) == pytest.approx(nnls(X, b)[1], rel=1e-5)


@pytest.mark.parametrize("huge", [1e9, 1e15, 1e19])
def test_huge_bounds_do_no_harm(huge):
    (P, q, A, lower, upper), optimum = planted(0, 0)
    A, loose = np.vstack([A, *[np.eye(len(q))] * 2]), np.full(2 * len(q), huge)
    result = solve_qp(P, q, A, np.r_[lower, -loose], np.r_[upper, loose])
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-6)


def test_a_minimax_polynomial_has_chebyshevs_error():
    t = np.cos(np.linspace(0, np.pi, 100))  # holds the extrema of T₉, and powers as small as 1e-15
    powers, ones = np.vander(t, 9), np.ones((100, 1))
    result = solve_qp(None, np.eye(10)[-1], np.block([[powers, ones], [-powers, ones]]), np.r_[t**9, -(t**9)])
    assert result.converged and result.objective == pytest.approx(2.0**-8, rel=1e-6)


@pytest.mark.parametrize(("order", "curve"), [(2, np.sqrt), (2, np.square), (2, lambda t: np.sin(4 * t)), (3, np.exp)])
def test_shape_constrained_fits_agree_with_their_duals_least_squares(order, curve):
    """Li and Swetits's fits, whose multipliers grow as a power of the size. The dual is min ‖Dᵀy + b‖ over y ≥ 0."""
    b = curve(np.linspace(0, 1, 300)) + 0.1 * np.sin(np.arange(300))
    D = np.diff(np.eye(300), order, axis=0)
    result = solve_qp(sp.eye_array(300), -b, D, 0)
    assert result.converged and result.method == "interior_point"
    assert_allclose(result.x, b + D.T @ nnls(D.T, -b, maxiter=30_000)[0], atol=1e-6)


def test_a_long_convex_fit_of_concave_data_is_their_straight_line():
    t = np.linspace(0, 1, 5000)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(4998, 5000))
    result = solve_qp(sp.eye_array(5000), -np.sqrt(t), second, 0)
    assert result.converged and result.n_iter < 150
    assert_allclose(result.x, np.polyval(np.polyfit(t, np.sqrt(t), 1), t), atol=1e-6)


@pytest.mark.parametrize(("n", "m", "rank"), [(80, 200, 90), (200, 80, 0), (80, 0, 90)])
def test_dense_problems_are_factored_densely(n, m, rank):
    problem, optimum = well_posed(0, n, m, rank)
    result = solve_qp(*problem)
    assert result.converged and result.x_solver == "lu"
    assert_allclose(result.x, optimum, atol=1e-8)


def test_a_kernel_matrix_printed_to_six_digits_counts_as_convex():
    t = np.linspace(0, 1, 40)
    P = np.exp(-10 * (t[:, None] - t) ** 2)
    printed = np.vectorize(lambda entry: float(f"{entry:.6g}"))(P)
    assert np.linalg.eigvalsh(printed)[0] < -1e-7
    exact, result = (solve_qp(matrix, -np.sin(3 * t), np.eye(40), 0, 1) for matrix in (P, printed))
    assert result.converged and result.objective == pytest.approx(exact.objective, rel=1e-4)


def test_supplies_and_demands_may_differ_in_their_last_digits():
    rng = np.random.default_rng(0)
    A = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    q, b = rng.random(20), A @ rng.random(20)
    for excess, status in [(1e-9, "converged"), (1e-4, "primal_infeasible")]:
        given = b + excess * np.eye(9)[0]
        result = solve_qp(None, q, np.vstack([A, np.eye(20)]), np.r_[given, np.zeros(20)], np.r_[given, [inf] * 20])
        assert result.status == status
        assert not result.converged or result.objective == pytest.approx(linprog(q, A_eq=A, b_eq=b).fun, rel=1e-6)


@pytest.mark.parametrize("origin", [0, 1, 1e8])
def test_a_solution_at_which_every_term_vanishes(origin):
    for seed in range(6):
        X, x = np.random.default_rng(seed).normal(size=(20, 10)), np.full(10, origin)
        result = solve_qp(X.T @ X, -X.T @ X @ x, X, X @ x)
        assert result.converged
        assert_allclose(result.x, x, atol=1e-6 if origin else 0, rtol=0)


@pytest.mark.parametrize("huge", [1e6, 1e12, 1e19])
def test_huge_bounds_do_no_harm_when_all_others_are_zero(huge):
    rng = np.random.default_rng(0)
    X, b = rng.normal(size=(30, 12)), rng.normal(size=30)
    result = solve_qp(X.T @ X, -X.T @ b, np.eye(12), 0, huge)
    assert result.converged
    assert_allclose(result.x, nnls(X, b)[0], atol=1e-9)


def test_problems_with_parts_missing():
    P, q = HS35["P"], HS35["q"]
    for constraints in [(), (np.zeros((0, 3)), [], []), (np.eye(3), -1e20, 1e30), (np.zeros((2, 3)), -1, 1)]:
        assert_allclose(solve_qp(P, q, *constraints).x, np.linalg.solve(P, -q), atol=1e-10)
    assert_allclose(solve_qp(P, np.zeros(3), np.eye(3), -1, 1).x, 0, atol=1e-10)
    assert solve_qp(None, np.zeros(3), [[1, 1, 1]], 2, 2).x.sum() == pytest.approx(2)
    assert solve_qp([[0]], [0]).converged


@pytest.mark.parametrize("rank", [0, 24])
@pytest.mark.parametrize(("seed", "margin"), [(0, 1.0), (1, 1e-1), (2, 1e-3)])
def test_primal_infeasibility_comes_with_a_farkas_ray(seed, margin, rank):
    P, q, A, lower, upper = infeasible(seed, rank, margin)
    result = solve_qp(P, q, A, lower, upper)
    assert result.status == "primal_infeasible" and result.objective == inf
    ray = result.certificate
    assert abs(ray).max() == 1 and abs(A.T @ ray).max() < 1e-8 and support(lower, upper, ray) < -1e-5


@pytest.mark.parametrize("rank", [0, 12])
@pytest.mark.parametrize("seed", range(3))
def test_unboundedness_comes_with_a_descent_ray(seed, rank):
    P, q, A, lower, upper = unbounded(seed, rank)
    result = solve_qp(P, q, A, lower, upper)
    assert result.status == "dual_infeasible" and result.objective == -inf
    ray = result.certificate
    assert abs(ray).max() == 1 and abs(P @ ray).max() < 1e-7 and q @ ray < -1e-3
    assert (A @ ray)[np.isfinite(upper)].max() < 1e-8 and (A @ ray)[np.isfinite(lower)].min() > -1e-8


def test_an_empty_row_or_column_can_be_the_proof():
    assert solve_qp(np.eye(2), [1, 1], [[0, 0]], 1, 2).status == "primal_infeasible"
    assert_allclose(solve_qp(np.diag([1, 0]), [1, 1]).certificate, [0, -1], atol=1e-9)


def test_a_distant_solution_is_not_mistaken_for_none():
    flat = solve_qp([[1, 1 - 1e-7], [1 - 1e-7, 1]], [1, -1])
    assert flat.converged and flat.objective == pytest.approx(-1e7, rel=1e-5)
    wedge = solve_qp(None, [1, 0], [[1, -1], [-1 + 1e-5, 1]], [0, 1])
    assert wedge.converged and wedge.objective == pytest.approx(1e5, rel=1e-5)
    assert solve_qp(None, [-1, 0], np.eye(2), 0, [1e12, 1]).objective == pytest.approx(-1e12)


@pytest.mark.parametrize(("limit", "status"), [({"max_iter": 2}, "max_iter"), ({"time_limit": 1e-9}, "time_limit")])
def test_a_run_that_is_cut_short_says_so(limit, status):
    with pytest.warns(ConvergenceWarning, match=status):
        result = solve_qp(*planted(0, 6)[0], **limit)
    assert result.status == status and np.isfinite(result.x).all()


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.float32, np.int8, sp.csc_matrix, sp.coo_array, sp.lil_array])
def test_numpy_and_scipy_inputs_give_arrays(form):
    result = solve_qp(form(HS35["P"]), HS35["q"][:, None], form(HS35["A"]), HS35["l"].tolist(), HS35["u"])
    assert type(result.x) is type(result.y) is np.ndarray
    assert_allclose(result.x, HS35_X)


@pytest.mark.parametrize("form", [torch.Tensor.requires_grad_, torch.Tensor.to_sparse, torch.Tensor.bfloat16])
def test_torch_inputs_give_ordinary_tensors(form):
    result = solve_qp(*(form(torch.tensor(values, dtype=torch.float32)) for values in HS35.values()))
    assert result.x.dtype == result.y.dtype == torch.float64 and not result.x.is_inference()
    assert_allclose(result.x.numpy(), HS35_X)


def test_inputs_are_left_as_they_were():
    A = sp.csr_array(([0.5, 0.0, 0.5], [1, 0, 1], [0, 3]), shape=(1, 2))  # unsorted, repeated and zero entries
    upper = np.array([1e20])
    assert_allclose(solve_qp(np.eye(2), [0, 0], A, [2], upper).x, [0, 2], atol=1e-12)
    assert A.data.tolist() == [0.5, 0.0, 0.5] and upper[0] == 1e20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": np.triu(HS35["P"])}, "triangular"),
        ({"P": HS35["P"] + np.eye(3, k=1)}, "symmetric"),
        ({"P": np.diag([1e9, 1, -1e-9])}, "not convex"),
        ({"P": [[1, 0, 0], [0, 0, 1], [0, 1, 0]]}, "not convex"),
        ({"P": [[1e12, 0, 0], [0, 1, 1.000001], [0, 1.000001, 1]]}, "not convex"),
        ({"P": 1.6 * np.eye(3) - 0.6}, "not convex"),
        ({"P": np.ones((2, 3))}, "P must have the shape"),
        ({"P": np.full((3, 3), np.nan)}, "P holds a NaN"),
        ({"P": 1j * np.eye(3)}, "P must hold real numbers"),
        ({"q": [1, np.nan, 1]}, "q must hold"),
        ({"q": [1, 1e200, 1]}, "q holds an entry beyond"),
        ({"q": np.eye(3)}, "q must be a vector"),
        ({"A": HS35["A"].T}, "A must be a matrix with 3 columns"),
        ({"A": [[1, 2, 3], [1]]}, "A is not a rectangular"),
        ({"A": np.full((4, 3), inf)}, "A holds a NaN or an infinite"),
        ({"A": None, "l": 0, "u": None}, "A is missing"),
        ({"l": [4, 0, 0, 0]}, "l is above u in row 0"),
        ({"l": [0, 0, 1e20, 0]}, "l is inf in row 2"),
        ({"u": [3, np.nan, 1, 1]}, "u is nan in row 1"),
        ({"u": [3, 1]}, "u must have one entry for each"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        solve_qp(**HS35 | change)
