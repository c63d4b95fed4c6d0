"""Ranks whose arithmetic differs make the same collectives, and return the same bits, in every smooth problem."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn
from torch.nn.functional import cross_entropy, softplus

from tests.rounding import nudged, unlike
from torchadmm import LeastSquares, fit_module, solve_consensus, solve_sharing
from torchadmm.penalties import L1, L2, Custom, GroupL2

RANDOM = np.random.default_rng(0)
X = torch.from_numpy(RANDOM.normal(size=(90, 8)) + RANDOM.normal(size=(90, 1)))
Y = X[:, 0] - 2 * X[:, 3] + torch.from_numpy(RANDOM.normal(size=90))
STRENGTH = 9.0


def own_prox(rank, error):
    """That of the L1 norm, which also differs by rank where no library does."""
    return Custom(
        lambda v, step: nudged(v - v.clamp(-STRENGTH * step, STRENGTH * step), rank, error),
        value=lambda x: STRENGTH * x.abs().sum(),
    )


def lasso(rank, size, error, **options):
    options.setdefault("penalty", own_prox(rank, error))
    loss = LeastSquares(X[rank::size], Y[rank::size])
    return solve_consensus(loss, X.new_zeros(8), max_iter=60 if error is None else 35, distributed=True, **options)


def logistic(rank, size, error, dtype=torch.float64, **options):
    rows, x0 = (X * Y.sign()[:, None])[rank::size].to(dtype), torch.zeros(8, dtype=dtype)
    return solve_consensus(lambda x: softplus(-rows @ x).sum(), x0, max_iter=35, distributed=True, **options)


def sharing(rank, size, error, stretch=1.0):
    """The lasso again, split by columns. Rows of unlike sizes are given weights."""
    scale = torch.logspace(0, np.log10(stretch), 90, dtype=torch.float64)
    columns, g = X.tensor_split(size, 1)[rank], LeastSquares(torch.diag(1 / scale), Y)
    x0, limit = X.new_zeros(columns.shape[1]), 200 if error is None else 40
    return solve_sharing(L1(STRENGTH), g, x0, A=scale[:, None] * columns, max_iter=limit, distributed=True)


def sharing_under_own_prox(rank, size, error):
    f, x0 = LeastSquares(X[rank::size], Y[rank::size]), X.new_zeros(8)
    return solve_sharing(f, own_prox(rank, error), x0, max_iter=60, distributed=True)


def module(rank, size, error, hidden=False, **options):
    torch.manual_seed(0)
    layers = [nn.Linear(8, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2)] if hidden else [nn.Linear(8, 2)]
    model, data = nn.Sequential(*layers).double(), (X[rank::size], (Y > 0).long()[rank::size])
    result = fit_module(model, cross_entropy, data, max_iter=6 if hidden else 35, distributed=True, **options)
    return result, *model.state_dict().values()


GROUPS = GroupL2(3.0, [0, 0, 1, 1, 2, 2, 3, 3])
PROBLEMS = {
    "a lasso": lambda *given: lasso(*given, penalty=L1(STRENGTH)),
    "a lasso under a diagonal": lambda *given: lasso(*given, penalty=L1(STRENGTH), metric="diagonal"),
    "a lasso by its own prox": lasso,
    "groups": lambda *given: logistic(*given, penalty=GROUPS),
    "groups under a diagonal": lambda *given: logistic(*given, penalty=GROUPS, metric="diagonal", x_solver="pcg"),
    "a sketch in float32": lambda *given: logistic(*given, torch.float32, penalty=L2(1.0), metric="nystrom"),
    "a lasso by columns": sharing,
    "a lasso by columns, with weights": lambda *given: sharing(*given, stretch=1e3),
    "sharing under its own prox": sharing_under_own_prox,
    "a convex module": lambda *given: module(*given, penalty={"0.weight": L2(0.1), "0.bias": L2(0.1)}),
    "a network": lambda *given: module(*given, hidden=True, penalty=L2(0.01)),
    "a network by SGD": lambda *given: module(
        *given, hidden=True, penalty=own_prox(given[0], given[2]), optimizer=torch.optim.SGD, local_steps=2
    ),
}


def outcome(rank, size, name, error):
    with warnings.catch_warnings(action="ignore"), unlike(rank, error) as record:
        answer = PROBLEMS[name](rank, size, error)
    result, *tensors = answer if isinstance(answer, tuple) else [answer]
    tensors += [result.z, result.y] if hasattr(result, "z") else [result.x]
    rows = [(row.primal_residual, row.dual_residual, row.rho, row.objective) for row in result.history]
    facts = result.status, result.n_iter, result.objective, rows, record, [t.numpy().tobytes() for t in tensors]
    return facts, result.x.numpy()


# The largest error is still below that at which sharing would refuse g as another function.
@pytest.mark.parametrize(("size", "error"), [(3, None), (2, 3e-9)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_ranks_that_round_differently_end_alike(ranks, name, size, error):
    (first, *others), points = zip(*ranks(size).run(outcome, name, error), strict=True)
    assert all(other == first for other in others)
    if error is None and "lasso" in name:
        expected = Lasso(STRENGTH / 90, fit_intercept=False, tol=1e-14).fit(X.numpy(), Y.numpy()).coef_
        assert first[0] == "converged"
        np.testing.assert_allclose(np.concatenate(points) if "columns" in name else points[0], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["groups", "a convex module", "a network"])
def test_errors_that_flip_decisions_do_not_part_the_ranks(ranks, name):
    (first, _), (other, _) = ranks(2).run(outcome, name, 1e-2)
    assert other == first


def with_a_wrong_prox(rank, size):
    result = lasso(rank, size, 1e-2)
    return result.converged, result.x.numpy()


def test_a_point_is_judged_where_it_is_returned(ranks):
    """The ranks' gradients balance, each at its own z. At the z that is returned they do not."""
    expected = Lasso(STRENGTH / 90, fit_intercept=False, tol=1e-14).fit(X.numpy(), Y.numpy()).coef_
    for converged, x in ranks(2).run(with_a_wrong_prox):
        assert not converged or np.allclose(x, expected, atol=1e-6)
