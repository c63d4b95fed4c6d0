"""The presets against the papers' own update formulas, against each other, and against their conditions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from tests.stray import meta_by_default
from torchadmm import (
    ConvergenceWarning,
    InputError,
    Lasso,
    LeastSquares,
    SmoothFunction,
    forcing,
    methods,
    solve_consensus,
    solve_two_block,
)
from torchadmm.methods import Method, Step
from torchadmm.penalties import L1, L2, Simplex

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((40, 12)) / 3, RNG.standard_normal(40)
H = A.T @ A
M, N, C = RNG.standard_normal((7, 12)) / 4, RNG.standard_normal((7, 9)) / 4, RNG.standard_normal(7)
SMOOTHNESS, M_NORM, N_NORM = (np.linalg.norm(matrix, 2) ** 2 for matrix in (A, M, N))
SQUARES, PENALTY, RHO, STEPS = LeastSquares(A, B), L1(0.3), 2.0, 12
START = torch.zeros(12, dtype=torch.float64)

SIGNED = 3 * np.sign(B)[:, None] * A
LOGISTIC = SmoothFunction(
    lambda x: np.logaddexp(0, -SIGNED @ x.numpy()).sum(),
    gradient=lambda x: -expit(-SIGNED @ x.numpy()) @ SIGNED,
    hessian_root=lambda x: SIGNED / (2 * np.cosh(SIGNED @ x.numpy() / 2))[:, None],
)


def shrink(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def iterates(method, f=SQUARES, g=PENALTY, **constraint):
    """x, z and y after each of a few iterations, joined in one row each."""
    rows = []
    with pytest.warns(ConvergenceWarning):
        solve_two_block(f, g, START, method=method, rho=RHO, tol=0, max_iter=STEPS, callback=rows.append, **constraint)
    return np.array([np.concatenate([row.x, row.z, row.y]) for row in rows])


def assert_follows(ours, update, sizes):
    point, expected = [np.zeros(size) for size in sizes], []
    for k in range(1, STEPS + 1):
        point = update(k, *point)
        expected.append(np.concatenate(point))
    np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_geni_admm_with_changing_metrics():
    def theta(k, x):
        return H + np.eye(12) / k

    def psi(k, z):
        return np.diag(np.arange(9.0)) / k

    def update(k, x, z, y):  # Algorithm 2, with the smooth part of f linearised and g = ‖z‖²/2
        metric = theta(k, x) + SMOOTHNESS * 1.5 * np.eye(12)
        slope = H @ x - A.T @ B + M.T @ (y + RHO * (M @ x + N @ z - C))
        x = x - np.linalg.solve(metric + RHO * M.T @ M, slope)
        z = z - np.linalg.solve(np.eye(9) + psi(k, z) + RHO * N.T @ N, z + N.T @ (y + RHO * (M @ x + N @ z - C)))
        return x, z, y + RHO * (M @ x + N @ z - C)

    method = Method(x=Step(model="gradient", eta=SMOOTHNESS * 1.5, proximal=theta), z=Step(proximal=psi))
    assert_follows(iterates(method, g=L2(1.0), M=M, N=N, c=C), update, (12, 9, 7))


def test_nysadmm_takes_one_newton_step():
    def update(k, x, z, y):  # equation 10
        root = LOGISTIC.hessian_root(torch.from_numpy(x))
        slope = LOGISTIC.gradient(torch.from_numpy(x)) + y + RHO * (x - z)
        x = x - np.linalg.solve(1.5 * root.T @ root + (RHO + 1.5 * 0.1) * np.eye(12), slope)
        z = shrink(x + y / RHO, 0.3 / RHO)
        return x, z, y + RHO * (x - z)

    method = methods.nysadmm(rank=4, eta=1.5, sigma=0.1, forcing="exact")
    assert_follows(iterates(method, f=LOGISTIC), update, (12, 12, 12))


def test_pdhg_is_chambolle_and_pock():
    tau, x, y, extrapolated, expected = 0.9 / (RHO * M_NORM), np.zeros(12), np.zeros(7), np.zeros(7), []
    for _ in range(STEPS):
        x = np.linalg.solve(tau * H + np.eye(12), x - tau * M.T @ extrapolated + tau * A.T @ B)
        previous, y = y, np.clip(y + RHO * M @ x, -0.3, 0.3)
        extrapolated = 2 * y - previous
        expected.append(np.concatenate([x, y]))
    np.testing.assert_allclose(np.delete(iterates(methods.pdhg(size=tau), M=M), range(12, 19), 1), expected, atol=1e-9)


@pytest.mark.parametrize(("P", "gamma"), [(np.zeros((12, 12)), 1.6), (-0.2 * RHO * M.T @ M + 0.01 * np.eye(12), 0.5)])
def test_deng_and_yin_update_z_first(P, gamma):
    def update(k, x, z, y):  # their Algorithm 2, with Q = 0.7·I
        z = shrink((RHO * M @ x + y + 0.7 * z) / (RHO + 0.7), 0.3 / (RHO + 0.7))
        x = np.linalg.solve(H + RHO * M.T @ M + P, A.T @ B + M.T @ (RHO * z - y) + P @ x)
        return x, z, y + gamma * RHO * (M @ x - z)

    assert_follows(iterates(methods.generalized(P=P, Q=0.7, dual_step=gamma), M=M), update, (12, 7, 7))


def test_over_relaxation_is_zhou_and_pans():
    def update(k, x, z, y):
        x = np.linalg.solve(H + RHO * M.T @ M, A.T @ B + M.T @ (RHO * z - y))
        relaxed = 1.8 * M @ x - 0.8 * z
        z = shrink(relaxed + y / RHO, 0.3 / RHO)
        return x, z, y + RHO * (relaxed - z)

    assert_follows(iterates(methods.over_relaxed(forcing="exact"), M=M), update, (12, 7, 7))


ALPHA, BETA = 0.8 / (SMOOTHNESS + RHO * M_NORM), 0.8 / (RHO * N_NORM)
THETA, PSI = np.eye(12) / ALPHA - RHO * M.T @ M, np.eye(9) / BETA - RHO * N.T @ N
GENERAL = {"M": M, "N": N, "c": C}
EQUIVALENT = {
    "NysADMM on a quadratic": (
        methods.nysadmm(forcing="exact"),
        methods.exact(),
        {"M": M, "f": lambda x: (torch.from_numpy(A) @ x - torch.from_numpy(B)).square().sum() / 2},
    ),
    "a sketch of full rank": (methods.sketch_and_solve(rank=12), methods.exact(), {}),
    "no proximal terms": (methods.proximal(), methods.exact(solver="lbfgs"), {"M": M}),
    "equations 11 and 12": (
        methods.gradient_descent(eta=20.0),
        methods.linearized_gradient(size=1 / (20 + RHO)),
        {},
    ),
    "their default steps": (methods.gradient_descent(), methods.linearized_gradient(), {}),
    "equation 12 as a metric": (methods.linearized_gradient(size=ALPHA), methods.proximal(theta=THETA - H), {"M": M}),
    "linearised": (methods.linearized(x_size=ALPHA, z_size=BETA), methods.proximal(theta=THETA, psi=PSI), GENERAL),
    "PDHG": (methods.pdhg(size=ALPHA), methods.linearized(x_size=ALPHA), {"M": M}),
    "prox-linear": (
        methods.prox_linear(tau=RHO * ALPHA, z_tau=RHO * BETA, dual_step=1.1),
        methods.generalized(P=THETA, Q=PSI, dual_step=1.1),
        GENERAL,
    ),
    "gradient step": (methods.gradient_step(size=ALPHA), methods.generalized(P=THETA - H), {"M": M}),
}


@pytest.mark.parametrize(("one", "other", "constraint"), EQUIVALENT.values(), ids=EQUIVALENT)
def test_equivalent_presets_give_the_same_iterates(one, other, constraint):
    np.testing.assert_allclose(iterates(one, **constraint), iterates(other, **constraint), atol=1e-8)


PRESETS = {name: getattr(methods, name)() for name in methods.__all__ if name.islower()} | {
    "nystrom sketch": methods.sketch_and_solve(rank=4),
    "newton sketch": methods.sketch_and_solve(rank=30, sketch="newton"),
    "long dual step": methods.gradient_step(dual_step=1.5),
}


@pytest.mark.parametrize("method", PRESETS.values(), ids=PRESETS)
def test_every_preset_solves_a_logistic_regression(method):
    model = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-12).fit(3 * A, np.sign(B))
    with meta_by_default():
        result = solve_two_block(LOGISTIC, L2(2.0), START, method=method, rho=RHO)
    assert result.converged and {row.rho for row in result.history} == {RHO}
    np.testing.assert_allclose(result.x, model.coef_[0], atol=1e-4)


def test_each_step_follows_its_own_forcing_sequence():
    def work(x_forcing, z_forcing):
        method = Method(x=Step(solver="lbfgs", forcing=x_forcing), z=Step(forcing=z_forcing))
        result = solve_two_block(SQUARES, PENALTY, START, method=method, rho=RHO, tol=1e-4, **GENERAL)
        assert result.converged
        return result.objective, sum(row.inner_steps for row in result.history), result.history

    loose = forcing.Power(exponent=2, scale=1.0)
    exact, inexact_x, inexact_z, both = (work(x, z) for z in ("exact", loose) for x in ("exact", loose))
    assert both[1] < min(inexact_x[1], inexact_z[1]) and max(inexact_x[1], inexact_z[1]) < exact[1]
    assert both[0] == pytest.approx(exact[0], rel=1e-4)
    assert all(row.accuracy <= row.tolerance == pytest.approx(row.iteration**-2) for row in both[2])


def test_a_sketch_without_its_correction_diverges_and_says_so():
    with pytest.warns(ConvergenceWarning, match="diverged"):
        result = solve_two_block(SQUARES, PENALTY, START, method=methods.sketch_and_solve(rank=3, correction=0), rho=1)
    assert result.status == "diverged"


def test_a_sketch_of_no_curvature_and_a_linearised_matrix_of_zeros():
    costs = torch.arange(1.0, 13.0, dtype=torch.float64)
    result = solve_two_block(lambda x: costs @ x, Simplex(), START, method=methods.sketch_and_solve(rank=2))
    assert result.converged and result.z[0] == pytest.approx(1)
    assert not solve_two_block(PENALTY, PENALTY, START + 1, M=0 * M, method=methods.linearized()).x.any()


def test_gradient_descent_raises_a_smoothness_constant_that_proves_too_small():
    f = lambda x: (x**4).sum() / 4  # noqa: E731
    result = solve_two_block(f, LeastSquares(1, np.full(12, 10.0)), START, method=methods.gradient_descent(), rho=1)
    assert result.converged
    np.testing.assert_allclose(result.x, 2.0, atol=1e-4)  # x³ + x = 10


@pytest.mark.parametrize(
    ("method", "condition"),
    [
        (methods.generalized(dual_step=1.62), r"x-step .* \(1 \+ √5\)/2"),
        (methods.generalized(P=np.zeros((12, 12)), dual_step=1.62), r"\(1 \+ √5\)/2"),
        (methods.generalized(P=100.0, dual_step=2.0), "γ < 2"),
        (methods.generalized(P=0.1, dual_step=1.5), r"x-step .*2\.13"),
        (methods.generalized(P=-0.2 * RHO * M.T @ M), r"2\.13"),
        (methods.generalized(Q=-0.1), "z-step .* Q ⪰ 0"),
        (methods.generalized(P=np.triu(H)), "symmetric"),
        (methods.generalized(P=M), "square"),
        (methods.prox_linear(tau=1.01 / M_NORM), r"τ‖M‖² \+ γ < 2.*2\.01"),
        (methods.prox_linear(tau=0.6 / M_NORM, dual_step=1.5), r"2\.22"),
        (methods.prox_linear(z_tau=1.1), "z-step .*‖N‖"),
        (methods.gradient_step(size=1.05 / (SMOOTHNESS + RHO * M_NORM)), r"2\.23"),
        (methods.gradient_step(size=2 / SMOOTHNESS), r"2\.23"),
        (methods.gradient_descent(eta=SMOOTHNESS / 2), "smoothness constant"),
        (methods.pdhg(size=1.1 / (RHO * M_NORM)), "‖M‖"),
        (replace(methods.exact(), dual_step=1.7), "z-step"),
    ],
)
def test_a_broken_condition_is_refused_by_name(method, condition):
    with pytest.raises(InputError, match=condition):
        solve_two_block(SQUARES, PENALTY, START, M=M, method=method, rho=RHO)


@pytest.mark.parametrize(
    "method", [methods.prox_linear(tau=1.4 / M_NORM, dual_step=0.5), methods.generalized(dual_step=1.618)]
)
def test_settings_just_inside_the_conditions_converge(method):
    assert solve_two_block(SQUARES, PENALTY, START, M=M, method=method, rho=RHO).converged


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: methods.over_relaxed(relaxation=2), "below 2"),
        (lambda: Method(relaxation=1.5, dual_step=1.2), "both"),
        (lambda: methods.sketch_and_solve(sketch="newtn"), "Did you mean 'newton'"),
        (lambda: methods.sketch_and_solve(rank=0), "rank"),
        (lambda: methods.nysadmm(forcing="fast"), "forcing"),
        (lambda: Step(size=0.1), "linearize"),
        (lambda: Step(eta=1.0), "no effect"),
        (lambda: solve_two_block(torch.sum, None, START, method=PRESETS["newton sketch"]), "hessian_root"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.parametrize("x_solver", ["sketch", "gradient"])
def test_consensus_and_estimators_take_the_bounding_solvers(x_solver):
    model = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-12).fit(3 * A, np.sign(B))
    losses = [lambda x, rows=rows: (-rows @ x).exp().log1p().sum() for rows in torch.from_numpy(SIGNED).split(20)]
    result = solve_consensus(losses, START, penalty=L2(2.0), x_solver=x_solver)
    assert result.converged
    np.testing.assert_allclose(result.x, model.coef_[0], atol=1e-5)
    ours, reference = (Lasso(alpha=0.01, tol=1e-10, x_solver=name).fit(A, B) for name in (x_solver, "cholesky"))
    np.testing.assert_allclose(ours.coef_, reference.coef_, atol=1e-4)
