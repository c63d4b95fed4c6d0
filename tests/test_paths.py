"""Paths and cross-validation."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model, metrics
from sklearn.base import clone
from sklearn.model_selection import KFold, StratifiedKFold

import torchadmm as ta
from tests.oracle import from_gram
from tests.stray import meta_by_default
from torchadmm.estimators.folds import make_folds
from torchadmm.estimators.validation import cross_validate
from torchadmm.problems.linear import compression
from torchadmm.transport.rendezvous import connect

pytestmark = pytest.mark.filterwarnings("error::torchadmm.ConvergenceWarning", "ignore:The best alpha")

rng = np.random.default_rng(0)
X = (rng.standard_normal((90, 8)) + rng.standard_normal((90, 1)) + 1) * np.tile([1, 3], 4)
Y = X @ [1, -0.5, 0, 0, 0.5, 0, 0, 0] + rng.standard_normal(90)
CLASSES = np.digitize(Y, np.quantile(Y, [0.2, 0.6]))
COUNTS = rng.poisson(np.exp(Y / 3))
REPEATS = rng.integers(0, 4, 90)
FACTORS = [0, 2, 1, 1, 0.5, 1, 1, 1]

MODELS = {
    "lasso": (ta.Lasso(), Y),
    "newton": (ta.Lasso(method="proximal_newton"), Y),
    "ridge": (ta.Ridge(penalty_factors=np.arange(1, 9)), Y),
    "local solves": (ta.Lasso(metric="diagonal", shards=2), Y),
    "no intercept": (ta.ElasticNet(fit_intercept=False, standardize=True), Y),
    "factors": (ta.Lasso(penalty_factors=FACTORS), Y),
    "positive": (ta.Lasso(positive=True), Y),
    "bounds": (ta.ElasticNet(bounds=([0.2] + [-1] * 7, 0.6)), Y),
    "groups": (ta.GroupLasso(groups=2, penalty_factors=FACTORS), Y),
    "huber": (ta.HuberRegressor(l1_ratio=1.0), Y),
    "poisson": (ta.PoissonRegressor(l1_ratio=0.5), COUNTS),
    "quantile": (ta.QuantileRegressor(quantile=0.3), Y),
    "logistic": (ta.LogisticRegression(l1_ratio=1.0, penalty_factors=FACTORS), Y > 0),
    "multinomial": (ta.LogisticRegression(l1_ratio=0.5), CLASSES),
    "svm": (ta.LinearSVC(l1_ratio=0.1), CLASSES),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_path_is_its_separate_fits(name):
    model, y = MODELS[name]
    with meta_by_default():
        path = ta.fit_path(model, X, y, alphas=5, sample_weight=REPEATS)
    assert not hasattr(model, "coef_")
    for k in (0, 2, 4):
        alone = clone(model).set_params(alpha=path.alphas[k]).fit(X, y, REPEATS)
        assert path.results[k].objective == pytest.approx(alone.result_.objective, rel=2e-6)
        assert path.coefs[k].shape == alone.coef_.shape and path.results[k].gap <= 1e-6


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("svm", "ridge", "local solves")])
def test_the_grid_starts_where_the_first_coefficient_moves(name):
    model, y = MODELS[name]
    path = ta.fit_path(model, X, y, alphas=1, sample_weight=REPEATS)
    assert ta.fit_path(model, X.repeat(REPEATS, 0), y.repeat(REPEATS), alphas=1).alphas == pytest.approx(path.alphas)
    held = np.asarray(model.penalty_factors or np.ones(8)) > 0
    rest = np.clip(np.zeros(8), *(model.bounds or (0, 0)))
    below = clone(model).set_params(alpha=0.99 * path.alphas[0]).fit(X, y, REPEATS)
    assert np.abs(path.coefs[0] - rest)[..., held].max() <= (1e-4 if name == "quantile" else 1e-12)
    assert np.abs(below.coef_ - rest)[..., held].max() > 1e-5


def test_a_path_matches_scikit_learn():
    grid = np.abs(Y @ X).max() / len(Y) * np.geomspace(1, 1e-3, 30)  # scikit-learn's default
    alphas, coefs, _ = linear_model.lasso_path(X, Y, alphas=grid, tol=1e-12, max_iter=100_000)
    path = ta.fit_path(ta.Lasso(fit_intercept=False), sp.csr_array(X), Y, alphas=30)
    np.testing.assert_allclose(path.alphas, alphas, rtol=1e-5)
    np.testing.assert_allclose(path.coefs, coefs.T, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "proximal_newton"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("noise", [1.0, 1e-7])
def test_gram_matrices_and_compressed_shards_change_nothing(monkeypatch, noise, fit_intercept, method):
    """Columns are constant, repeated and far off centre. Without noise, a Gram matrix is too coarse to certify."""
    rng, shortened, compress = np.random.default_rng(1), [], compression._compress
    monkeypatch.setattr(compression, "_compress", lambda *given: shortened.append(1) or compress(*given))
    data, weights = rng.standard_normal((3000, 12)), rng.integers(0, 3, 3000)
    y = data[:, :4].sum(1) + noise * rng.standard_normal(3000)
    data[:, 9], data[:, 10], data[:, 11] = 3.0, data[:, 0], data[:, 11] + 1e5 * fit_intercept
    model = ta.Lasso(shards=2, fit_intercept=fit_intercept, method=method)
    path = ta.fit_path(model, data, y, alphas=np.geomspace(0.5, 1e-8, 25), sample_weight=weights)
    if method == "auto":
        assert from_gram(path.results[0]) and from_gram(path.results[-1]) == (noise == 1)
    else:
        assert len(shortened) == 2
    for k in (0, 8, 24):
        residual = y - data @ path.coefs[k] - path.intercepts[k]
        objective = np.average(residual**2, weights=weights) / 2 + path.alphas[k] * np.abs(path.coefs[k]).sum()
        optimum = clone(model).set_params(alpha=path.alphas[k]).fit(data, y, weights).result_.objective
        assert path.results[k].objective == pytest.approx(objective, rel=1e-8, abs=0)
        assert objective == pytest.approx(optimum, rel=2e-6, abs=0)


@pytest.mark.parametrize(("name", "options"), [("LassoCV", {}), ("ElasticNetCV", {"l1_ratio": 0.3})])
def test_least_squares_cv_matches_scikit_learn(name, options):
    alphas, weights = np.geomspace(2, 0.002, 12), REPEATS + 0.5
    ours = getattr(ta, name)(alphas=alphas[::-1], cv=KFold(3), **options).fit(X, Y, weights)
    theirs = getattr(linear_model, name)(alphas=alphas, cv=3, tol=1e-12, max_iter=10**5, **options).fit(X, Y, weights)
    np.testing.assert_allclose(2 * ours.cv_losses_, theirs.mse_path_, rtol=1e-4)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert ours.alpha_ == theirs.alpha_ and ours.cv_converged_.all()
    np.testing.assert_allclose(ours.coef_path_[ours.alphas_ == ours.alpha_][0], ours.coef_, atol=1e-4)


@pytest.mark.parametrize("y", [Y > 0, CLASSES], ids=["binary", "multinomial"])
def test_logistic_cv_losses_are_held_out_log_losses(y):
    ours = ta.LogisticRegressionCV(alphas=[1.0, 0.03], cv=StratifiedKFold(2)).fit(X, y)
    for fold, (train, test) in enumerate(StratifiedKFold(2).split(X, y)):
        for k, alpha in enumerate(ours.alphas_):
            theirs = linear_model.LogisticRegression(C=1 / (alpha * len(train)), solver="newton-cg", tol=1e-10)
            loss = metrics.log_loss(y[test], theirs.fit(X[train], y[train]).predict_proba(X[test]))
            assert ours.cv_losses_[k, fold] == pytest.approx(loss, rel=1e-3)


def test_any_estimator_can_be_cross_validated_with_its_offset():
    model, offset, (train, test) = ta.PoissonRegressor(), X[:, 7] / 10, (np.arange(60), np.arange(60, 90))
    found = cross_validate(model, X, COUNTS, cv=[(train, test)], alphas=[10, 0.1], offset=offset)
    alone = ta.PoissonRegressor(alpha=0.1).fit(X[train], COUNTS[train], offset=offset[train])
    deviance = metrics.mean_poisson_deviance(COUNTS[test], alone.predict(X[test], offset[test]))
    assert found.losses[1, 0] == pytest.approx(deviance / 2, rel=1e-3)
    assert model.alpha == found.alpha == 0.1
    np.testing.assert_allclose(model.coef_, clone(model).fit(X, COUNTS, offset=offset).coef_, atol=1e-3)


def test_a_column_that_is_zero_within_a_fold():
    data = np.column_stack([X, np.arange(90) < 10])
    ours = ta.LassoCV(alphas=[0.1, 0.01], cv=KFold(3), standardize=True).fit(data, Y)
    alone = ta.Lasso(alpha=0.01, standardize=True).fit(X[30:], Y[30:])
    assert 2 * ours.cv_losses_[1, 0] == pytest.approx(metrics.mean_squared_error(Y[:30], alone.predict(X[:30])), 1e-4)


def test_folds_follow_the_seed():
    losses = [ta.LassoCV(alphas=[0.1], cv=3, random_state=seed).fit(X, Y).cv_losses_ for seed in (0, 0, 1)]
    assert (losses[0] == losses[1]).all() and (losses[0] != losses[2]).all()


def test_fits_that_do_not_converge_say_so():
    with pytest.warns(ta.ConvergenceWarning, match=r"of 7 fits did not converge.*alpha=.*max_iter"):
        model = ta.LogisticRegressionCV(alphas=[0.01, 0.001], cv=2, max_iter=1).fit(X, Y > 0)
    assert not model.cv_converged_.any()
    with pytest.warns(ta.ConvergenceWarning, match="of 2 fits"):
        path = ta.fit_path(ta.LogisticRegression(max_iter=1), X, Y > 0, alphas=[0.01, 0.001])
    assert [result.status for result in path.results] == ["max_iter"] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "cv must be 2 folds or more"),
        ({"cv": 91}, "cv=91 needs as many rows"),
        ({"cv": [([0, 1], [90])]}, "indices of this rank's 90 rows"),
        ({"cv": [([0, 1], [])]}, "fold 0 has no held-out row"),
        ({"cv": [(np.flatnonzero(Y > 0), [0])]}, "only one class"),
        ({"alphas": 0}, "alphas must be a positive integer"),
        ({"alphas": 0.1}, "alphas must be a list"),
        ({"alphas": [1, -1]}, "alphas contains a negative number"),
        ({"checkpoint": "unused"}, "checkpoint holds one fit"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises(ta.InputError, match=message):
        ta.LogisticRegressionCV(**options).fit(X, Y > 0)


def shard(rank):
    """Sorted by class: two rows, none, and the rest."""
    return np.split(np.argsort(CLASSES, kind="stable"), [2, 2])[rank]


def validate_shard(rank, size):
    rows = shard(rank)
    folds = make_folds(3, None, None, np.ones(len(rows)), CLASSES[rows], 0, connect(distributed=True))
    model = ta.LogisticRegressionCV(alphas=4, cv=3, l1_ratio=0.5, distributed=True).fit(X[rows], CLASSES[rows])
    return [rows[fold.held_out] for fold in folds], model.alphas_, model.cv_losses_, model.coef_


def test_ranks_share_stratified_folds_and_choose_the_pooled_model(ranks):
    answers = ranks(3).run(validate_shard)
    held_out = [np.concatenate(parts) for parts in zip(*(answer[0] for answer in answers), strict=True)]
    assert sorted(np.concatenate(held_out)) == list(range(90))
    assert np.ptp([np.bincount(CLASSES[rows]) for rows in held_out], axis=0).max() <= 1
    splits = [(np.setdiff1d(np.arange(90), rows), rows) for rows in held_out]
    pooled = ta.LogisticRegressionCV(alphas=4, cv=splits, l1_ratio=0.5).fit(X, CLASSES)
    for _, alphas, losses, coef in answers:
        np.testing.assert_allclose(alphas, pooled.alphas_, rtol=1e-6)
        np.testing.assert_allclose(losses, pooled.cv_losses_, rtol=1e-3)
        np.testing.assert_array_equal(coef, answers[0][3])


def disagree(rank, size, option):
    options = {"alphas": 2, "cv": 2, option: 2 + rank}
    ta.LassoCV(distributed=True, **options).fit(X[shard(rank)], Y[shard(rank)])


@pytest.mark.parametrize("option", ["cv", "alphas"])
def test_ranks_that_disagree_all_raise(ranks, option):
    for outcome in ranks(3).outcomes(disagree, option):
        assert isinstance(outcome, ta.InputError) and f"disagree on {option}" in str(outcome)


def test_near_violators_do_not_crowd_a_violator_out_of_the_working_set():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((10_000, 200)).cumsum(1) / 10
    y = np.clip(np.round(5 + data[:, ::20] @ rng.standard_normal(10) + rng.standard_normal(len(data))), 0, 9)
    path = ta.fit_path(ta.Lasso(max_iter=60), data, y)
    assert all(result.converged for result in path.results)
