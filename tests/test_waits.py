"""What a linear fit costs on a device: waits of the host, and copies of the data."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.special import expit

import torchadmm
from tests.pretend import pretend_cuda
from torchadmm import devices
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.problems.linear.anchored import AnchoredLoss
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.problems.planning.planner import Planner
from torchadmm.terms.losses import Logistic
from torchadmm.transport.rendezvous import connect


@cache
def problem():
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((8000, 120)) + 0.5 * rng.standard_normal((8000, 1))).astype(np.float32)
    return X, X @ (rng.standard_normal(120) * (rng.random(120) < 0.3)) + rng.logistic(size=8000) > 0


def violation(model, X, y):
    """Of the optimality conditions, in float64."""
    w, slopes = model.coef_[0], (expit(X.astype(float) @ model.coef_[0] + model.intercept_) - y) / len(y)
    gradient, l1 = slopes @ X + model.alpha * (1 - model.l1_ratio) * w, model.alpha * model.l1_ratio
    return np.where(w == 0, np.abs(gradient) - l1, np.abs(gradient + l1 * np.sign(w))).max()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 1.0},
        {"alpha": 1e-3, "l1_ratio": 1.0},
        {"alpha": 1e-2, "l1_ratio": 0.5},
        {"shards": 4, "method": "proximal_newton"},
        {"shards": 4, "method": "admm"},
        {"shards": 2, "x_solver": "pcg"},
        {"x_solver": "lbfgs", "metric": "diagonal", "alpha": 1e-3},
        {"x_solver": "pcg", "metric": "diagonal", "alpha": 1e-3},
        {"shards": 2, "metric": "nystrom", "alpha": 1e-3},
    ],
    ids=str,
)
def test_a_dense_float32_fit_waits_little_and_copies_little(options):
    X, y = problem()
    with pretend_cuda() as gpu:
        model = torchadmm.LogisticRegression(device="cuda", **options).fit(X, y)
    result = model.result_
    assert result.converged and violation(model, X, y) < 1e-4
    assert gpu.waits <= 10 * result.n_iter + 3 * sum(row.inner_steps for row in result.history), gpu.report()
    assert gpu.cast_bytes.total() <= 12 * X.nbytes, gpu.report()
    assert X.nbytes <= gpu.upload_bytes.total() <= 1.2 * X.nbytes
    assert gpu.flops.total() >= 4 * X.size * result.n_iter / 2  # the passes over the rows did run there


@pytest.mark.parametrize("options", [{"l1_ratio": 0.5}, {"shards": 2, "method": "admm"}, {"alpha": 0.0}], ids=str)
def test_a_long_model_keeps_its_algebra_on_the_device(monkeypatch, options):
    monkeypatch.setattr(devices, "_SHORT", 0)
    X, y = (part[:1000] for part in problem())
    with pretend_cuda() as gpu:
        model = torchadmm.LogisticRegression(device="cuda", **({"alpha": 1e-2} | options)).fit(X[:, :20], y)
    assert model.result_.converged and violation(model, X[:, :20], y) < 1e-4
    assert any("penalties" in site for site in gpu.launches)


def test_a_fit_turns_tf32_off_and_back_on():
    seen = []
    model = torchadmm.LogisticRegression(callback=lambda row: seen.append(torch.get_float32_matmul_precision()))
    torch.set_float32_matmul_precision("high")
    try:
        with pretend_cuda():
            model.set_params(device="cuda").fit(*(part[:200] for part in problem()))
        assert set(seen) == {"highest"} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_tensors_of_any_precision_travel_together_and_arrive_whole():
    values = [torch.arange(3.0).half(), torch.tensor(True), torch.eye(3).double()[:, 1], torch.zeros(0, 2)]
    with pretend_cuda() as gpu:
        there = devices.moved(values, torch.device("cuda", 0))
        assert all(tensor.is_cuda for tensor in there)
        back = devices.moved(there, devices.HOST)
    assert gpu.waits == 2
    assert all(a.dtype == b.dtype and torch.equal(a, b) for a, b in zip(values, back, strict=True))


def test_gradients_near_an_anchor_are_far_better_than_float32():
    X, y = problem()
    rows = Rows(DenseMatrix(torch.from_numpy(X)), torch.from_numpy(2.0 * y[None] - 1))
    data = Data.prepare(rows, Logistic(), fit_intercept=True, shards=1, planner=Planner(), comm=connect())
    exact = ShardLoss(data.shards[0], Layout(torch.arange(121), data.shape))
    anchor, move = torch.from_numpy(np.random.default_rng(1).standard_normal((2, 121)) / 10)
    x = anchor + 1e-5 * move
    truth = exact.value_and_gradient(x)[1]
    plain, refined = (
        (loss.value_and_gradient(x)[1] - truth).norm()
        for loss in (exact.with_noise(1e-7), AnchoredLoss(exact, anchor, 0))
    )
    assert refined < 1e-3 * plain
