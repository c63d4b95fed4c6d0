"""Many targets, and least squares from Gram matrices."""

import io
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn import linear_model, metrics
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import KFold, ShuffleSplit

import torchadmm as ta
from tests import commands
from tests.oracle import from_gram
from tests.stray import meta_by_default
from torchadmm.estimators.validation import cross_validate
from torchadmm.linalg import kernels
from torchadmm.problems.least_squares import moments
from torchadmm.problems.linear import data as linear_data

pytestmark = pytest.mark.filterwarnings("error::torchadmm.ConvergenceWarning")


def table(rows, columns, targets=4, seed=0):
    """Correlated columns of unlike sizes, and targets that differ in size too."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1)) + 1) * rng.uniform(0.5, 3, columns)
    Y = X[:, :4] @ rng.standard_normal((4, targets)) + rng.standard_normal((rows, targets)) + 50
    return X, Y * np.geomspace(1, 30, targets)


X, Y = table(120, 8)
WEIGHTS = np.random.default_rng(1).integers(0, 4, 120)


def objectives(model, X, Y, weights=None, dtype=float):
    """Of each target, for a model without factors."""
    coef = np.atleast_2d(model.coef_).T.astype(dtype)
    loss = np.average((X.astype(dtype) @ coef + model.intercept_ - Y.reshape(len(Y), -1)) ** 2, 0, weights) / 2
    return loss + model.alpha * (model.l1_ratio * abs(coef).sum(0) + (1 - model.l1_ratio) * (coef**2).sum(0) / 2)


def assert_separate_fits(model, X, Y, weights=None):
    """Each column is what the general solver finds for it alone."""
    alone = clone(model).set_params(method="proximal_newton", private=False, distributed=False, tol=1e-10)
    fits = [clone(alone).fit(X, y, weights) for y in Y.T]
    assert model.result_.converged and model.result_.gap <= 1e-6
    assert model.result_.objective == pytest.approx(sum(fit.result_.objective for fit in fits), rel=1e-6)
    errors = model.predict(X) - np.column_stack([fit.predict(X) for fit in fits])
    assert (abs(errors).max(0) <= 3e-3 * Y.std(0)).all()


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("shape", [(120, 8), (3000, 70), (30, 90)], ids=str)
@pytest.mark.parametrize("name", ["Ridge", "Lasso", "ElasticNet"])
def test_many_targets_match_scikit_learn(name, shape, fit_intercept):
    X, Y = table(*shape)
    ours = getattr(ta, name)(alpha=0.3, fit_intercept=fit_intercept).fit(X, Y)
    options = {"alpha": 0.3 * len(X)} if name == "Ridge" else {"alpha": 0.3, "tol": 1e-13, "max_iter": 10**6}
    options |= {"precompute": True} if name != "Ridge" and shape[0] > shape[1] else {}
    theirs = getattr(linear_model, name)(fit_intercept=fit_intercept, **options).fit(X, Y)
    assert ours.coef_.shape == (4, shape[1]) and ours.intercept_.shape == (4,) and from_gram(ours.result_)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-4)
    assert ours.score(X, Y) == pytest.approx(theirs.score(X, Y))
    assert ours.result_.objective == pytest.approx(objectives(ours, X, Y).sum(), rel=1e-9)


OPTIONS = [
    {"standardize": True},
    {"standardize": True, "fit_intercept": False},
    {"penalty_factors": [0, 2, 1, 1, 0.5, 1, 0, 1]},
    {"positive": True},
    {"bounds": ([0.2] + [-1] * 7, [np.inf] * 4 + [0.6] * 4)},
    {"shards": 3},
    {"shards": 2, "private": True},
    {"method": "admm"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@pytest.mark.parametrize("kind", [ta.Ridge, ta.Lasso, ta.ElasticNet])
def test_each_option_gives_the_separate_fits(monkeypatch, kind, options):
    with monkeypatch.context() as patch, meta_by_default():
        patch.setattr(kernels, "PURE_TORCH", True)
        model = kind(alpha=0.2, **options).fit(X, Y, WEIGHTS)
    assert from_gram(model.result_) == (not {"private", "method"} & set(options))
    assert_separate_fits(model, X, Y, WEIGHTS)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"penalty_factors": np.arange(1, 6001)}], ids=len)
def test_a_wide_ridge_is_solved_from_the_rows(monkeypatch, options):
    (X, Y), weights = table(40, 6000), WEIGHTS[:40]
    X[:, 5] = 7.0
    with monkeypatch.context() as patch, meta_by_default():
        patch.setattr(kernels, "PURE_TORCH", True)
        model = ta.Ridge(alpha=20, **options).fit(X.astype(np.float32), Y, weights)
    assert from_gram(model.result_) and not model.coef_[:, 5].any()
    assert_separate_fits(model, X.astype(np.float32), Y, weights)


def test_large_sparse_columns_are_standardised_once(monkeypatch):
    X, widths, standardise = sp.random(200, 5000, 0.02, "csr", random_state=0), [], linear_data.standardise
    Y = X[:, :300] @ np.random.default_rng(0).standard_normal((300, 3)) + [0, 5, 9]
    monkeypatch.setattr(linear_data, "standardise", lambda *a: widths.append(a[1][0].shape[1]) or standardise(*a))
    model = ta.Lasso(alpha=0.005).fit(X, Y)
    assert model.result_.method == "proximal_newton" and widths.count(5000) == 1
    assert_separate_fits(model, X, Y)


@pytest.mark.parametrize("method", ["auto", "proximal_newton"])
def test_every_container_gives_the_same_model(method):
    whole, model = Y.round(), ta.Lasso(alpha=0.1, method=method, tol=1e-10)
    expected = clone(model).fit(X, whole).coef_
    given = [(sp.csc_matrix(X), whole.astype(int)), (X.astype(np.float32), whole.astype(np.float32))]
    given += [(pd.DataFrame(X), pd.DataFrame(whole)), (torch.tensor(X), torch.tensor(whole)), (X, whole.tolist())]
    for data, targets in given:
        np.testing.assert_allclose(clone(model).fit(data, targets).coef_, expected, atol=1e-4)
    np.testing.assert_allclose(*(clone(model).fit(X, (Y.mean(0) < Y).astype(t)).coef_ for t in (bool, float)))


class Widest(torch.overrides.TorchFunctionMode):
    """Notes the size of the largest float64 tensor."""

    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            self.size = max(self.size, result.nbytes)
        return result


@pytest.mark.parametrize("method", ["auto", "proximal_newton"])
def test_float32_targets_are_not_widened(method):
    X, Y = (part.astype(np.float32) for part in table(40_000, 4, targets=50))
    tracemalloc.start()
    with Widest() as widest:
        model = ta.Ridge(method=method).fit(X, Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, widest.size) < Y.nbytes / 2
    assert model.result_.objective == pytest.approx(objectives(model, X, Y).sum(), rel=1e-10)


def test_one_column_is_still_a_vector():
    with pytest.warns(DataConversionWarning):
        model = ta.Ridge().fit(X, Y[:, :1])
    assert model.coef_.shape == (8,) and isinstance(model.intercept_, float) and model.predict(X).shape == (120,)


@pytest.mark.parametrize("kind", [ta.GroupLasso, ta.HuberRegressor, ta.LassoCV])
def test_other_estimators_refuse_many_targets(kind):
    with pytest.raises(ValueError, match="1d array"):
        kind().fit(X, Y)


def test_a_checkpoint_is_refused(tmp_path):
    with pytest.raises(ta.InputError, match="y has 4 targets"):
        ta.Ridge(checkpoint=tmp_path).fit(X, Y)


@pytest.mark.parametrize("options", [{}, {"private": True}], ids=str)
@pytest.mark.parametrize("columns", [8, 200])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_missing_target_is_located(value, name, columns, options):
    X, Y = table(120, columns)
    Y[17, 2] = value
    with pytest.raises(ta.InputError, match=f"y contains {name} in row 17, column 2"):
        ta.Ridge(**options).fit(X, Y)


def test_a_nearly_perfect_column_goes_on_in_the_general_solver():
    """Its objective is lost in the rounding of a Gram matrix, and in the sum of the other columns' too."""
    targets, rows = np.column_stack([Y[:, 0], X[:, :3].sum(1) + 1e-7 * Y[:, 1], np.full(120, 0.1)]), []
    model = ta.Lasso(alpha=1e-8, callback=rows.append).fit(X, targets)
    assert model.result_.converged and not from_gram(model.result_)
    assert rows == model.result_.history and [row.iteration for row in rows] == list(range(1, len(rows) + 1))
    assert from_gram(model.result_, 0) and not model.coef_[2].any()
    alone = ta.Lasso(alpha=1e-8, method="proximal_newton").fit(X, targets[:, 1])
    assert objectives(model, X, targets)[1] == pytest.approx(alone.result_.objective, rel=2e-6, abs=0)


@pytest.mark.parametrize("scale", [1e-200, 1e-25, 1e25, 1e200])
def test_features_of_any_size(scale):
    model = ta.Lasso(alpha=0.1 * scale).fit(X * scale, Y)
    np.testing.assert_allclose(model.coef_ * scale, ta.Lasso(alpha=0.1).fit(X, Y).coef_, atol=1e-6)


def test_no_penalty_is_least_squares():
    model = ta.Ridge(alpha=0).fit(X, Y)
    assert model.result_.converged and model.result_.gap is None
    np.testing.assert_allclose(model.coef_, linear_model.LinearRegression().fit(X, Y).coef_, atol=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_the_gap_covers_the_error_of_hard_and_unfinished_fits(seed):
    """Columns are nearly or wholly dependent, two-valued or far off centre, and the fit gets one iteration."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice([20, 3000]), rng.choice([3, 40])
    X = rng.standard_normal((rows, 1)) + rng.standard_normal((rows, columns)) * 10 ** rng.uniform(-5, 0)
    X = ((X > 1) * 0.1 if seed % 4 == 0 else X) * 10 ** rng.uniform(-2, 2, columns) + rng.choice([0, 3, 1e3], columns)
    y = X @ rng.standard_normal(columns) + rng.standard_normal(rows) * 10 ** rng.uniform(-6, 1)
    bounds = [None, (0, None), (-0.5, 2)][seed % 3]
    model = ta.ElasticNet(alpha=10 ** rng.uniform(-8, 0), l1_ratio=rng.choice([0, 0.5, 1]), bounds=bounds)
    with warnings.catch_warnings(action="ignore"):
        first = clone(model).set_params(max_iter=1).fit(X, y)
        others = [clone(model).set_params(tol=1e-12, method=m).fit(X, y) for m in ("auto", "proximal_newton")]
    ours, *rest = (objectives(fit, X, y, dtype=np.longdouble)[0] for fit in (first, *others))
    assert first.result_.n_iter == 1 and first.result_.converged == (first.result_.gap <= 1e-6)
    assert max(ours, first.result_.objective) / min(ours, *rest) - 1 <= first.result_.gap


@pytest.mark.parametrize(("limit", "status"), [({"max_iter": 1}, "max_iter"), ({"time_limit": 1e-9}, "time_limit")])
@pytest.mark.parametrize("shape", [(120, 8), (20, 90)], ids=str)
def test_limits_end_the_fit(shape, limit, status):
    with pytest.warns(ta.ConvergenceWarning, match=status):
        model = ta.Ridge(tol=0, **limit).fit(*table(*shape))
    assert (model.result_.status, model.result_.n_iter, from_gram(model.result_)) == (status, 1, True)


@pytest.mark.parametrize("method", ["auto", "proximal_newton"])
def test_a_warm_start_survives_a_change_of_targets(method):
    model = ta.Lasso(alpha=0.1, warm_start=True, method=method).fit(X, Y)
    assert model.fit(X, Y).result_.n_iter == 1
    assert_separate_fits(model.fit(X, Y[:, :2]), X, Y[:, :2])
    assert model.fit(X, Y[:, 0]).coef_.shape == (8,)


@pytest.mark.parametrize("options", [{}, {"penalty_factors": [0] + [1] * 7}, {"private": True}], ids=str)
def test_a_path_of_many_targets(options):
    path = ta.fit_path(ta.Lasso(**options), X, Y, alphas=4)
    assert path.coefs.shape == (4, 4, 8) and path.intercepts.shape == (4, 4) and not path.coefs[0, :, 1:].any()
    assert ta.Lasso(alpha=0.99 * path.alphas[0], **options).fit(X, Y).coef_[:, 1:].any()
    alone = ta.Lasso(alpha=path.alphas[2], **options).fit(X, Y)
    assert path.results[2].objective == pytest.approx(alone.result_.objective, rel=2e-6)


REPEATED = [(np.r_[:80, :20], np.r_[80:120])]


@pytest.mark.parametrize("cv", [KFold(3), ShuffleSplit(3, random_state=0), REPEATED], ids=["even", "overlap", "twice"])
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_folds_are_fitted_on_their_own_rows(layout, cv):
    model, weights = ta.Ridge(), WEIGHTS + 0.5
    found = cross_validate(model, layout(X), Y, cv=cv, alphas=[3.0, 0.1, 0.01], sample_weight=weights)
    for fold, (train, test) in enumerate(cv if cv is REPEATED else cv.split(X)):
        theirs = linear_model.Ridge(0.1 * weights[train].sum()).fit(X[train], Y[train], weights[train])
        error = metrics.mean_squared_error(Y[test], theirs.predict(X[test]), sample_weight=weights[test])
        assert found.losses[1, fold] == pytest.approx(4 * error / 2, rel=1e-8)


def test_the_folds_share_one_pass(monkeypatch):
    read, sums = [], moments._sums
    monkeypatch.setattr(moments, "_sums", lambda *a: read.append(120 if a[2] is None else len(a[2])) or sums(*a))
    assert ta.LassoCV().fit(X, Y[:, 0], WEIGHTS).cv_converged_.all()
    assert sum(read) == 2 * 120  # the second is the fit at the chosen alpha


def test_a_column_that_is_constant_within_a_fold():
    data = np.column_stack([X, np.where(np.arange(120) < 10, 0.3, 0.7)])
    ours = ta.LassoCV(alphas=[0.01], cv=KFold(3), standardize=True).fit(data, Y[:, 0])
    alone = ta.Lasso(alpha=0.01, standardize=True).fit(X[40:], Y[40:, 0])
    assert 2 * ours.cv_losses_[0, 0] == pytest.approx(metrics.mean_squared_error(Y[:40, 0], alone.predict(X[:40])))


def test_a_saved_model_loads_and_serves_the_commands(tmp_path):
    model, file, rows = ta.Lasso(alpha=0.1).fit(X, Y), tmp_path / "model.safetensors", tmp_path / "rows.npz"
    ta.save(model, file)
    np.testing.assert_array_equal(ta.load(file).predict(X), model.predict(X))
    np.savez(rows, X=X, y=Y[:, 0])
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(commands.torchadmm("predict", file, rows).out)), model.predict(X)
    )
    shown = pd.read_csv(io.StringIO(commands.torchadmm("show --csv", file).out))
    np.testing.assert_allclose(
        shown[shown.feature == "(intercept)"][["target", "coefficient"]].T, [range(4), model.intercept_]
    )
    assert "predicts 4 targets" in commands.torchadmm("score", file, rows).err


def shard(rank):
    """Two rows, none, and the rest."""
    return np.split(np.argsort(Y[:, 0]), [2, 2])[rank]


def fit_shard(rank, size, model, Y):
    rows = shard(rank)
    data = sp.csr_array(X[rows]) if rank == 0 else X[rows]
    return model.set_params(distributed=True).fit(data, Y[rows], WEIGHTS[rows] if rank != 1 else None)


@pytest.mark.parametrize(
    ("model", "gram"),
    [
        (ta.Ridge(alpha=0.1), True),
        (ta.Lasso(alpha=0.1, warm_start=True, positive=True), True),
        (ta.Lasso(alpha=0.1, private=True), False),
    ],
    ids=str,
)
def test_ranks_end_with_the_pooled_model(ranks, model, gram):
    first, *others = ranks(3).run(fit_shard, model, Y)
    assert from_gram(first.result_) == gram
    assert_separate_fits(first, X, Y, WEIGHTS)
    for other in others:
        assert torch.equal(other.result_.x, first.result_.x) and other.result_.gap == first.result_.gap


def test_ranks_hand_the_same_columns_to_the_general_solver(ranks):
    targets = np.column_stack([Y[:, 0], X[:, :3].sum(1) + 1e-6 * Y[:, 1], Y[:, 2]])
    first, *others = ranks(3).run(fit_shard, ta.Lasso(alpha=1e-7), targets)
    assert first.result_.converged and from_gram(first.result_, 0) and not from_gram(first.result_)
    assert all(torch.equal(other.result_.x, first.result_.x) for other in others)


def payloads(rank, size):
    X, Y = table(400, 300, targets=2, seed=rank)
    result = ta.Ridge(private=True, distributed=True).fit(X, Y).result_
    return result.converged, result.bytes_sent, result.rounds


def test_a_private_fit_sends_no_gram_matrix(ranks):
    for converged, sent, rounds in ranks(3).run(payloads):
        assert converged and sent < rounds * 4 * 8 * 300 and sent < 8 * 300**2


def validate_shard(rank, size):
    rows = shard(rank)
    folds = [(np.flatnonzero(rows % 3 != k), np.flatnonzero(rows % 3 == k)) for k in range(3)]
    return ta.LassoCV(alphas=10, cv=folds, distributed=True).fit(X[rows], Y[rows, 0])


def test_ranks_cross_validate_as_scikit_learn_does(ranks):
    first, *others = ranks(3).run(validate_shard)
    folds = [(np.flatnonzero(np.arange(120) % 3 != k), np.arange(k, 120, 3)) for k in range(3)]
    theirs = linear_model.LassoCV(alphas=10, cv=folds, tol=1e-12, max_iter=10**5).fit(X, Y[:, 0])
    np.testing.assert_allclose(2 * first.cv_losses_, theirs.mse_path_, rtol=1e-5)
    assert all((other.coef_path_ == first.coef_path_).all() and other.alpha_ == first.alpha_ for other in others)


def fit_badly(rank, size, fault):
    targets = Y.copy()
    targets[5, 1] = np.nan if fault == "NaN" and rank == 2 else 0.0
    ta.Ridge(distributed=True).fit(X, targets[:, : 2 + (rank == 1)] if fault == "count" else targets)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("count", "number of targets: rank 0 has 2, and rank 1 has 3"), ("NaN", "rank 2: y contains NaN in row 5")],
)
def test_one_rank_with_bad_targets_stops_them_all(ranks, fault, message):
    for outcome in ranks(3).outcomes(fit_badly, fault):
        assert isinstance(outcome, ta.InputError) and message in str(outcome)
