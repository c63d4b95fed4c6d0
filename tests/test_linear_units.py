"""A linear model does not depend on the units of its data. The changes are exact, so the optimum is the same."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import clone

import torchadmm as ta

pytestmark = pytest.mark.filterwarnings("error::torchadmm.ConvergenceWarning", "ignore:The best alpha")

LARGE = 2.0**27  # about 1.3e8
rng = np.random.default_rng(0)
X = np.round(16 * (rng.standard_normal((80, 6)) + rng.standard_normal((80, 1)))) / 16 * (rng.random((80, 6)) < 0.7)
SIGNAL = X[:, :3] @ [0.6, -0.5, 0.3]
Y = np.round(64 * (SIGNAL + rng.standard_normal(80))) / 64
COUNTS, WEIGHTS = rng.poisson(np.exp(SIGNAL)).astype(float), rng.integers(1, 4, 80)

# Each with its target, and the powers of the target's unit in the coefficients and in the objective.
MODELS = {
    "lasso": (ta.Lasso(alpha=0.03), Y, 1, 2),
    "ridge": (ta.Ridge(alpha=0.03), Y, 1, 2),
    "least squares": (ta.ElasticNet(alpha=0, l1_ratio=1), Y, 1, 2),
    "local solves": (ta.Lasso(alpha=0.03, method="admm", shards=2), Y, 1, 2),
    "groups": (ta.GroupLasso(alpha=0.03, groups=2), Y, 1, 2),
    "huber": (ta.HuberRegressor(alpha=0.03), Y, 1, 2),
    "quantile": (ta.QuantileRegressor(alpha=0.01, quantile=0.3), Y, 1, 1),
    "poisson": (ta.PoissonRegressor(alpha=0.03, l1_ratio=1), COUNTS, 0, 1),
    "logistic": (ta.LogisticRegression(alpha=0.01, l1_ratio=1), Y > 0, 0, 0),
    "multinomial": (ta.LogisticRegression(alpha=0.01), np.digitize(Y, [-0.5, 0.5]), 0, 0),
    "svm": (ta.LinearSVC(alpha=0.03), Y > 0, 0, 0),
}


@dataclass
class Restated:
    model: object
    X: object
    y: np.ndarray
    weights: np.ndarray
    coef_unit: np.ndarray
    objective_unit: float
    alpha_unit: float


def restated(name, seed):
    """The seed's bits choose float32, sparse storage, and a large or a small unit for the target."""
    (model, y, in_coef, in_objective), rng = MODELS[name], np.random.default_rng([seed, len(name)])
    single, sparse, unit = seed & 1, seed & 2, (LARGE if seed & 4 else 1 / LARGE) ** bool(in_objective)
    sizes, shifts = LARGE ** rng.integers(-1, 2, 6), rng.integers(0, 2, 6) * (1e4 if single else 1e8)
    data, power = ((X + shifts) * sizes).astype(np.float32 if single else float), 1 if model.l1_ratio else 2
    alpha_unit = unit ** (in_objective - power * in_coef)
    options = {"alpha": model.alpha * alpha_unit, "penalty_factors": sizes**power}
    other = clone(model).set_params(**options, **({"delta": unit} if name == "huber" else {}))
    y = (y + 1e8 * in_coef) * unit if in_objective else y
    weights, data = WEIGHTS * 1e8 ** rng.choice([-1, 1]), sp.csr_array(data) if sparse else data
    return Restated(other, data, y, weights, unit**in_coef / sizes, unit**in_objective, alpha_unit)


def assert_same(case, result, coef, plain_result, plain_coef):
    assert result.status == "converged"
    assert result.objective / case.objective_unit == pytest.approx(plain_result.objective, rel=2e-6)
    np.testing.assert_allclose(coef / case.coef_unit, plain_coef, atol=5e-3)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit(name):
    plain = clone(MODELS[name][0]).fit(X, MODELS[name][1], WEIGHTS)
    for seed in (0, 3, 5, 6):
        case = restated(name, seed)
        model = case.model.fit(case.X, case.y, case.weights)
        assert_same(case, model.result_, model.coef_, plain.result_, plain.coef_)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(["lasso", "groups", "poisson", "logistic", "quantile"])))
def test_a_path_and_its_grid(seed, name):
    case, plain = (
        restated(name, seed),
        ta.fit_path(MODELS[name][0], X, MODELS[name][1], alphas=3, sample_weight=WEIGHTS),
    )
    path = ta.fit_path(case.model, case.X, case.y, alphas=3, sample_weight=case.weights)
    np.testing.assert_allclose(path.alphas / case.alpha_unit, plain.alphas, rtol=1e-5)
    for k in (1, 2):
        assert_same(case, path.results[k], path.coefs[k], plain.results[k], plain.coefs[k])


@pytest.mark.parametrize(
    ("seed", "name", "model"),
    [
        (0, "lasso", ta.LassoCV()),
        (7, "lasso", ta.ElasticNetCV(l1_ratio=1)),
        (2, "logistic", ta.LogisticRegressionCV(l1_ratio=1)),
    ],
)
def test_cross_validation(seed, name, model):
    case, plain = restated(name, seed), clone(model).set_params(alphas=4, cv=2).fit(X, MODELS[name][1], WEIGHTS)
    other = clone(plain).set_params(penalty_factors=case.model.penalty_factors).fit(case.X, case.y, case.weights)
    np.testing.assert_allclose(other.cv_losses_ / case.objective_unit, plain.cv_losses_, rtol=1e-3)
    assert other.alpha_ / case.alpha_unit == pytest.approx(plain.alpha_, rel=1e-5)
    assert_same(case, other.result_, other.coef_, plain.result_, plain.coef_)


def fit_shard(rank, size, name):
    case, rows = restated(name, 4), slice(0, 15) if rank else slice(15, None)
    model = case.model.set_params(distributed=True).fit(case.X[rows], case.y[rows], case.weights[rows])
    return model.result_, model.coef_


@pytest.mark.parametrize("name", ["least squares", "groups", "quantile", "poisson", "multinomial"])
def test_two_ranks(ranks, name):
    plain = clone(MODELS[name][0]).fit(X, MODELS[name][1], WEIGHTS)
    for result, coef in ranks(2).run(fit_shard, name):
        assert_same(restated(name, 4), result, coef, plain.result_, plain.coef_)


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize("name", ["lasso", "local solves", "groups", "poisson", "logistic", "multinomial"])
def test_large_columns_make_the_penalty_negligible(name, shards):
    model, y = clone(MODELS[name][0]).set_params(shards=shards), MODELS[name][1]
    model.set_params(**{"l1_ratio": 1.0} if name == "multinomial" else {}, alpha=1e-4).fit(X * 1e8, y)
    unpenalised = clone(MODELS[name][0]).set_params(alpha=0).fit(X, y)
    assert model.result_.objective == pytest.approx(unpenalised.result_.objective, rel=2e-6)
