"""time_limit in solve_consensus, solve_nonconvex and fit_module, on a clock that only the loss moves."""

import time
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch import nn

from torchadmm import ConvergenceWarning, fit_module, solve_consensus, solve_nonconvex
from torchadmm.driver.settings import Settings

RANDOM = np.random.default_rng(0)
X, Y = torch.tensor(RANDOM.normal(size=(64, 20)).cumsum(1)), torch.tensor(RANDOM.normal(size=64))


def consensus(loss, **options):
    return solve_consensus([lambda w, k=k: loss(X[k::2] @ w, Y[k::2]) for k in range(2)], X.new_zeros(20), **options)


def module(loss, **options):
    torch.manual_seed(0)
    return fit_module(nn.Linear(20, 1).double(), loss, (X, Y[:, None]), batch_size=16, **options)


SOLVERS = {
    "consensus": consensus,
    "consensus by PCG": lambda loss, **options: consensus(loss, x_solver="pcg", **options),
    "nonconvex": lambda loss, **options: solve_nonconvex(lambda w: loss(X @ w, Y), 0 * X[0], X[:1], 1, **options),
    "module": module,
    "module by SGD": lambda loss, **options: module(
        loss, optimizer=lambda parameters: torch.optim.SGD(parameters, lr=1e-3), local_steps=1000, **options
    ),
}


def run(rank, size, name, limit):
    """The status, and the seconds taken. On the last rank a loss takes 0.1 s, as does each backward pass through it."""
    now = 0.0

    def tick(*_):
        nonlocal now
        now += 0.1 * (rank == size - 1)

    def loss(output, target):
        tick()
        if output.requires_grad:
            output.register_hook(tick)
        return (output - target).cosh().log().mean()

    from_zero = patch.object(Settings, "deadline", property(lambda settings: settings.time_limit))
    with patch("time.monotonic", lambda: now), from_zero, pytest.warns(ConvergenceWarning):
        result = SOLVERS[name](loss, time_limit=limit, **({"distributed": True} if size > 1 else {}))
    assert result.x.isfinite().all() and np.isfinite(result.objective)
    return result.status, now


@pytest.mark.parametrize("limit", [0.5, 4, 12])
@pytest.mark.parametrize("name", SOLVERS)
def test_the_limit_is_met_in_set_up_and_in_inner_solves(name, limit):
    status, seconds = run(0, 1, name, limit)
    assert status == "time_limit" and seconds == pytest.approx(limit, abs=1)


def test_a_decomposition_that_would_outlast_the_limit_is_not_begun(monkeypatch):
    sizes, eigh, start = [], torch.linalg.eigh, time.monotonic()
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
    monkeypatch.setattr(time, "monotonic", lambda: start + sum(size**3 for size in sizes) / 1e6)
    with pytest.warns(ConvergenceWarning):
        result = solve_consensus(lambda x: (x - 1).square().sum(), X.new_zeros(1200), metric="full", time_limit=600)
    assert result.status == "time_limit" and time.monotonic() - start < 600


@pytest.mark.parametrize("limit", [4, 12])
@pytest.mark.parametrize("name", ["consensus", "module"])
def test_one_slow_rank_stops_all(ranks, name, limit):
    quick, slow = ranks(2).run(run, name, limit)
    assert quick[0] == slow[0] == "time_limit" and slow[1] <= limit + 1
