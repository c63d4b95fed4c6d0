"""Inside a larger job: `distributed=` with a process group of the caller's."""

import atexit
import copy
import os
import pickle
import socket
import warnings
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn import linear_model
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import torchadmm
from benchmarks import hosts
from torchadmm import InputError, penalties

PATIENCE = 60


@contextmanager
def halves(rank):
    """This rank's half of four, the other half, and its rank within its own. Each half is {k, k + 2}."""
    groups = [dist.new_group([0, 2]), dist.new_group([1, 3])]
    yield groups[rank % 2], groups[1 - rank % 2], rank // 2
    dist.destroy_process_group(groups[rank % 2])


def data(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 3 + seed))
    return X, X @ rng.standard_normal(3 + seed) + rng.standard_normal(60)


def settings():
    world = dist.distributed_c10d._world
    timeouts = [group._get_backend(torch.device("cpu")).options._timeout for group in world.pg_map]
    state = torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_rng_state().tolist()
    return list(world.pg_map), timeouts, state


def fit_every_kind(rank, size):
    """The largest error of each entry point, against a closed form or scikit-learn."""
    X, y = data(rank % 2)
    exact, lasso = np.linalg.lstsq(X, y)[0], linear_model.Lasso(alpha=0.1, tol=1e-12).fit(X, y).coef_
    module = torch.nn.Linear(X.shape[1], 1, bias=False, dtype=torch.float64)
    with halves(rank) as (group, _, k):
        before, (rows, own) = settings(), (X[k::2], y[k::2])
        A, b, start = torch.tensor(rows), torch.tensor(own), torch.zeros(X.shape[1], dtype=torch.float64)
        shared, columns = {"distributed": group, "tol": 1e-10, "timeout": 77}, torch.tensor(X[:, k::2])
        estimator = torchadmm.Lasso(alpha=0.1, **shared)
        path = torchadmm.fit_path(estimator, rows, own, alphas=[1.0, 0.1])
        validated = torchadmm.LassoCV(alphas=[0.1], cv=2, **shared).fit(rows, own)
        shared["tol"] = 1e-7
        consensus = torchadmm.solve_consensus(lambda x: (A @ x - b).square().sum(), start, **shared)
        fit = torchadmm.LeastSquares(1, torch.tensor(y))
        sharing = torchadmm.solve_sharing(penalties.L1(0.0), fit, start[k::2], A=columns, **shared)
        torchadmm.fit_module(module, torch.nn.MSELoss(), (A, b[:, None]), **shared)
        errors = {
            "estimator": estimator.fit(rows, own).coef_ - lasso,
            "path": path.coefs[-1] - lasso,
            "cv": validated.coef_ - lasso,
            "consensus": consensus.x.numpy() - exact,
            "sharing": sharing.x.numpy() - exact[k::2],
            "module": module.weight.detach().numpy() - exact,
        }
        assert settings() == before
    return {name: np.abs(error).max() for name, error in errors.items()}


def test_two_halves_fit_different_models_at_once(ranks):
    for errors in ranks(4).run(fit_every_kind):
        assert max(errors.values()) < 1e-4, errors


def resume_and_copy(rank, size, folder):
    X, y = data(rank % 2)
    labels, options = y > 0, {"alpha": 0.01, "checkpoint": folder / f"half-{rank % 2}"}
    with halves(rank) as (group, _, k), warnings.catch_warnings(action="ignore"):
        torchadmm.LogisticRegression(max_iter=2, distributed=group, **options).fit(X[k::2], labels[k::2])
    with halves(rank) as (group, _, k):  # other objects, as after a restart
        model = torchadmm.LogisticRegression(distributed=group, **options)
        model = clone(make_pipeline(model))[0].fit(X[k::2], labels[k::2])
        assert model.result_.resumed_from == 2
        assert model.result_.objective == pytest.approx(
            torchadmm.LogisticRegression(alpha=0.01).fit(X, labels).result_.objective, rel=1e-6
        )
        assert "ProcessGroup" in repr(model) and not hasattr(clone(model), "coef_")
        for twin in (copy.copy(model), copy.deepcopy(model), clone(model)):
            assert twin.get_params()["distributed"] is group
        assert copy.deepcopy(model).coef_ is not model.coef_
        torchadmm.save(model, folder / f"model-{rank}")
        loaded, unpickled = torchadmm.load(folder / f"model-{rank}"), pickle.loads(pickle.dumps(model))
        assert loaded.distributed is False and model.distributed is group
    for twin in (loaded, unpickled):
        assert (twin.predict_proba(X) == model.predict_proba(X)).all()
    with pytest.raises(InputError, match="cannot be pickled"):
        clone(unpickled).fit(X, labels)


def test_an_estimator_with_a_group_resumes_and_can_be_copied(ranks, tmp_path):
    ranks(4).run(resume_and_copy, tmp_path)


def misuse(rank, size):
    X, y = data(0)
    with halves(rank) as (group, other, k):
        with pytest.raises(InputError, match="not a member"):
            torchadmm.Ridge(distributed=other).fit(X, y)
        with pytest.raises(InputError, match="or a ProcessGroup"):
            torchadmm.solve_consensus(torch.sum, torch.zeros(1), distributed=[0, 2])
        for bad in ({"alpha": -1.0}, {"device": "tpu"}, {"timeout": -1}):
            with pytest.raises(InputError, match=f"rank 1: {next(iter(bad))}"):
                torchadmm.Ridge(distributed=group, **(bad if k else {})).fit(X, y)
        dist.all_reduce(total := torch.tensor(rank), group=group)
    with pytest.raises(InputError, match="destroyed"):
        torchadmm.Ridge(distributed=group).fit(X, y)
    return int(total)


def test_misuse_is_refused_and_leaves_the_group_usable(ranks):
    assert ranks(4).run(misuse) == [2, 4, 2, 4]


def take_over(rank, port):
    os.environ.update(RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    torchadmm.Ridge(distributed=True).fit(*data(0))
    assert dist.get_rank() == rank
    dist.destroy_process_group()
    dist.init_process_group("gloo")
    torchadmm.Ridge(distributed=True).fit(*data(0))
    atexit._run_exitfuncs()
    dist.barrier()


def test_a_caller_may_use_the_group_that_we_started_or_replace_it_with_one_that_we_leave_alone():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    with ExitStack() as stack:
        for rank in [stack.enter_context(hosts.process(take_over, k, port)) for k in (0, 1)]:
            rank.join(PATIENCE)
            assert rank.exitcode == 0
