"""Linear models on real ranks."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

from tests.oracle import assert_certified, optimum, task
from torchadmm import InputError, LogisticRegression
from torchadmm.metrics import assembled
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.transport import communicator as comm
from torchadmm.transport.process_group import GroupTransport


def deal(how, y, rank, size):
    order = np.argsort(y, kind="stable") if how == "sorted" else np.arange(len(y))
    cuts = {"uneven": [2**k for k in range(size - 1)], "empty": np.arange(size - 1) * len(y) // (size - 1)}
    return np.split(order, cuts.get(how, np.arange(1, size) * len(y) // size))[rank]


def fit_shard(rank, size, loss, shape, how, options):
    problem = task(loss, **shape)
    return problem.fit(deal(how, problem.y, rank, size), distributed=True, **options)


def check(pool, loss, shape, how, options):
    models = pool.run(fit_shard, loss, shape, how, options)
    assert_certified(task(loss, **shape), models[0], optimum(loss, **shape))
    for model in models[1:]:
        assert np.array_equal(model.coef_, models[0].coef_) and np.array_equal(model.intercept_, models[0].intercept_)
    return models


@pytest.mark.parametrize("how", ["even", "sorted", "uneven", "empty"])
@pytest.mark.parametrize(("loss", "sparse"), [("squared", False), ("logistic", True), ("multinomial", False)])
@pytest.mark.parametrize("size", [2, 4])
def test_any_split_gives_the_pooled_optimum(ranks, size, loss, sparse, how):
    check(ranks(size), loss, {"sparse": sparse}, how, {})


@pytest.mark.parametrize("how", ["sorted", "uneven", "empty"])
@pytest.mark.parametrize("solver", ["lbfgs", "pcg", "cholesky"])
def test_local_solvers_on_any_split(ranks, solver, how):
    check(ranks(4), "logistic", {"sparse": solver == "pcg"}, how, {"x_solver": solver})


@pytest.mark.parametrize("metric", ["hessian", "diagonal"])
def test_ranks_agree_on_the_working_set(ranks, metric):
    check(
        ranks(3), "squared", {"rows": 100, "columns": 3000, "sparse": True, "alpha": 0.1}, "empty", {"metric": metric}
    )


def test_shards_in_one_process_follow_the_same_iterates_as_ranks(ranks):
    apart = check(ranks(2), "logistic", {}, "even", {"x_solver": "lbfgs"})[0].result_
    together = task("logistic").fit(x_solver="lbfgs", shards=2).result_
    assert [row.primal_residual for row in apart.history[:10]] == pytest.approx(
        [row.primal_residual for row in together.history[:10]], rel=1e-6
    )


def fit_with_other_rounding(rank, size):
    solve = assembled.solve_factored
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembled, "solve_factored", lambda *a: solve(*a) * (1 + 1e-5 * rank))
        return fit_shard(rank, size, "logistic", {}, "sorted", {})


def test_ranks_that_round_differently_stay_together(ranks):
    first, second = ranks(2).run(fit_with_other_rounding)
    assert_certified(task("logistic"), second, optimum("logistic"))
    assert [row.dual_residual for row in first.result_.history] == [row.dual_residual for row in second.result_.history]


def count_collectives(rank, size):
    calls, complete = [], GroupTransport._complete
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GroupTransport, "_complete", lambda *a, **k: calls.append(complete(*a, **k)))
        return fit_shard(rank, size, "logistic", {}, "even", {}).result_.rounds, len(calls)


def test_rounds_counts_every_collective(ranks):
    for reported, made in ranks(2).run(count_collectives):
        assert reported == made <= 60


def fit_spoilt(rank, size, fault):
    problem = task("logistic")
    X, y, options = problem.X[rank::size].copy(), problem.y[rank::size], {}
    if fault == "one class":
        y = np.ones_like(y)
    elif fault == "no rows":
        X, y = X[:0], y[:0]
    elif rank == 1:
        X[3, 4] = {"nan": np.nan, "inf": np.inf}.get(fault, 0.0)
        X = X[:, 1:] if fault == "width" else X
        y = {"length": y[1:], "text": y.astype(str), "nan label": y * np.nan}.get(fault, y)
        spoilt = {"alpha": 0.5, "tol": -1, "device": "gpu", "deadline": 1.0}
        options = {fault: spoilt[fault]} if fault in spoilt else {}
    LogisticRegression(distributed=True, **options).fit(X, y)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("nan", "rank 1: X contains NaN in row 3, column 4"),
        ("inf", "rank 1: X contains infinity in row 3, column 4"),
        ("nan label", "rank 1: y contains NaN"),
        ("width", "number of features: rank 0 has 30, and rank 1 has 29"),
        ("length", "rank 1: X and y have inconsistent numbers of samples"),
        ("text", "text labels"),
        ("alpha", "disagree on alpha"),
        ("deadline", "disagree on the m"),
        ("tol", "rank 1: tol must be"),
        ("device", "rank 1: device 'gpu'"),
        ("one class", "only one class"),
        ("no rows", "nothing to fit"),
    ],
)
def test_bad_input_raises_on_every_rank(ranks, fault, message):
    for outcome in ranks(3).outcomes(fit_spoilt, fault):
        assert isinstance(outcome, InputError) and message in str(outcome)


def test_half_participation_reaches_the_pooled_optimum(ranks):
    history = check(ranks(4), "logistic", {}, "sorted", {"participation": 0.5})[0].result_.history
    one_step = {"participation": 0.5, "forcing": "steps:1", "x_solver": "lbfgs"}
    everyone = check(ranks(4), "logistic", {}, "sorted", one_step)[0].result_.history
    assert len(history) > 1 and np.median([row.inner_steps for row in everyone]) == 2  # of four workers


def test_many_clients_on_one_rank():
    assert_certified(task("logistic"), task("logistic").fit(shards=20, participation=0.5), optimum("logistic"))


def fit_with_a_slow_rank(rank, size):
    evaluate = ShardLoss.value_and_gradient
    with pytest.MonkeyPatch.context() as patch:
        if rank == 1:
            patch.setattr(ShardLoss, "value_and_gradient", lambda *a: time.sleep(0.003) or evaluate(*a))
        return fit_shard(rank, size, "logistic", {}, "even", {"deadline": 0.002})


def test_a_slow_worker_hands_in_what_it_has(ranks):
    model = ranks(2).run(fit_with_a_slow_rank)[0]
    assert_certified(task("logistic"), model, optimum("logistic"))
    assert any(row.misses for row in model.result_.history)


@pytest.mark.parametrize("private", [True, False])
def test_a_private_fit_shares_no_matrix_of_features(monkeypatch, private):
    shapes, add = set(), comm.Communicator.sum
    monkeypatch.setattr(comm.Communicator, "sum", lambda self, *t: shapes.update(x.shape for x in t) or add(self, *t))
    problem = task("logistic")
    model = problem.but(X=problem.X * np.logspace(6, 0, 30)).fit(private=private, shards=2)
    assert model.result_.converged
    harmless = {(2, 31), (2, 2), (1, 1), (1, 6)}  # moments of X and of y, the intercept's curvature, and the rates
    assert any(len(shape) > 1 for shape in shapes - harmless) != private


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_nccl(tmp_path):
    script = tmp_path / "fit.py"
    script.write_text(
        "import torch\n"
        "from tests.oracle import assert_certified, optimum, task\n"
        "from tests.test_distributed import fit_shard\n"
        "import os\n"
        "model = fit_shard(int(os.environ['RANK']), 2, 'logistic', {}, 'sorted', {'device': 'cuda'})\n"
        "assert torch.distributed.get_backend() == 'nccl'\n"
        "assert_certified(task('logistic'), model, optimum('logistic'))\n"
    )
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    subprocess.run([*launcher, script], check=True, timeout=300, env={**os.environ, "PYTHONPATH": os.getcwd()})
