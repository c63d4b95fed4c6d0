"""Ranks whose arithmetic differs make the same collectives, and return the same bits, in every smooth problem."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn
from torch.nn.functional import cross_entropy, softplus

from tests.rounding import nudged, unlike
from torchadmm import LeastSquares, SmoothFunction, fit_module, solve_consensus, solve_sharing
from torchadmm.penalties import L1, L2, Custom, GroupL2

RANDOM = np.random.default_rng(0)
X = torch.from_numpy(RANDOM.normal(size=(90, 8)) + RANDOM.normal(size=(90, 1)))
Y = X[:, 0] - 2 * X[:, 3] + torch.from_numpy(RANDOM.normal(size=90))
STRENGTH = 9.0


def own_prox(rank, error, value_error=None):
    """That of the L1 norm, which also differs by rank where no library does."""
    return Custom(
        lambda v, step: nudged(v - v.clamp(-STRENGTH * step, STRENGTH * step), rank, error),
        value=lambda x: nudged(STRENGTH * x.abs().sum(), rank, value_error),
    )


def lasso(rank, size, error, dtype=torch.float64, **options):
    options.setdefault("penalty", own_prox(rank, error))
    loss = LeastSquares(X[rank::size].to(dtype), Y[rank::size])
    return solve_consensus(loss, X.new_zeros(8, dtype=dtype), max_iter=40, distributed=True, **options)


def logistic(rank, size, error, dtype=torch.float64, **options):
    rows, x0 = (X * Y.sign()[:, None])[rank::size].to(dtype), torch.zeros(8, dtype=dtype)
    return solve_consensus(lambda x: softplus(-rows @ x).sum(), x0, max_iter=35, distributed=True, **options)


def sharing(rank, size, error, stretch=1.0):
    """The lasso again, split by columns. Rows of unlike sizes are given weights."""
    scale = torch.logspace(0, np.log10(stretch), 90, dtype=torch.float64)
    columns, g = X.tensor_split(size, 1)[rank], LeastSquares(torch.diag(1 / scale), Y)
    x0 = X.new_zeros(columns.shape[1])
    return solve_sharing(L1(STRENGTH), g, x0, A=scale[:, None] * columns, max_iter=60, distributed=True)


def sharing_under_own_prox(rank, size, error, value_error=None):
    f, x0 = LeastSquares(X[rank::size], Y[rank::size]), X.new_zeros(8)
    return solve_sharing(f, own_prox(rank, error, value_error), x0, max_iter=40, distributed=True)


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
    "a lasso by its own prox in float32": lambda *given: lasso(*given, torch.float32),
    "groups": lambda *given: logistic(*given, penalty=GROUPS),
    "groups under a diagonal": lambda *given: logistic(*given, penalty=GROUPS, metric="diagonal", x_solver="pcg"),
    "a sketch in float32": lambda *given: logistic(*given, torch.float32, penalty=L2(1.0), metric="nystrom"),
    "a lasso by columns": sharing,
    "a lasso by columns, with weights": lambda *given: sharing(*given, stretch=1e3),
    "sharing under its own prox": sharing_under_own_prox,
    "sharing under values that differ": lambda *given: sharing_under_own_prox(*given, value_error=1e-2),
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


def is_the_lasso(x, tolerance):
    expected = Lasso(STRENGTH / 90, fit_intercept=False, tol=1e-14).fit(X.numpy(), Y.numpy()).coef_
    return np.allclose(x, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", PROBLEMS)
def test_ranks_that_differ_in_the_last_bits_end_alike(ranks, name):
    (first, point), (other, others_point) = ranks(2).run(outcome, name, None)
    assert other == first
    assert first[0] == ("max_iter" if "network" in name else "converged")
    assert "lasso" not in name or is_the_lasso(np.r_[point, others_point] if "columns" in name else point, 1e-4)


@pytest.mark.parametrize(
    ("name", "error"), [("a lasso under a diagonal", 3e-9), ("a network", 1e-2), ("a lasso", 3e-9)]
)
def test_errors_that_flip_decisions_do_not_part_the_ranks(ranks, name, error):
    first, *others = (facts for facts, _ in ranks(3).run(outcome, name, error))
    assert all(other == first for other in others)


def judged_points(rank, size):
    rows, targets, points = X[rank::size], Y[rank::size], []
    loss = SmoothFunction(
        lambda x: (rows @ x - targets).square().sum() / 2, hessian=lambda x: points.append(x.tolist()) or rows.T @ rows
    )
    return solve_consensus(loss, X.new_zeros(8), penalty=own_prox(rank, 1e-12), distributed=True).x.tolist(), points


def test_every_rank_judges_the_point_that_is_returned(ranks):
    """Gradients at the ranks' own points might cancel where none of them is a solution."""
    (x, points), other = ranks(2).run(judged_points)
    assert other == (x, points) and points[-1] == x
