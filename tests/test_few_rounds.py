"""Unpenalised fits where rounds are dear: Newton steps on the whole Hessian, and one survey that polishes the point."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import torchadmm as ta
from tests.rounding import unlike
from torchadmm.linalg import reproducible
from torchadmm.metrics.rooted import well_conditioned

FAR = {"alpha": 0, "plan": {"latency": 0.05}, "method": "proximal_newton"}
MODELS = {
    "spector": (ta.LogisticRegression, sm.families.Binomial),
    "randhie": (ta.PoissonRegressor, sm.families.Poisson),
    "stackloss": (ta.Ridge, sm.families.Gaussian),
}


def study(name):
    data = getattr(sm.datasets, name).load_pandas()
    return data.exog.to_numpy(float)[:3000], data.endog.to_numpy(float)[:3000]


def fit_unlike(rank, size, name):
    X, y = study(name)
    with unlike(rank):
        result = MODELS[name][0](distributed=True, **FAR).fit(X[rank::size], y[rank::size]).result_
    return result.status, result.rounds, result.x[0].tolist()


@pytest.mark.parametrize("name", MODELS)
def test_ten_rounds_give_the_coefficients_to_eight_digits_on_ranks_that_round_differently(ranks, name):
    X, y = study(name)
    expected = sm.GLM(y, sm.add_constant(X, prepend=False), family=MODELS[name][1]()).fit(tol=1e-13).params
    first, second = ranks(2).run(fit_unlike, name)
    assert first == second and first[0] == ta.Status.CONVERGED and first[1] <= 10
    np.testing.assert_allclose(first[2], expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weight", [1.0, 1e-6, 1e-12])
@pytest.mark.parametrize("options", [FAR, {"alpha": 0}])
def test_a_column_that_separates_one_row_is_not_polished_away(options, weight, fit_intercept):
    X, y = study("spector")
    alone = np.arange(len(y)) == 4
    model = ta.LogisticRegression(fit_intercept=fit_intercept, **options)
    assert model.fit(np.c_[X, alone], y, np.where(alone, weight, 1.0)).result_.status == ta.Status.SEPARATED


@pytest.mark.parametrize("size", [1, 2, 30])
def test_elimination_in_a_fixed_order_solves_and_finds_a_weak_direction(size):
    rng = np.random.default_rng(size)
    rows, right = rng.standard_normal((3 * size, size)) * 10.0 ** rng.integers(-3, 4, size), rng.standard_normal(size)
    gram, resolution = torch.tensor(rows.T @ rows), torch.full((size + 1,), 1e-15, dtype=torch.float64)
    np.testing.assert_allclose(reproducible.solve(gram, torch.tensor(right)), np.linalg.solve(gram, right), rtol=1e-8)
    assert well_conditioned(gram, resolution[:size])
    rows = np.c_[rows, rows[:, 0] * (1 + 1e-6 * rng.standard_normal(len(rows)))]
    assert not well_conditioned(torch.tensor(rows.T @ rows), resolution)
