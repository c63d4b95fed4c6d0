"""Data that has broken other solvers."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model

from tests.oracle import assert_certified, optimum, task
from torchadmm import ConvergenceWarning, InputError, Lasso, LogisticRegression, Ridge

both_metrics = pytest.mark.parametrize("metric", ["auto", "diagonal"])
both_losses = pytest.mark.parametrize("loss", ["squared", "logistic"])


def test_the_intercept_is_not_penalised():
    problem = task("logistic")
    assert LogisticRegression(alpha=1e3, l1_ratio=1).fit(problem.X, problem.y).predict_proba(problem.X)[0, 1] == (
        pytest.approx(problem.y.mean())
    )
    assert Lasso(alpha=1e3).fit(problem.X, problem.y + 1e4).intercept_ == pytest.approx(problem.y.mean() + 1e4)


@both_metrics
@both_losses
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("scale", [1e-200, 1e-6, 1e3, 1e6, 1e200])
def test_scaling_features_and_alpha_alike_changes_nothing(scale, sparse, loss, metric):
    problem = task(loss, sparse=sparse)
    model = problem.but(X=problem.X * scale, alpha=problem.alpha * scale).fit(metric=metric)
    model.coef_ = model.coef_ * scale
    assert_certified(problem, model, optimum(loss, sparse=sparse))


@pytest.mark.parametrize("l1_ratio", [1.0, 0.0])
def test_negligible_features_leave_the_intercept_alone(l1_ratio):
    problem = task("logistic", l1_ratio=l1_ratio)
    model = problem.but(X=problem.X * 1e-200).fit()
    assert model.result_.converged and np.abs(model.coef_).max() < 1e-190
    assert model.intercept_[0] == pytest.approx(np.log(problem.y.mean() / (1 - problem.y.mean())))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_targets_of_any_size(scale):
    problem = task("squared")
    model = problem.but(y=problem.y * scale, alpha=problem.alpha * scale).fit()
    np.testing.assert_allclose(model.coef_ / scale, problem.fit().coef_, atol=1e-8)


@both_metrics
@both_losses
def test_columns_of_wildly_different_sizes(loss, metric):
    problem = task(loss)
    sizes = np.logspace(-6, 9, 30)[::-1]
    model = problem.but(X=problem.X * sizes).fit(metric=metric)
    # The same problem on the original columns, as a weighted lasso: check its optimality conditions.
    coef, strength = model.coef_.ravel() * sizes, problem.alpha / sizes
    scores = problem.X @ coef + model.intercept_
    gradient = problem.X.T @ ((scores if loss == "squared" else 1 / (1 + np.exp(-scores))) - problem.y) / 240
    assert model.result_.converged
    assert np.where(coef != 0, abs(gradient + strength * np.sign(coef)), abs(gradient) - strength).max() < 1e-3


@both_metrics
@both_losses
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_constant_and_empty_columns_get_zero(layout, loss, metric):
    problem = task(loss)
    padded = problem.but(X=layout(np.column_stack([problem.X, np.zeros(240), np.full(240, 0.1), np.full(240, 1e9)])))
    model = padded.fit(metric=metric, shards=3)
    assert not model.coef_[..., 30:].any()
    assert_certified(padded, model, optimum(loss))


@both_metrics
@both_losses
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_a_mean_that_dwarfs_the_spread(layout, loss, metric):
    shifts = np.r_[2.0**30, 2.0**15, np.zeros(28)]
    X = task(loss).X + shifts
    centred = task(loss).but(X=X - shifts)
    model = centred.but(X=layout(X)).fit(metric=metric, shards=2)
    model.intercept_ = model.intercept_ + model.coef_ @ shifts
    assert model.result_.converged
    assert centred.objective(model) == pytest.approx(centred.optimum(), rel=1e-6)


@both_metrics
def test_duplicated_columns(metric):
    problem = task("logistic")
    doubled = problem.but(X=np.column_stack([problem.X, problem.X, -problem.X[:, :5]]))
    assert_certified(doubled, doubled.fit(metric=metric), optimum("logistic"))


def test_wide_sparse_data_stays_sparse():
    rng = np.random.default_rng(0)
    X = sp.csr_matrix((rng.random(30_000), rng.integers(0, 200_000, 30_000), np.arange(3001) * 10), (3000, 200_000))
    tracemalloc.start()
    model = LogisticRegression(alpha=1e-3).fit(X, rng.integers(0, 2, 3000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.result_.converged and peak < 100e6  # a dense copy would take 4,800 MB
    assert model.result_.bytes_sent / model.result_.rounds < 10 * 8 * 200_000


@both_metrics
@both_losses
def test_a_tight_tolerance_is_reached(loss, metric):
    assert_certified(task(loss), task(loss).fit(tol=1e-12, metric=metric, shards=2), optimum(loss), tol=1e-12)


@both_metrics
def test_an_impossible_tolerance_stalls_and_says_so(metric):
    with pytest.warns(ConvergenceWarning, match="loosen tol"):
        model = task("logistic").fit(tol=0, metric=metric)
    assert model.result_.status == "stalled" and model.result_.gap < 1e-11


@pytest.mark.parametrize("l1_ratio", [1.0, 0.0])
@pytest.mark.parametrize("alpha", [1e-8, 1e-12, 1e-20, 0.0])
def test_a_vanishing_alpha_gives_least_squares(alpha, l1_ratio):
    problem = task("squared").but(alpha=alpha, l1_ratio=l1_ratio)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = problem.fit()
    np.testing.assert_allclose(model.coef_, linear_model.LinearRegression().fit(problem.X, problem.y).coef_, atol=1e-6)
    assert bool(caught) != model.result_.converged
    assert (model.result_.gap is None) == (alpha == 0)


def test_separable_classes():
    problem = task("logistic")
    problem = problem.but(y=(problem.X[:, 0] > 0).astype(int), alpha=1e-7, l1_ratio=0.0)
    reference = linear_model.LogisticRegression(C=1 / (240 * 1e-7), solver="newton-cholesky", tol=1e-14, max_iter=500)
    assert_certified(problem, problem.fit(), problem.objective(reference.fit(problem.X, problem.y)))


@both_metrics
def test_an_objective_of_zero(metric):
    model = Lasso(metric=metric).fit(task("squared").X, np.full(240, 0.1))
    assert model.result_.converged and not model.coef_.any() and model.intercept_ == pytest.approx(0.1)


def test_three_classes_are_fitted_as_three():
    model = task("multinomial").fit()
    assert model.coef_.shape == (3, 30) and set(model.predict(task("multinomial").X)) == {0, 1, 2}


def test_one_class_is_refused():
    with pytest.raises(InputError, match="one class"):
        LogisticRegression().fit(np.eye(3), ["a"] * 3)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix, np.float32])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_missing_value_is_located(value, name, layout):
    X = task("squared").X.copy()
    X[200, 7] = value
    with pytest.raises(InputError, match=f"{name} in row 200, column 7"):
        Ridge(shards=3).fit(layout(X), task("squared").y)


@pytest.mark.parametrize(
    "layout",
    [np.asfortranarray, lambda X: np.repeat(X, 2, axis=1)[:, ::2], lambda X: X[::-1].copy()[::-1], sp.coo_array],
)
def test_any_memory_layout(layout):
    problem = task("squared", rows=100, columns=3000, sparse=False, alpha=0.1)
    model = Lasso(alpha=0.1).fit(layout(problem.X), problem.y)
    assert_certified(problem, model, optimum("squared", rows=100, columns=3000, sparse=False, alpha=0.1))


@pytest.mark.parametrize("seed", range(25))
def test_random_problems_meet_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice([5, 40, 400]), rng.choice([1, 10, 300])
    X = (rng.standard_normal((rows, 3)) @ rng.standard_normal((3, columns))) * rng.choice([0, 1, 30])
    X = (X + rng.standard_normal((rows, columns))) * (rng.random((rows, columns)) < rng.choice([0.05, 1]))
    X *= 10 ** rng.uniform(-2, 2, columns)
    y = np.r_[0, 1, rng.integers(0, 2, rows - 2)]
    alpha, ratio = (np.abs(X.T @ (y - y.mean())).max() / rows or 1) * 10 ** rng.uniform(-4, 0), rng.choice([0, 0.5, 1])
    given = sp.csr_array(X) if seed % 2 else X
    model = LogisticRegression(alpha=alpha, l1_ratio=ratio, shards=1 + seed % 3, tol=1e-10).fit(given, y)
    coef, residual = model.coef_[0], model.predict_proba(X)[:, 1] - y
    gradient = X.T @ residual / rows + alpha * (1 - ratio) * coef
    violation = np.where(coef != 0, abs(gradient + alpha * ratio * np.sign(coef)), abs(gradient) - alpha * ratio)
    assert model.result_.converged and violation.max() < 1e-3 * alpha and abs(residual.mean()) < 1e-6


def test_a_nearly_noiseless_lasso_is_certified():
    X = task("squared").X
    y = X[:, :4].sum(1) + 1e-7 * task("squared").y
    model = Lasso(alpha=1e-7).fit(X, y)
    assert model.result_.converged
    np.testing.assert_allclose(model.coef_, np.arange(30) < 4, atol=1e-5)


@both_metrics
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_no_usable_column(fit_intercept, metric):
    model = Lasso(fit_intercept=fit_intercept, metric=metric).fit(np.zeros((4, 2)), [1.0, 2, 3, 4])
    assert model.result_.converged and not model.coef_.any()
    assert model.intercept_ == pytest.approx(2.5 * fit_intercept)
