import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import LinearConstraint, minimize

from benchmarks.papers import __main__ as driver
from benchmarks.papers import maia
from benchmarks.papers.claims import Claim
from tests.stray import meta_by_default
from torchadmm import ConvergenceWarning, InputError, solve_nonconvex
from torchadmm.penalties import L1, Box, NonNegative, Penalty
from torchadmm.terms.operators import MatrixFree

pytestmark = pytest.mark.filterwarnings("error::torchadmm.ConvergenceWarning")

SOLVERS = ["gradient", "accelerated"]


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device="cpu")


def quadratic_program(seed, shift=1.0, n=12, m=3):
    """Indefinite at shift = 1, and convex at 2.5."""
    generator = np.random.default_rng(seed)
    noise = generator.normal(size=(n, n)) / n**0.5
    P, r = tensor((noise + noise.T) / 2 + shift * np.eye(n)), tensor(generator.normal(size=n))
    A = generator.normal(size=(m, n)) / n**0.5
    return {"f": lambda x: x @ P @ x / 2 + r @ x, "x0": np.zeros(n), "A": A, "b": A @ generator.uniform(-1, 1, n)}


def assert_certified(result, problem, lower=-np.inf, upper=np.inf, l1=0.0, tol=1e-6):
    """Rebuild the subgradient that the certificate implies, and check it against ∂h(x) in closed form."""
    gradient = torch.func.grad(problem["f"])(result.x).numpy()
    x, y, residual = (each.numpy() for each in (result.x, result.y, result.residual))
    subgradient = residual - gradient - problem["A"].T @ y
    least = np.where(x == lower, -np.inf, np.where(x > 0, l1, -l1))
    most = np.where(x == upper, np.inf, np.where(x < 0, -l1, l1))
    assert result.converged
    assert ((lower <= x) & (x <= upper)).all()
    assert np.abs(subgradient - subgradient.clip(least, most)).max() <= tol / 100
    assert result.stationarity == pytest.approx(np.linalg.norm(residual)) and result.stationarity <= tol
    assert result.infeasibility == pytest.approx(np.linalg.norm(problem["A"] @ x - problem["b"]), abs=tol / 100)
    assert result.infeasibility <= tol


@pytest.mark.parametrize(("blocks", "x_solver"), [([3, 1, 8], "accelerated"), ([1] * 12, "gradient")])
def test_certificate_on_an_indefinite_program(blocks, x_solver):
    problem = quadratic_program(0, shift=0.5)
    with meta_by_default():
        result = solve_nonconvex(**problem, blocks=blocks, penalty=Box(-1, 1), x_solver=x_solver)
    assert_certified(result, problem, -1, 1)
    assert (result.x.abs() == 1).any()
    assert result.objective == pytest.approx(problem["f"](result.x).item())


@pytest.mark.parametrize("x_solver", SOLVERS)
def test_certificate_on_robust_regression_with_a_penalty_for_each_block(x_solver):
    generator = np.random.default_rng(1)
    X, target = tensor(generator.normal(size=(40, 9))), tensor(generator.standard_cauchy(40))
    problem = {"f": lambda x: (X @ x - target).square().log1p().mean(), "x0": -np.ones(9), "A": np.ones((1, 9)), "b": 1}
    result = solve_nonconvex(**problem, blocks=[3, 3, 3], penalty=[L1(0.1), NonNegative(), None], x_solver=x_solver)
    assert_certified(result, problem, lower=np.repeat([-np.inf, 0, -np.inf], 3), l1=np.repeat([0.1, 0, 0], 3))
    assert (result.x == 0).any()


@pytest.mark.parametrize("adapt_rho", [True, False])
def test_a_convex_program_has_the_solution_that_slsqp_finds(adapt_rho):
    problem = quadratic_program(2, shift=2.5)
    result = solve_nonconvex(**problem, blocks=[4] * 3, penalty=Box(-0.5, 1), adapt_rho=adapt_rho)
    constraint = LinearConstraint(problem["A"], problem["b"], problem["b"])
    reference = minimize(
        lambda x: problem["f"](tensor(x)).item(),
        problem["x0"],
        bounds=[(-0.5, 1)] * 12,
        constraints=constraint,
        tol=1e-13,
    )
    assert result.x.numpy() == pytest.approx(reference.x, abs=1e-5)
    assert ({row.rho for row in result.history} == {1}) == (not adapt_rho)


def test_a_fixed_rho_that_is_too_small_fails_where_the_adaptive_one_succeeds():
    problem = {"f": lambda x: -4 * x @ x, "x0": [0.9], "A": [[1]], "b": 0.5, "penalty": Box(0, 1), "max_iter": 100}
    with pytest.warns(ConvergenceWarning):
        solve_nonconvex(**problem, adapt_rho=False)
    result = solve_nonconvex(**problem)
    assert (result.x.item(), result.y.item()) == pytest.approx((0.5, 4), abs=1e-4)


def test_recovers_from_a_first_step_on_which_the_subproblem_is_unbounded():
    result = solve_nonconvex(lambda x: x[0] ** 2 - x[1] ** 4, [0, 1], [[0, 1]], 1, blocks=[1, 1], rho=30, prox_step=1e3)
    assert (*result.x.tolist(), result.y.item()) == pytest.approx((0, 1, 4), abs=1e-4)


def test_every_form_of_the_matrix_and_of_the_gradient_gives_the_same_answer():
    problem = quadratic_program(3, shift=2.5) | {"blocks": [5, 7], "penalty": Box(-1, 1)}
    A, f = problem["A"], problem["f"]
    right = tensor(A[:, 5:])
    expected = solve_nonconvex(**problem).x
    for change in (
        {"A": sp.coo_array(A)},
        {"A": A.tolist()},
        {"A": [sp.csr_matrix(A[:, :5]), MatrixFree(right.mv, right.T.mv)]},
        {"f": lambda x: f(x).item(), "gradient": lambda x: torch.func.grad(f)(x).numpy()},
    ):
        assert solve_nonconvex(**problem | change).x.numpy() == pytest.approx(expected.numpy(), abs=1e-5)


def test_a_block_may_be_a_matrix():
    class UnitRows(Penalty):
        def value(self, x):
            return x.new_zeros(())

        def prox(self, v, step):
            return v / v.norm(dim=1, keepdim=True).clamp(min=1)

    result = solve_nonconvex(
        lambda x: -x @ x, np.arange(6) / 9, [[1, 0, 0, 0, 0, 0]], 0.6, blocks=[(3, 2)], penalty=UnitRows(), rho=10
    )
    assert result.x[:2].tolist() == pytest.approx([0.6, 0.8], abs=1e-5)
    assert result.objective == pytest.approx(-3)


@pytest.mark.parametrize("x_solver", SOLVERS)
@pytest.mark.parametrize("offset", [lambda value: value + 1e12, lambda value: (value + 1e4) - 1e4])
def test_rounding_in_the_values_of_f_does_not_stop_progress(offset, x_solver):
    problem = quadratic_program(4, shift=2.5)
    noisy = problem | {"f": lambda x: offset(problem["f"](x))}
    assert_certified(solve_nonconvex(**noisy, blocks=[6, 6], tol=1e-10, x_solver=x_solver), problem, tol=1e-10)


@pytest.mark.parametrize("x_solver", SOLVERS)
def test_steps_back_from_where_f_is_undefined(x_solver):
    weights = tensor([1, 2, 7])
    result = solve_nonconvex(lambda x: -weights @ x.log(), 9 * np.ones(3), np.ones((1, 3)), 1, x_solver=x_solver)
    assert result.x.numpy() == pytest.approx(weights.numpy() / 10, abs=1e-6)


def test_acceleration_saves_steps_on_an_ill_conditioned_block():
    curvatures = tensor(np.geomspace(1, 300, 30))
    problem = {"f": lambda x: curvatures @ x.square() / 2, "x0": np.ones(30), "A": np.eye(1, 30), "b": 0}
    plain, fast = (solve_nonconvex(**problem, x_solver=name, tol=1e-3, rho=2).history for name in SOLVERS)
    assert sum(row.inner_steps for row in fast) < sum(row.inner_steps for row in plain)


def test_single_precision_and_an_untouched_start():
    x0 = tensor([3, 0.2], torch.float32).requires_grad_()
    result = solve_nonconvex(lambda x: -x[0] * x[1], x0, [[1, 1]], 1, blocks=[1, 1], penalty=Box(0, 1))
    assert result.x.dtype == torch.float32 and not result.x.requires_grad
    assert result.x.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)
    assert x0.tolist() == pytest.approx([3, 0.2])


@pytest.mark.parametrize(
    ("change", "status", "advice"),
    [
        ({"max_iter": 2}, "max_iter", "Raise max_iter"),
        ({"time_limit": 1e-9}, "time_limit", "Raise time_limit"),
        ({"b": 5}, "stalled", "no solution"),
        (
            {"A": [[1, 1], [1, 1]], "b": [0, 1], "max_iter": 50, "tol": 0.01, "update_delay": 1},
            "max_iter",
            "no solution",
        ),
        ({"tol": 1e-30, "f": lambda x: (x - 1 / 3).exp().sum() + x[0] / 7, "rho": 2}, "stalled", "rounding"),
        ({"penalty": None, "f": lambda x: -x @ x}, "diverged", "finite minimum"),
    ],
)
def test_a_run_that_fails_says_so(change, status, advice):
    problem = {"f": lambda x: -x[0] * x[1], "x0": [1, 0.2], "A": [[1, 1]], "b": 1, "penalty": Box(0, 1)}
    rows = []
    with pytest.warns(ConvergenceWarning, match=advice):
        result = solve_nonconvex(**problem | change, blocks=[1, 1], callback=rows.append)
    assert result.status == status
    assert rows == result.history and len(rows) == result.n_iter


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [0, math.nan]}, "x0 must be a vector of finite"),
        ({"x0": [[0, 0]]}, "x0 must be a vector"),
        ({"b": [math.inf]}, "b must be a vector of finite"),
        ({"b": [1, 2]}, r"A has shape \(1, 2\)"),
        ({"A": [[1, math.nan]]}, "NaN or infinite"),
        ({"A": [1, 1]}, "expected a matrix"),
        ({"A": [np.ones((1, 2))]}, "one entry for each of the 2 blocks"),
        ({"A": [np.ones((1, 1)), np.ones((3, 1))]}, "block 1 must map"),
        ({"blocks": [1, 2]}, "blocks hold 3 numbers"),
        ({"blocks": [2, 0]}, "size of a block"),
        ({"blocks": 2}, "list of the blocks' sizes"),
        ({"penalty": [None]}, "one entry for each"),
        ({"penalty": "l1"}, "value and prox"),
        ({"penalty": Box(np.zeros(2), 1)}, "shape"),
        ({"f": lambda x: x}, "one number"),
        ({"f": lambda x: x, "gradient": lambda x: x}, "one number"),
        ({"f": lambda x: x.log().sum()}, "NaN or infinite at x0"),
        ({"f": lambda x: x.detach().sum()}, "gradient"),
        ({"f": 3}, "functions of x"),
        ({"gradient": lambda x: x[:1]}, "shape of x"),
        ({"x_solver": "acelerated"}, "Did you mean 'accelerated'"),
        ({"rho": 0}, "rho must be"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        solve_nonconvex(**{"f": torch.sum, "x0": [0, 0], "A": [[1, 1]], "b": [1], "blocks": [1, 1]} | change)


def test_the_papers_problems():
    assert maia.table_1(10, 1e1) <= 2 * 18
    assert maia.table_1(100, 1e9) <= 2 * 68
    assert maia.table_2(10, 2, rho=10) <= 2 * 23


@pytest.mark.parametrize(("holds", "disagreement", "code"), [(True, "", 0), (False, "", 1), (False, "a misprint", 0)])
def test_the_reproductions_fail_only_on_an_unexplained_claim(holds, disagreement, code, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(maia, "run", lambda settings: [Claim("iterations", "18", "44", holds, disagreement)])
    assert driver.main(["--only", "maia", "--out", str(tmp_path)]) == code
    assert "| 18    | 44   |" in capsys.readouterr().out
