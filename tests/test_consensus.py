"""solve_consensus, against closed forms and scikit-learn."""

from itertools import product

import numpy as np
import pytest
import torch
from sklearn import linear_model

from tests.oracle import task
from tests.stray import meta_by_default
from torchadmm import ConvergenceWarning, InputError, penalties, solve_consensus
from torchadmm.linalg import kernels

X, Y = (torch.from_numpy(array) for array in (task("squared").X, task("squared").y))
ZERO = torch.zeros(30, dtype=torch.float64)
LASSO = linear_model.Lasso(alpha=0.1, fit_intercept=False, tol=1e-14).fit(X.numpy(), Y.numpy()).coef_


def squares(rank, size):
    return lambda w: (X[rank::size] @ w - Y[rank::size]).square().sum() / (2 * len(Y))


def solve_lasso(rank, size, options):
    result = solve_consensus(squares(rank, size), ZERO + rank, penalty=penalties.L1(0.1), distributed=True, **options)
    return result.status, result.x.numpy()


@pytest.mark.parametrize("options", [{}, {"x_solver": "pcg"}, {"participation": 0.7}], ids=str)
def test_lasso_on_three_ranks(ranks, options):
    outcomes = ranks(3).run(solve_lasso, options)
    assert all(status == "converged" and np.array_equal(x, outcomes[0][1]) for status, x in outcomes)
    np.testing.assert_allclose(outcomes[0][1], LASSO, atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "metric"),
    [
        *product(["lbfgs", "pcg"], ["scalar", "diagonal", "nystrom", "full"]),
        *product(["cholesky"], ["scalar", "diagonal"]),
    ],
)
def test_each_solver_on_pure_torch_kernels(monkeypatch, solver, metric):
    monkeypatch.setattr(kernels, "PURE_TORCH", True)
    with meta_by_default():
        result = solve_consensus(
            [squares(0, 2), squares(1, 2)], ZERO, penalty=penalties.L1(0.1), x_solver=solver, metric=metric
        )
    assert (result.status, result.gap, result.x_solver, result.metric) == ("converged", None, solver, metric)
    np.testing.assert_allclose(result.x, LASSO, atol=1e-6)


def test_a_richer_metric_needs_fewer_local_steps():
    design = X + 5 * X[:, :1]
    losses = [lambda w, k=k: (design[k::2] @ w - Y[k::2]).square().mean() for k in range(2)]
    results = [solve_consensus(losses, ZERO, metric=metric) for metric in ("diagonal", "nystrom", "full")]
    diagonal, *richer = (sum(row.inner_steps for row in result.history) for result in results)
    assert max(richer) < diagonal / 2
    for result in results:
        np.testing.assert_allclose(result.x, np.linalg.lstsq(design, Y)[0], atol=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_the_units_of_the_loss_and_of_each_variable_do_not_matter(size):
    curvature = torch.logspace(-4, 4, 200, dtype=torch.float64).view(20, 10)
    losses = [lambda x, c=c: size * (curvature * (x - c) ** 2).sum() for c in (1.0, 2.0, 6.0)]
    result = solve_consensus(losses, torch.zeros_like(curvature))
    assert result.converged and result.n_iter < 100
    np.testing.assert_allclose(result.x, np.full((20, 10), 3.0), rtol=1e-4)


def test_float32():
    result = solve_consensus(lambda w: squares(0, 1)(w.double()).float(), ZERO.float(), penalty=penalties.L1(0.1))
    assert result.converged and result.x.dtype == torch.float32
    np.testing.assert_allclose(result.x, LASSO, atol=1e-3)


@pytest.mark.parametrize("solver", ["lbfgs", "pcg"])
def test_a_curved_valley(solver):
    rosenbrock = [lambda x: (1 - x[0]) ** 2, lambda x: 100 * (x[1] - x[0] ** 2) ** 2]
    result = solve_consensus(lambda x: sum(part(x) for part in rosenbrock), ZERO[:2] - 1, x_solver=solver)
    assert result.converged
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-5)


def test_a_loss_with_a_restricted_domain():
    result = solve_consensus(lambda x: (100 * x - x.log()).sum(), ZERO[:3] + 5)
    np.testing.assert_allclose(result.x, 0.01, rtol=1e-5)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_solution_at_zero(start):
    result = solve_consensus(lambda x: x.square().sum(), ZERO + start)
    assert result.converged and result.x.abs().max() < 1e-8


def test_an_unbounded_problem_does_not_converge():
    with pytest.warns(ConvergenceWarning):
        assert not solve_consensus(lambda x: x.sum(), ZERO[:2], max_iter=300).converged


def solve_spoilt(rank, size, fault):
    odd = rank == 1
    calls = []

    def loss(x):
        calls.append(None)
        if odd and fault == "late" and len(calls) > 5:
            raise KeyError("lost")
        return x if odd and fault == "vector" else squares(rank, size)(x) * (np.nan if odd and fault == "nan" else 1)

    solve_consensus(loss, ZERO, penalty=penalties.L1(0.1 + (odd and fault == "penalty")), distributed=True)


@pytest.mark.parametrize(
    ("fault", "message"), [("vector", "one number"), ("nan", "NaN or infinite"), ("penalty", "disagree on the penalty")]
)
def test_bad_input_raises_on_every_rank(ranks, fault, message):
    for outcome in ranks(2).outcomes(solve_spoilt, fault):
        assert isinstance(outcome, InputError) and message in str(outcome)


def test_a_loss_that_raises_later_stops_every_rank(ranks):
    assert all(
        "rank 1" in str(outcome) and "lost" in str(outcome) for outcome in ranks(2).outcomes(solve_spoilt, "late")
    )
