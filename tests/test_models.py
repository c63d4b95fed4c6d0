"""Each model's optimum, against solvers that share nothing with ours."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import minimize
from sklearn import linear_model, metrics, svm
from sklearn.base import clone
from sklearn.datasets import load_iris

from torchadmm import GroupLasso, HuberRegressor, InputError, LinearSVC, PoissonRegressor, QuantileRegressor
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.penalties.grouped import Grouped

pytestmark = pytest.mark.filterwarnings("error::torchadmm.ConvergenceWarning")

rng = np.random.default_rng(0)
X = (rng.standard_normal((150, 9)) + 0.5 * rng.standard_normal((150, 1)) + 1) * np.tile([0.5, 1, 4], 3)
SIGNAL = X @ [1, -0.5, 0.1, 0, 0, 0, -1, 0, 0.1]
Y = SIGNAL + rng.standard_t(2, 150)
EXPOSURE = rng.uniform(0.1, 3, 150)
COUNTS = rng.poisson(EXPOSURE * np.exp(SIGNAL / 2)).astype(float)
GROUPS = np.repeat(np.arange(3), 3)
METRICS = ["hessian", "diagonal"]


def lbfgsb_optimum(loss, alpha, l1_ratio):
    """Writing w = u − v with u, v ≥ 0 makes the elastic net smooth. `loss(scores)` gives values and slopes."""

    def objective(point):
        w, (values, slopes) = point[:9] - point[9:18], loss(X @ (point[:9] - point[9:18]) + point[18])
        gradient = slopes @ X / len(X) + alpha * (1 - l1_ratio) * w
        value = values.mean() + alpha * (l1_ratio * point[:18].sum() + (1 - l1_ratio) * w @ w / 2)
        return value, np.r_[alpha * l1_ratio + gradient, alpha * l1_ratio - gradient, slopes.mean()]

    bounds, options = [(0, None)] * 18 + [(None, None)], {"ftol": 1e-15, "gtol": 1e-11}
    return minimize(objective, np.zeros(19), jac=True, bounds=bounds, method="L-BFGS-B", options=options).fun


def elastic_net(model):
    w = model.coef_.ravel()
    return model.alpha * (model.l1_ratio * np.abs(w).sum() + (1 - model.l1_ratio) * w @ w / 2)


def assert_optimal(model, objective, optimum, within=1e-6):
    assert model.result_.objective == pytest.approx(objective, rel=1e-9)
    assert objective == pytest.approx(optimum, rel=within)
    assert objective / optimum - 1 <= model.result_.gap + 1e-12


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
def test_poisson_with_exposure(l1_ratio, metric):
    def loss(scores):
        mean = EXPOSURE * np.exp(scores)
        return mean - COUNTS + COUNTS * np.log(np.maximum(COUNTS, 1) / mean), mean - COUNTS

    model = PoissonRegressor(alpha=0.05, l1_ratio=l1_ratio, metric=metric).fit(X, COUNTS, offset=np.log(EXPOSURE))
    deviance = metrics.mean_poisson_deviance(COUNTS, model.predict(X, offset=np.log(EXPOSURE)))
    assert_optimal(model, deviance / 2 + elastic_net(model), lbfgsb_optimum(loss, 0.05, l1_ratio))


def test_poisson_offset_is_scikit_learns_weighted_rate():
    ours = PoissonRegressor(alpha=0.1).fit(X, COUNTS, offset=np.log(EXPOSURE))
    theirs = linear_model.PoissonRegressor(alpha=0.1 / EXPOSURE.mean(), solver="newton-cholesky", tol=1e-12)
    theirs.fit(X, COUNTS / EXPOSURE, EXPOSURE)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-4)
    expected = theirs.score(X, COUNTS / EXPOSURE, EXPOSURE)
    assert ours.score(X, COUNTS, offset=np.log(EXPOSURE)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_poisson_at_any_scale_of_counts(unit):
    plain, scaled = PoissonRegressor(alpha=0.1).fit(X, COUNTS), PoissonRegressor(alpha=0.1 * unit).fit(X, COUNTS * unit)
    assert scaled.result_.objective == pytest.approx(plain.result_.objective * unit, rel=1e-6, abs=0)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("delta", "l1_ratio"), [(0.01, 0.5), (0.2, 1.0), (1.0, 0.0), (50.0, 0.5)])
def test_huber(delta, l1_ratio, metric):
    def loss(scores):
        size = np.abs(scores - Y)
        return np.where(size < delta, size**2 / 2, delta * (size - delta / 2)), np.clip(scores - Y, -delta, delta)

    model = HuberRegressor(alpha=0.02, l1_ratio=l1_ratio, delta=delta, metric=metric).fit(X, Y)
    assert_optimal(model, loss(model.predict(X))[0].mean() + elastic_net(model), lbfgsb_optimum(loss, 0.02, l1_ratio))


def test_huber_with_a_tiny_delta_is_the_median():
    model, median = HuberRegressor(alpha=0.0).fit(X, 1e6 * Y), linear_model.QuantileRegressor(alpha=0).fit(X, Y)
    assert np.abs(Y - model.predict(X) / 1e6).mean() == pytest.approx(np.abs(Y - median.predict(X)).mean(), rel=1e-5)


def test_poisson_survives_a_first_step_that_overflows():
    model = PoissonRegressor(alpha=0.0, fit_intercept=False).fit(np.ones((150, 1)), 1e10 * COUNTS)
    assert model.coef_[0] == pytest.approx(np.log(1e10 * COUNTS.mean()))


@pytest.mark.parametrize(("quantile", "alpha"), [(0.5, 0.05), (0.9, 0.01), (0.2, 0.0)])
def test_quantile_matches_the_linear_programme(quantile, alpha):
    def objective(fitted):
        return metrics.mean_pinball_loss(Y, fitted.predict(X), alpha=quantile) + alpha * np.abs(fitted.coef_).sum()

    ours = QuantileRegressor(quantile=quantile, alpha=alpha).fit(X, Y)
    theirs = linear_model.QuantileRegressor(quantile=quantile, alpha=alpha).fit(X, Y)
    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-5)
    assert ours.result_.objective == pytest.approx(objective(ours), rel=1e-9)


def svm_objective(fitted, data, signs, alpha, k=0):
    w = fitted.coef_[k]
    return np.maximum(1 - signs * (data @ w + fitted.intercept_[k]), 0).mean() + alpha * w @ w / 2


def libsvm_optimum(data, signs, alpha):
    fitted = svm.SVC(kernel="linear", C=1 / (alpha * len(data)), tol=1e-8).fit(data, signs)
    return svm_objective(fitted, data, signs, alpha)


def test_svm_matches_libsvm():
    signs = np.sign(Y)
    model = LinearSVC(alpha=0.05).fit(X, signs)
    assert_optimal(model, svm_objective(model, X, signs, 0.05), libsvm_optimum(X, signs, 0.05), 1e-5)


def test_svm_is_one_against_the_rest():
    data, labels = load_iris(return_X_y=True)
    model, signs = LinearSVC(alpha=0.05).fit(data, labels), 2 * np.eye(3)[labels].T - 1
    objective = sum(svm_objective(model, data, signs[k], 0.05, k) for k in range(3))
    assert_optimal(model, objective, sum(libsvm_optimum(data, row, 0.05) for row in signs), 1e-5)


def smoothed_group_optimum(strengths, bounds):
    """L-BFGS-B with ever less smoothing of the norms. It returns the true objective, so an upper bound."""

    def objective(point, smoothing):
        w, residual = point[:9], X @ point[:9] + point[9] - Y
        norms = np.sqrt(np.bincount(GROUPS, (strengths * w) ** 2) + smoothing**2)
        gradient = residual @ X / len(X) + strengths**2 * w / norms[GROUPS]
        return residual @ residual / (2 * len(X)) + norms.sum(), np.r_[gradient, residual.mean()]

    point, options = np.zeros(10), {"ftol": 1e-16, "gtol": 1e-11}
    for smoothing in 10.0 ** -np.arange(1, 10):
        arguments = {"jac": True, "bounds": [bounds] * 9 + [(None, None)], "method": "L-BFGS-B", "options": options}
        point = minimize(objective, point, (smoothing,), **arguments).x
    return objective(point, 1e-100)[0]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("bounds", [(None, None), (0, None), (-0.2, 0.3), (0.05, None)])
@pytest.mark.parametrize("factors", [np.ones(9), np.array([0, 1, 3, 2, 1, 1, 0.5, 1, 1])])
def test_group_lasso(factors, bounds, metric):
    given = None if bounds == (None, None) else bounds
    model = GroupLasso(alpha=0.2, groups=GROUPS, penalty_factors=factors, bounds=given, metric=metric).fit(X, Y)
    strengths = 0.2 * np.sqrt(3) * factors
    penalty = np.linalg.norm((strengths * model.coef_).reshape(3, 3), axis=1).sum()
    objective = metrics.mean_squared_error(Y, model.predict(X)) / 2 + penalty
    assert_optimal(model, objective, smoothed_group_optimum(strengths, bounds))


def test_group_lasso_selects_whole_groups_of_wide_sparse_data():
    data = sp.random(200, 4000, 0.01, "csr", random_state=0)
    y = data[:, :40] @ np.ones(40) + np.random.default_rng(1).normal(0, 0.1, 200)
    model = GroupLasso(alpha=5e-4, groups=4, tol=1e-9).fit(data, y)
    pull = (data.T @ (y - model.predict(data)) / (200 * 5e-4 * 2)).reshape(-1, 4)
    coef = model.coef_.reshape(-1, 4)
    active = coef.any(1)
    assert 5 < active.sum() < 200
    assert np.linalg.norm(pull[~active], axis=1).max() <= 1 + 1e-6
    np.testing.assert_allclose(pull[active], coef[active] / np.linalg.norm(coef[active], axis=1)[:, None], atol=1e-4)


@pytest.mark.parametrize("kind", ["assembled", "low rank"])
def test_group_steps_minimise_either_model(kind):
    matrix = torch.from_numpy(X.T @ X / len(X))
    model = Assembled(matrix) if kind == "assembled" else LimitedMemory.of(matrix.diagonal().clone())
    for step in torch.eye(9, dtype=torch.float64)[:3]:
        model = model.corrected(step, matrix @ step)
    gradient, strength = torch.from_numpy(-Y @ X / len(X)), torch.tensor([1.0] * 6 + [30.0] * 3).double() / 4
    x = Grouped(strength, torch.from_numpy(GROUPS)).minimise(model, 0.0, torch.zeros(9).double(), gradient, 1e-10)
    pull = (-(gradient + model.apply(x)) / strength).view(3, 3)
    norms = x.view(3, 3).norm(dim=1, keepdim=True)
    active = norms[:, 0] > 0
    assert active.any() and not active[2] and pull[~active].norm(dim=1).max() <= 1
    torch.testing.assert_close(pull[active], (x.view(3, 3) / norms)[active])


def test_ways_to_name_groups_agree():
    expected, order = GroupLasso(alpha=0.2, groups=3).fit(X, Y).coef_, np.array([8, 0, 3, 1, 6, 4, 2, 7, 5])
    lists = [np.flatnonzero(GROUPS[order] == k).tolist() for k in range(3)]
    for groups in (GROUPS[order] * 10 - 7, list(np.array(["b", "a", "c"])[GROUPS[order]]), lists):
        np.testing.assert_allclose(
            GroupLasso(alpha=0.2, groups=groups).fit(X[:, order], Y).coef_, expected[order], 1e-4
        )


def test_groups_of_one_are_the_lasso_and_weights_replace_the_root_of_the_size():
    lasso = linear_model.Lasso(alpha=0.1, tol=1e-12).fit(X, Y)
    np.testing.assert_allclose(GroupLasso(alpha=0.1).fit(X, Y).coef_, lasso.coef_, atol=1e-5)
    weighted = GroupLasso(alpha=0.2, groups=3, group_weights=[0, 1, 2]).fit(X, Y)
    optimum = smoothed_group_optimum(0.2 * GROUPS, (None, None))
    assert weighted.result_.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (GroupLasso(groups=4), Y, "does not divide the 9 features"),
        (GroupLasso(groups=[4, 5]), Y, "one label for each of the 9 features"),
        (GroupLasso(groups=[[0, 1], list(range(1, 9))]), Y, "feature 1 is in 2"),
        (GroupLasso(groups=[[0, 1], [9]]), Y, "group 1 must list feature indices"),
        (GroupLasso(groups=[0, 1, np.nan] * 3), Y, "missing labels"),
        (GroupLasso(groups=3, group_weights=[1, 1]), Y, "group_weights must hold 3 numbers"),
        (HuberRegressor(delta=0), Y, "delta must be"),
        (QuantileRegressor(quantile=1), Y, "quantile must be"),
        (PoissonRegressor(), Y, "y contains a negative number"),
        (PoissonRegressor(), 0 * Y, "y is zero in every row"),
    ],
)
def test_bad_input_names_its_cause(model, y, message):
    with pytest.raises(InputError, match=message):
        model.fit(X, y)


def fit_shard(rank, size, model, y, extras):
    """Rows sorted by y, in shards of very different sizes, one of them empty."""
    rows = np.split(np.argsort(y), [0, 20])[rank]
    model.set_params(distributed=True).fit(X[rows], y[rows], **{name: a[rows] for name, a in extras.items()})
    return model.coef_, model.result_.objective, model.result_.status


@pytest.mark.parametrize(
    ("model", "y", "extras"),
    [
        (PoissonRegressor(alpha=0.05, l1_ratio=0.5), COUNTS, {"offset": np.log(EXPOSURE)}),
        (HuberRegressor(alpha=0.02), Y, {"sample_weight": EXPOSURE}),
        (QuantileRegressor(alpha=0.02, quantile=0.8), Y, {}),
        (LinearSVC(alpha=0.05), np.digitize(Y, [-1, 1]), {}),
        (GroupLasso(alpha=0.2, groups=3), Y, {}),
    ],
    ids=["poisson", "huber", "quantile", "svm", "group"],
)
def test_three_ranks_find_the_pooled_optimum(ranks, model, y, extras):
    answers, pooled = ranks(3).run(fit_shard, model, y, extras), clone(model).fit(X, y, **extras)
    for coef, objective, status in answers:
        assert status == "converged" and objective == pytest.approx(pooled.result_.objective, rel=2e-6)
        np.testing.assert_array_equal(coef, answers[0][0])
