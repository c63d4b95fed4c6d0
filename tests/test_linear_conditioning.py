"""Collinear columns, separable classes and tiny kinked fits: the status is true, and the gap is a bound."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from sklearn import linear_model

import torchadmm as ta
from torchadmm.problems.linear import problem, separation

pytestmark = pytest.mark.filterwarnings("error::torchadmm.ConvergenceWarning")

exact = np.vectorize(Fraction, otypes=[object])


def trips(seed, span, rows=24):
    """Start and end times, the same space in plain columns, and a target that follows the duration."""
    rng = np.random.default_rng(seed)
    start, length = rng.integers(0, span, rows).astype(float), rng.integers(0, 60, rows).astype(float)
    return np.c_[start, start + length] + 50.0 * span, np.c_[start / span, length], length / 20 + rng.normal(size=rows)


def excess(X, y, model):
    """The relative error of a ridge fit's objective, in rational arithmetic."""
    X, y, alpha = exact(X), exact(y), Fraction(model.alpha)

    def objective(w, b):
        return ((X @ w + b - y) ** 2).sum() / len(y) / 2 + alpha * (w @ w) / 2

    means = X.sum(0) / len(y)
    (a, b), (_, d) = (X - means).T @ (X - means) / len(y) + np.diag([alpha, alpha])
    best = np.array([[d, -b], [-b, a]]) @ ((X - means).T @ y / len(y)) / (a * d - b * b)
    optimum = objective(best, y.sum() / len(y) - means @ best)
    return float(objective(exact(model.coef_), Fraction(model.intercept_)) / optimum - 1)


@pytest.mark.parametrize("alpha", [0.0, 1e-6, 1.0])
@pytest.mark.parametrize("digits", [3, 6, 7, 8, 10, 13])
def test_a_ridge_on_two_timestamps_is_right_or_says_so(digits, alpha):
    X, _, y = trips(digits, 10**digits)
    with warnings.catch_warnings(action="ignore"):
        model = ta.Ridge(alpha=alpha, shards=1 + digits % 2).fit(sp.csr_array(X) if digits % 3 == 0 else X, y)
    result = model.result_
    assert result.converged or (digits > 9 and "ill-conditioned" in result.message)
    assert excess(X, y, model) <= (result.gap or (1e-6 if result.converged else np.inf))


REFERENCES = {
    "lasso": (ta.Lasso(alpha=1e-9), linear_model.LinearRegression(), np.asarray),
    "logistic": (
        ta.LogisticRegression(alpha=0),
        linear_model.LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10),
        lambda y: y > 1.5,
    ),
    "poisson": (
        ta.PoissonRegressor(alpha=0),
        linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10),
        np.abs,
    ),
    "median": (ta.QuantileRegressor(alpha=0), linear_model.QuantileRegressor(alpha=0), np.asarray),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_every_loss_finds_the_difference_of_two_timestamps(name):
    (X, plain, y), (ours, theirs, target) = trips(0, 3 * 10**7, rows=41), REFERENCES[name]
    assert ours.fit(X, target(y)).coef_.ravel()[1] == pytest.approx(theirs.fit(plain, target(y)).coef_.ravel()[1], 1e-3)


def fit_shard(rank, size):
    X, _, y = trips(0, 10**8)
    return ta.Ridge(alpha=0, distributed=True).fit(X[rank::size], y[rank::size])


def test_two_ranks_fit_two_timestamps(ranks):
    X, _, y = trips(0, 10**8)
    assert all(model.result_.converged and excess(X, y, model) <= 1e-6 for model in ranks(2).run(fit_shard))


@pytest.fixture
def too_many_for_a_matrix(monkeypatch):
    for module in (problem, separation):
        monkeypatch.setattr(module, "LARGEST_EXPANSION", 1)


@pytest.mark.usefixtures("too_many_for_a_matrix")
def test_without_a_gap_a_small_gradient_does_not_pass_for_the_optimum():
    X, _, y = trips(0, 10**8)
    assert excess(X, y, ta.Ridge(alpha=0, shards=2).fit(X, y)) <= 1e-6


def rare_level(rows=200):
    """The last column marks five rows, whose counts are all zero."""
    rng = np.random.default_rng(0)
    X, marked = rng.standard_normal((rows, 3)), np.arange(rows) < 5
    return np.c_[X, marked], rng.poisson(np.exp(X[:, 0] / 2)) * ~marked


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("kind", "target"),
    [
        (ta.PoissonRegressor, np.asarray),
        (ta.LogisticRegression, np.sign),
        (ta.LogisticRegression, lambda y: y.clip(0, 2)),
    ],
    ids=["poisson", "logistic", "multinomial"],
)
def test_one_separated_level_is_reported(request, kind, target, large):
    if large:
        request.getfixturevalue("too_many_for_a_matrix")
    X, y = rare_level()
    with pytest.warns(ta.ConvergenceWarning, match="no finite optimum"):
        assert kind(alpha=0).fit(X * 1e8, target(y)).result_.status == "separated"
    assert kind(alpha=1e-3, penalty_factors=[0, 0, 0, 1]).fit(X, target(y)).result_.converged
    y[:2] = 1, 2
    assert kind(alpha=0).fit(X, target(y)).result_.converged


@pytest.mark.parametrize("options", [{}, {"shards": 2}, {"private": True}], ids=str)
def test_complete_separation_is_reported(options):
    X = rare_level(30)[0][:, :3]
    with pytest.warns(ta.ConvergenceWarning, match="separable"):
        model = ta.LogisticRegression(alpha=0, **options).fit(X, X[:, 0] > X[:, 1])
    assert model.result_.status == "separated" and model.score(X, X[:, 0] > X[:, 1]) == 1


def test_a_wide_poisson_lasso_with_huge_counts():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((60, 600))
    y = rng.poisson(np.exp(X[:, :2] @ [5, -4]))
    model = ta.PoissonRegressor(alpha=1, l1_ratio=1).fit(X, y)
    gradient, active = X.T @ (model.predict(X) - y) / 60, model.coef_ != 0
    assert np.abs(gradient).max() <= 1.01
    np.testing.assert_allclose(gradient[active], -np.sign(model.coef_[active]), atol=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_small_kinked_fits_match_a_linear_program(seed):
    rng, rows, alpha = np.random.default_rng(seed), (5, 9, 30, 150)[seed % 4], (0.0, 1e-3)[seed // 6]
    X = np.round(3 * rng.standard_normal((rows, 3))) * [1, 30, 0.1]
    y = np.round(X[:, 0] + 3 * rng.standard_t(2, rows))
    if seed % 3:
        quantile = (0.5, 0.9)[seed % 3 - 1]
        model, under, over = ta.QuantileRegressor(alpha=alpha, quantile=quantile), quantile, 1 - quantile
    else:
        y = np.r_[-1, 1, np.where(y[2:] > 0, 1, -1)]
        model, under, over = ta.LinearSVC(alpha=alpha, l1_ratio=1), y > 0, y < 0
    costs = np.r_[np.full(6, alpha), 0, 0, np.ones(rows) * under / rows, np.ones(rows) * over / rows]
    best = linprog(costs, A_eq=np.c_[X, -X, np.ones(rows), -np.ones(rows), np.eye(rows), -np.eye(rows)], b_eq=y).fun
    residual = y - X @ model.fit(X, y).coef_.ravel() - model.intercept_
    objective = np.maximum(under * residual, -(over * residual)).mean() + alpha * np.abs(model.coef_).sum()
    assert objective == pytest.approx(best, rel=2e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_private_fit_does_not_take_a_small_gradient_for_the_optimum(seed):
    X, plain, y = trips(seed, 10**8)
    assert ta.Ridge(alpha=0, private=True).fit(plain, y).result_.converged
    with warnings.catch_warnings(action="ignore"):
        model = ta.Ridge(alpha=0, private=True, max_iter=60).fit(X, y)
    assert not model.result_.converged or excess(X, y, model) <= 1e-6
