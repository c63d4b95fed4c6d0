"""solve_two_block against other solvers, closed forms and optimality conditions."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import linprog, lsq_linear
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso, LogisticRegression

from tests.stray import meta_by_default
from torchadmm import ConvergenceWarning, InputError, LeastSquares, MatrixFree, SmoothFunction, methods, solve_two_block
from torchadmm.penalties import L1, Box, Custom, NonNegative, NuclearNorm

RNG = np.random.default_rng(0)
SIGNAL = np.repeat(RNG.standard_normal(4), 10) + 0.2 * RNG.standard_normal(40)
DIFFERENCES = np.diff(np.eye(40), axis=0)
WIDE = RNG.standard_normal((15, 40))
TALL = RNG.standard_normal((60, 8))
TARGETS = TALL @ RNG.standard_normal(8) + RNG.standard_normal(60)


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype, device="cpu")


def denoised(strength):
    """Total-variation denoising through its dual, a bounded least-squares problem."""
    return SIGNAL - DIFFERENCES.T @ lsq_linear(DIFFERENCES.T, SIGNAL, (-strength, strength), method="bvls").x


def lasso(strength):
    return Lasso(strength / len(TARGETS), fit_intercept=False, tol=1e-14).fit(TALL, TARGETS).coef_


def assert_solves(result, expected, atol=1e-5):
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, expected, atol=atol)


@pytest.mark.parametrize(
    "M",
    [
        DIFFERENCES,
        sp.csr_array(DIFFERENCES),
        torch.from_numpy(DIFFERENCES).to_sparse(),
        aslinearoperator(DIFFERENCES),
        MatrixFree(torch.diff, lambda y: -torch.nn.functional.pad(y, (1, 1)).diff()),
        torch.diff,
    ],
    ids=["dense", "scipy", "torch-sparse", "LinearOperator", "MatrixFree", "function"],
)
def test_total_variation_with_every_form_of_matrix(M):
    with meta_by_default():
        result = solve_two_block(LeastSquares(1, SIGNAL), L1(0.5), zeros(40), M=M, tol=1e-8)
    assert_solves(result, denoised(0.5), atol=1e-6)
    np.testing.assert_allclose(SIGNAL - result.x.numpy(), DIFFERENCES.T @ result.y.numpy(), atol=1e-6)


def _value(x):
    return np.square(TALL @ x.numpy() - TARGETS).sum() / 2


def _gradient(x):
    return TALL.T @ (TALL @ x.numpy() - TARGETS)


@pytest.mark.parametrize("method", [None, methods.nysadmm()], ids=["default", "nysadmm"])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: (torch.from_numpy(TALL) @ x - torch.from_numpy(TARGETS)).square().sum() / 2,
        SmoothFunction(_value, gradient=_gradient),
        SmoothFunction(_value, gradient=_gradient, quadratic=True),
        SmoothFunction(_value, gradient=_gradient, hessian=lambda x: TALL.T @ TALL),
        SmoothFunction(_value, gradient=_gradient, hessian=lambda x: lambda v: TALL.T @ (TALL @ v.numpy())),
        SmoothFunction(_value, gradient=_gradient, hessian_root=lambda x: TALL),
    ],
    ids=["autograd", "gradient", "quadratic", "matrix", "product", "root"],
)
def test_lasso_with_every_form_of_derivative(f, method):
    assert_solves(solve_two_block(f, L1(20.0), zeros(8), method=method), lasso(20.0))


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_basis_pursuit_matches_a_linear_program_at_any_scale(scale):
    b = WIDE[:, :3] @ [1.0, -2.0, 0.5]
    parts = linprog(np.ones(80), A_eq=np.hstack([WIDE, -WIDE]), b_eq=b).x
    result = solve_two_block(L1(1.0), Box(0, 0), zeros(40), M=WIDE, c=scale * b)
    assert_solves(result, scale * (parts[:40] - parts[40:]), atol=1e-4 * scale)
    assert result.n_iter < 200


def test_matrix_completion_recovers_a_low_rank_matrix():
    rng = np.random.default_rng(1)
    truth, seen = rng.standard_normal((25, 2)) @ rng.standard_normal((2, 20)), rng.random((25, 20)) < 0.7
    agrees = Box(np.where(seen, truth, -np.inf), np.where(seen, truth, np.inf))
    assert_solves(solve_two_block(NuclearNorm(1.0), agrees, zeros(25, 20)), truth, atol=1e-3)


def test_a_function_sees_the_shapes_of_its_variable_and_its_image():
    """Rows that are all alike are denoised as one signal."""
    image = np.tile(SIGNAL, (3, 1))
    result = solve_two_block(LeastSquares(1, image), L1(0.5), zeros(3, 40), M=lambda x: x.diff(dim=1)[None])
    assert_solves(result, np.tile(denoised(0.5), (3, 1)))
    assert result.z.shape == result.y.shape == (1, 3, 39)


def test_a_distant_start_does_not_loosen_the_test():
    assert_solves(solve_two_block(LeastSquares(TALL, TARGETS), L1(20.0), zeros(8) + 1e9, max_iter=400), lasso(20.0))
    steep = solve_two_block(lambda x: (x.exp() - 2 * x).sum(), Box(-100, 100), zeros(2) + 25, max_iter=200)
    assert_solves(steep, np.full(2, math.log(2)))


def test_a_constraint_that_binds_nothing():
    result = solve_two_block(LeastSquares(TALL, TARGETS), L1(1.0), zeros(8), M=np.zeros((2, 8)))
    assert_solves(result, np.linalg.lstsq(TALL, TARGETS)[0])


def test_a_sum_of_smooth_and_proximable_parts():
    """Bounds on a denoised signal only clip it."""
    f = LeastSquares(1, SIGNAL), NonNegative()
    assert_solves(solve_two_block(f, L1(0.5), zeros(40), M=DIFFERENCES), denoised(0.5).clip(min=0))


def test_a_general_n_with_a_smooth_g():
    """Two quadratics under Mx + Nz = c have a linear optimality system."""
    M, N, c = WIDE[:, :10], WIDE[:, 10:22], WIDE[:, 30]
    both, center = np.hstack([M, N]), SIGNAL[:22]
    y = np.linalg.solve(both @ both.T, both @ center - c)
    f, g = LeastSquares(1, center[:10]), lambda z: (z - torch.from_numpy(center[10:])).square().sum() / 2
    result = solve_two_block(f, g, zeros(10), M=M, N=N, c=c, tol=1e-9)
    assert_solves(result, (center - both.T @ y)[:10], atol=1e-7)
    np.testing.assert_allclose(result.z, (center - both.T @ y)[10:], atol=1e-7)
    np.testing.assert_allclose(result.y, y, atol=1e-7)


def test_logistic_loss_in_g_with_a_custom_prox_in_f():
    signs = np.sign(TARGETS)
    model = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-12).fit(TALL, signs)
    ridge = Custom(lambda v, step: v / (1 + 2 * step))
    result = solve_two_block(ridge, lambda s: (-s).exp().log1p().sum(), zeros(8), M=signs[:, None] * TALL)
    assert_solves(result, model.coef_[0], atol=1e-4)


def test_columns_of_very_different_sizes():
    sizes = np.logspace(-4, 4, 8)
    result = solve_two_block(None, LeastSquares(1, TARGETS), zeros(8), M=TALL * sizes)
    assert result.converged
    np.testing.assert_allclose(result.x.numpy() * sizes, np.linalg.lstsq(TALL, TARGETS)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("g", "expected"), [(L1(1e4), np.zeros(8)), (None, np.linalg.lstsq(TALL, TARGETS)[0])], ids=["x=0", "y=0"]
)
def test_a_solution_or_multiplier_of_zero_still_converges(g, expected):
    result = solve_two_block(LeastSquares(TALL, TARGETS), g, zeros(8))
    assert_solves(result, expected)
    again = solve_two_block(LeastSquares(TALL, TARGETS), g, result.x, z0=result.z, y0=result.y)
    assert_solves(again, expected)


def test_a_warm_start_at_the_solution_ends_at_once():
    problem = LeastSquares(TALL, TARGETS), L1(20.0)
    first = solve_two_block(*problem, zeros(8), tol=1e-10)
    assert solve_two_block(*problem, first.x, z0=first.z, y0=first.y).n_iter == 1


def test_float32_stays_float32():
    result = solve_two_block(LeastSquares(1, SIGNAL), L1(0.5), zeros(40, dtype=torch.float32), M=DIFFERENCES)
    assert result.x.dtype == result.y.dtype == torch.float32
    assert_solves(result, denoised(0.5), atol=1e-3)


@pytest.mark.parametrize(
    ("f", "g", "options"),
    [
        (Box(1, 2), Box(-2, -1), {}),
        (lambda x: x.sum(), None, {}),
        (LeastSquares(TALL, TARGETS), L1(20.0), {"rho": 1e14, "method": methods.exact()}),
        (LeastSquares(TALL, TARGETS), L1(20.0), {"rho": 1e-14, "method": methods.exact()}),
        (LeastSquares(TALL, TARGETS), L1(20.0), {"method": methods.proximal(theta=1e14)}),
    ],
    ids=["infeasible", "unbounded", "huge rho", "tiny rho", "huge theta"],
)
def test_slow_progress_is_not_mistaken_for_convergence(f, g, options):
    with pytest.warns(ConvergenceWarning, match="Did not converge"):
        result = solve_two_block(f, g, zeros(8) + 1, max_iter=150, **options)
    assert result.status in ("max_iter", "diverged")


def test_ergodic_means_average_the_iterates():
    rows = []
    result = solve_two_block(LeastSquares(TALL, TARGETS), L1(20.0), zeros(8), ergodic=True, callback=rows.append)
    assert [row.iteration for row in rows] == list(range(1, result.n_iter + 1))
    torch.testing.assert_close(result.x_mean, torch.stack([row.x for row in rows]).mean(0))
    torch.testing.assert_close(result.z_mean, torch.stack([row.z for row in rows]).mean(0))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"M": WIDE}, r"M has the shape \(15, 40\), and its variable has 8"),
        ({"M": TALL, "N": WIDE}, "M·x has 60 entries, and N·z has 15"),
        ({"M": TALL * math.nan}, "M holds NaN"),
        ({"M": 0}, "M must not be 0"),
        ({"M": "dense"}, "M: expected real numbers"),
        ({"M": lambda x: x.abs()}, "M must be linear"),
        ({"M": MatrixFree(lambda x: x.roll(1), lambda y: y)}, "adjoint"),
        ({"M": MatrixFree(torch.diff, lambda y: y)}, "adjoint"),
        ({"M": MatrixFree(torch.diff, lambda y: torch.ones(8, 8).double() @ y)}, "M does not fit"),
        ({"N": torch.neg}, "z0 must give the shape"),
        ({"c": np.ones(3)}, "c has the shape"),
        ({"x0": [math.inf]}, "x0 must hold"),
        ({"f": 3.0}, "f must be a torch function"),
        ({"f": lambda x: x}, "one number"),
        ({"f": lambda x: x.log().sum()}, "NaN or infinite at the starting point"),
        ({"f": LeastSquares(TALL, SIGNAL)}, "b has 40 entries"),
        ({"g": (L1(1.0), NonNegative())}, "one penalty"),
        ({"g": L1(np.ones(3))}, "does not fit"),
        ({"method": "pdhg"}, "preset"),
        ({"rho": 0}, "rho must be"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        solve_two_block(**{"f": LeastSquares(TALL, TARGETS), "g": L1(1.0), "x0": zeros(8)} | changes)
