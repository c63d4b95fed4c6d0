"""Sharing, in one process and on real ranks."""

from itertools import count

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from tests.stray import meta_by_default
from torchadmm import ConvergenceWarning, InputError, LeastSquares, solve_sharing
from torchadmm.penalties import L1, Box, Custom, GroupL2

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((30, 24))
TARGETS = FEATURES[:, ::5] @ RNG.standard_normal(5) + 0.1 * RNG.standard_normal(30)
COLUMNS = np.split(FEATURES, [4, 15], axis=1)


def zeros(size):
    return torch.zeros(size, dtype=torch.float64, device="cpu")


def column_lasso(rank, size):
    own = COLUMNS[rank]
    return solve_sharing(L1(3.0), LeastSquares(1, TARGETS), zeros(own.shape[1]), A=own, distributed=True)


def test_a_lasso_split_by_columns_over_ranks(ranks):
    model = Lasso(3.0 / 30, fit_intercept=False, tol=1e-14).fit(FEATURES, TARGETS)
    residual = FEATURES @ model.coef_ - TARGETS
    results = ranks(3).run(_plain, column_lasso)
    np.testing.assert_allclose(np.concatenate([result["x"] for result in results]), model.coef_, atol=1e-4)
    for result in results:
        assert result["status"] == "converged" and result["rounds"] <= result["n_iter"] + 6
        assert result["objective"] == pytest.approx(residual @ residual / 2 + 3 * np.abs(model.coef_).sum(), rel=1e-5)
        np.testing.assert_array_equal(result["y"], results[0]["y"])
        np.testing.assert_allclose(result["y"], residual, atol=1e-4)
    with meta_by_default():
        alone = solve_sharing(L1(3.0), LeastSquares(1, TARGETS), [zeros(a.shape[1]) for a in COLUMNS], A=COLUMNS)
    np.testing.assert_allclose(alone.x, model.coef_, atol=1e-4)


def _plain(rank, size, solve):
    result = vars(solve(rank, size))
    return {name: value.numpy() if isinstance(value, torch.Tensor) else value for name, value in result.items()}


def test_an_exchange_clears_at_the_closed_form_price():
    """Agents want xᵢ = wishᵢ and must share a budget, so each gives up the same amount: the price."""
    wishes, budget = RNG.standard_normal((4, 3)), np.array([1.0, 0.0, -2.0])
    result = solve_sharing([LeastSquares(1, wish) for wish in wishes], Box(budget, budget), [zeros(3)] * 4, tol=1e-9)
    price = (wishes.sum(0) - budget) / 4
    assert result.converged
    np.testing.assert_allclose(result.y, price, atol=1e-7)
    np.testing.assert_allclose(result.x.reshape(4, 3), wishes - price, atol=1e-7)


def test_a_start_that_suits_every_block_but_not_g_is_not_the_answer():
    result = solve_sharing(L1(1.0), Box(2.0, 2.0), [zeros(1), zeros(1)], A=[1.0, 4.0])
    assert result.converged
    np.testing.assert_allclose(result.x, [0, 0.5], atol=1e-5)


def test_a_logistic_group_lasso_satisfies_its_optimality_conditions():
    signs = torch.from_numpy(np.sign(TARGETS))
    penalties = [GroupL2(7.0, np.zeros(a.shape[1])) for a in COLUMNS]
    starts = [zeros(a.shape[1]) for a in COLUMNS]
    result = solve_sharing(penalties, lambda s: (-signs * s).exp().log1p().sum(), starts, A=COLUMNS)
    slope = (-signs * (-signs * (torch.from_numpy(FEATURES) @ result.x)).sigmoid()).numpy()
    assert result.converged and result.x.any()
    for columns, x in zip(COLUMNS, np.split(result.x.numpy(), [4, 15]), strict=True):
        if x.any():
            np.testing.assert_allclose(slope @ columns, -7 * x / np.linalg.norm(x), atol=1e-3)
        else:
            assert np.linalg.norm(slope @ columns) <= 7


def test_an_infeasible_budget_does_not_converge():
    with pytest.warns(ConvergenceWarning):
        assert not solve_sharing(Box(0, 1), Box(5, 5), [zeros(2), zeros(2)], max_iter=100).converged


def mismatched(rank, size, fault):
    own, targets = COLUMNS[rank].copy(), TARGETS
    if rank == 1 and fault == "rows":
        own = own[:-1]
    if rank == 1 and fault == "nan":
        own[0, 0] = np.nan
    if rank == 1 and fault == "order":
        targets = TARGETS[::-1]
    calls = count()

    def prox(v, step):
        if rank == 1 and fault == "midway" and next(calls) == 20:
            raise ValueError("the prox gave up")
        return v

    solve_sharing(Custom(prox), LeastSquares(1, targets), zeros(own.shape[1]), A=own, distributed=True)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("rows", "shape of A·x"),
        ("nan", "rank 1: A holds NaN"),
        ("order", "g must be the same"),
        ("midway", "rank 1: the prox gave up"),
    ],
)
def test_one_ranks_bad_input_is_an_error_on_all(ranks, fault, cause):
    for outcome in ranks(3).outcomes(mismatched, fault):
        assert isinstance(outcome, InputError) and cause in str(outcome)
