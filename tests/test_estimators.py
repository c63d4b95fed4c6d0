"""What every estimator promises: scikit-learn's conventions, and the shared options."""

import pickle
import tracemalloc
from contextlib import suppress
from unittest import SkipTest

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import torchadmm
from tests.stray import meta_by_default
from torchadmm import InputError, Lasso, LinearSVC, LogisticRegression

rng = np.random.default_rng(0)
X = (rng.standard_normal((80, 6)) + 1) * [1, 2, 0.5, 1, 3, 1]
SIGNAL = (X - X.mean(0)) @ [1, -0.5, 1, 0, 0.1, 0] + rng.standard_normal(80)
REPEATS = rng.integers(0, 4, 80)
PLAIN = ["ElasticNet", "Lasso", "Ridge", "GroupLasso", "HuberRegressor", "PoissonRegressor", "QuantileRegressor"]
PLAIN += ["LogisticRegression", "LinearSVC"]
CHOOSING = ["LassoCV", "ElasticNetCV", "LogisticRegressionCV"]

strict = pytest.mark.filterwarnings("error::torchadmm.ConvergenceWarning")


@pytest.fixture(params=[*PLAIN, "multinomial"])
def case(request):
    """An estimator with a penalty that matters, and targets that suit it."""
    if request.param == "multinomial":
        return LogisticRegression(alpha=0.03, l1_ratio=0.5, tol=1e-9), np.digitize(SIGNAL, [-1, 1])
    model = getattr(torchadmm, request.param)(alpha=0.05, tol=1e-9)
    if request.param == "GroupLasso":
        model.set_params(groups=2)
    return model, SIGNAL > 0 if is_classifier(model) else np.round(np.exp(SIGNAL / 2))


def fitted(model, data, y, sample_weight=None, **options):
    return clone(model).set_params(**options).fit(data, y, sample_weight)


def assert_same(one, other, rescale=1.0):
    assert one.result_.objective == pytest.approx(other.result_.objective, rel=1e-6)
    np.testing.assert_allclose(one.coef_ * rescale, other.coef_, atol=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PLAIN + CHOOSING)
def test_scikit_learn_conventions(name):
    model = getattr(torchadmm, name)(**({"alphas": [0.1, 0.01], "cv": 2} if name in CHOOSING else {}))
    # These fit one matrix in each sparse format, and look only at the shapes of the predictions.
    formats = "check_estimator_sparse_array", "check_estimator_sparse_matrix"
    for estimator, check in estimator_checks_generator(model):
        with suppress(SkipTest):
            check(clone(estimator).set_params(max_iter=2) if check.func.__name__ in formats else estimator)


@strict
@pytest.mark.parametrize("standardize", [False, True])
def test_integer_weights_are_repeated_rows(case, standardize):
    model, y = case
    repeated = fitted(model, X.repeat(REPEATS, 0), y.repeat(REPEATS), standardize=standardize)
    assert_same(fitted(model, X, y, REPEATS, standardize=standardize), repeated)


@strict
def test_standardize_penalises_the_scaled_coefficients(case):
    model, y = case
    assert_same(fitted(model, X, y, standardize=True), fitted(model, X / X.std(0), y), X.std(0))


@strict
def test_a_factor_of_zero_leaves_a_feature_unpenalised(case):
    model, y = case
    alone = fitted(model, X[:, :2], y, alpha=0.0)
    among = fitted(model, X, y, alpha=1e9, penalty_factors=[0, 0, 1, 1, 1, 1])
    assert among.result_.objective == pytest.approx(alone.result_.objective, rel=1e-6)
    assert np.abs(among.coef_[..., 2:]).max() < 1e-8


@strict
def test_factors_multiply_alpha(case):
    model, y = case
    assert_same(fitted(model, X, y, penalty_factors=np.full(6, 4.0)), fitted(model, X, y, alpha=4 * model.alpha))


@strict
def test_bounds_hold_and_are_optimal(case):
    model, y = case
    free, positive = fitted(model, X, y), fitted(model, X, y, positive=True)
    assert free.coef_.min() < 0 <= positive.coef_.min()
    assert_same(fitted(model, -X, y, bounds=(None, 0)), positive, -1.0)
    assert_same(fitted(model, X, y, bounds=(-100, 100)), free)
    boxed = fitted(model, X, y, bounds=(-0.05, [0.1, 1, 1, 1, 1, 1]))
    assert boxed.coef_.min() == pytest.approx(-0.05) and boxed.coef_.min() >= -0.05
    assert boxed.coef_[..., 0].max() == pytest.approx(0.1) and boxed.coef_[..., 0].max() <= 0.1


def test_positive_and_factors_match_scikit_learn():
    factors = np.array([1, 2, 0.5, 1, 3, 1])
    theirs = linear_model.Lasso(alpha=0.05, positive=True, tol=1e-12).fit(X / factors, SIGNAL)
    ours = Lasso(alpha=0.05, positive=True, penalty_factors=factors).fit(X, SIGNAL)
    np.testing.assert_allclose(ours.coef_, theirs.coef_ / factors, atol=1e-5)


@strict
def test_a_warm_start_saves_iterations_and_survives_new_data(case):
    model, y = case
    cold, warm = fitted(model, X, y), fitted(model, X, y, warm_start=True).fit(X, y)
    assert_same(warm, cold)
    if not isinstance(model, LinearSVC | torchadmm.QuantileRegressor):  # whose multipliers the model does not hold
        assert warm.result_.n_iter < cold.result_.n_iter or cold.result_.n_iter <= 2
    constant = np.where(np.arange(6) == 0, 7.0, X)
    assert_same(warm.fit(constant, y), fitted(model, constant, y))
    assert not warm.coef_[..., 0].any()
    assert_same(warm.fit(X[:, :4], y), fitted(model, X[:, :4], y))


@strict
def test_every_container_gives_the_same_model(case):
    model, y = case
    expected, frame = fitted(model, X, y), pd.DataFrame(X, columns=list("abcdef"))
    containers = [(sp.csc_matrix(X), y), (X.astype(np.float32), list(y)), (frame, pd.Series(y))]
    for data, targets in [*containers, (torch.tensor(X, requires_grad=True), torch.tensor(y))]:
        found = pickle.loads(pickle.dumps(fitted(model, data, targets)))
        assert_same(found, expected)
        assert found.score(data, targets) == pytest.approx(expected.score(X, y), abs=1e-3)


@strict
def test_no_tensor_is_made_on_the_default_device(case):
    model, y = case
    with meta_by_default():
        found = fitted(model, X, y, REPEATS, bounds=(-1, 1), shards=2)
    assert_same(found, fitted(model, X, y, REPEATS, bounds=(-1, 1)))


def test_float32_is_not_copied(monkeypatch):
    data, seen = rng.standard_normal((20_000, 100), dtype=np.float32), []
    solve = Lasso._solve
    monkeypatch.setattr(
        Lasso, "_solve", lambda self, task, alpha: seen.append(task.rows.matrix.values) or solve(self, task, alpha)
    )
    model = Lasso(alpha=0.1).fit(data, data[:, 0])
    assert seen[0].dtype == torch.float32 and seen[0].data_ptr() == data.ctypes.data
    tracemalloc.start()
    model.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes


@strict
@pytest.mark.parametrize("model", [LogisticRegression(alpha=0.03, tol=1e-9), LinearSVC(alpha=0.03, tol=1e-9)])
def test_class_weights_are_sample_weights(model):
    y = np.array(["low", "mid", "high"])[np.digitize(SIGNAL, [-1.5, 1])]
    assert_same(fitted(model, X, y, class_weight={"mid": 3}), fitted(model, X, y, np.where(y == "mid", 3, 1)))
    shares = np.array([REPEATS[y == label].sum() for label in y])
    assert_same(fitted(model, X, y, REPEATS, class_weight="balanced"), fitted(model, X, y, REPEATS / shares))


@pytest.mark.parametrize("labels", [["no", "sí"], [-7, 2**60], [False, True], [0.0, 3.0], np.array([b"a", b"b"])])
def test_any_labels(labels):
    codes, labels = (SIGNAL > 0).astype(int), np.asarray(labels)
    expected = LogisticRegression().fit(X, codes).predict(X)
    for y in (labels[codes], pd.Series(pd.Categorical(labels[codes])) if labels.dtype.kind != "S" else labels[codes]):
        assert LogisticRegression().fit(X, y).predict(X).tolist() == labels[expected].tolist()


def test_grid_search_over_a_pipeline_matches_scikit_learn():
    searches = [
        GridSearchCV(make_pipeline(StandardScaler(), lasso), {"lasso__alpha": [1.0, 0.1, 0.01]}, cv=3).fit(X, SIGNAL)
        for lasso in (Lasso(), linear_model.Lasso(tol=1e-10))
    ]
    np.testing.assert_allclose(*(search.cv_results_["mean_test_score"] for search in searches), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be"),
        ({"penalty_factors": [1, 2]}, "penalty_factors must hold 6 numbers"),
        ({"penalty_factors": [1, -1, 1, 1, 1, 1]}, "a negative number at position 1"),
        ({"bounds": (1, 0)}, "allow no value"),
        ({"bounds": (None, -1), "positive": True}, "allow no value"),
        ({"bounds": 3}, "must be a pair"),
        ({"standardize": "no"}, "True or False"),
    ],
)
def test_a_refused_fit_names_the_cause_and_keeps_the_model(options, message):
    model = Lasso(alpha=0.1).fit(X, SIGNAL)
    before = model.predict(X)
    with pytest.raises(InputError, match=message):
        model.set_params(**options).fit(X, SIGNAL)
    np.testing.assert_array_equal(model.predict(X), before)
