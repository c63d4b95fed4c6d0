import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchadmm
from tests.stray import meta_by_default
from torchadmm import InputError, storage
from torchadmm.driver.checkpoint.tree import Tree
from torchadmm.driver.stall import Stall
from torchadmm.solvers.admm.inner.subproblem import Effort

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
FIXTURE = Path(__file__).parent / "fixtures/checkpoint-v1"


def data(rows=300, columns=40):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns)) @ (np.eye(columns) + 0.2) + 3
    return X, (X[:, :8].sum(1) - X[:, 8:16].sum(1) + 2 * rng.standard_normal(rows) > 0).astype(float)


def fit(X=None, y=None, kind="LogisticRegression", weights=None, **options):
    X, y = data() if X is None else (X, y)
    return getattr(torchadmm, kind)(**{"alpha": 1e-3, "l1_ratio": 0.9, **options}).fit(X, y, weights).result_


def trace(result):
    return [(row.iteration, row.primal_residual, row.dual_residual, row.objective, row.rho) for row in result.history]


def assert_follows(resumed, whole):
    assert resumed.converged
    assert trace(resumed) == trace(whole)
    assert torch.equal(resumed.x, whole.x)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


class Crash(Exception):
    pass


def crash_after(iteration):
    def callback(row):
        if row.iteration == iteration:
            raise Crash

    return callback


VARIANTS = {
    "proximal_newton": {},
    "lbfgs": {"x_solver": "lbfgs", "shards": 2, "tol": 1e-10},
    "nystrom": {"metric": "nystrom", "shards": 2},
    "full": {"metric": "full", "x_solver": "pcg", "shards": 2, "tol": 1e-10},
    "diagonal": {"metric": "diagonal", "shards": 3},
    "cholesky": {"x_solver": "cholesky", "shards": 2},
    "pcg": {"x_solver": "pcg", "shards": 2, "tol": 1e-10},
    "participation": {"participation": 0.5, "shards": 4, "alpha": 0.03},
    "multipliers": {"kind": "QuantileRegressor", "alpha": 0.02},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_resumed_run_has_the_iterates_of_an_uninterrupted_one(tmp_path, variant):
    whole, options = fit(**VARIANTS[variant]), {"checkpoint": tmp_path, **VARIANTS[variant]}
    with pytest.raises(Crash):
        fit(checkpoint_every=2, callback=crash_after(3), **options)
    limited = fit(max_iter=3, **options)
    assert (limited.resumed_from, limited.status) == (2, "max_iter")
    resumed = fit(checkpoint_every=50, **options)
    assert (whole.resumed_from, resumed.resumed_from) == (None, 3)
    assert_follows(resumed, whole)


def test_sparse_multinomial_runs_resume_from_every_iteration(tmp_path):
    X, y = data()
    X, y = sp.csr_matrix(X * (X > 4)), y + (X[:, 20] > 3)
    whole = fit(X, y, alpha=0.01)
    with meta_by_default():
        steps = [fit(X, y, alpha=0.01, checkpoint=tmp_path, max_iter=k) for k in range(1, whole.n_iter + 1)]
    assert [result.resumed_from for result in steps] == [None, *range(1, whole.n_iter)]
    assert_follows(steps[-1], whole)


@pytest.mark.parametrize("metric", ["hessian", "diagonal"])
@pytest.mark.parametrize("max_iter", [4, 2000])
def test_running_a_finished_command_again_takes_no_step(tmp_path, metric, max_iter):
    first = fit(checkpoint=tmp_path, metric=metric, max_iter=max_iter)
    before = contents(tmp_path)
    again = fit(checkpoint=tmp_path, metric=metric, max_iter=max_iter, callback=crash_after(first.n_iter + 1))
    assert (again.status, again.n_iter, again.resumed_from) == (first.status, first.n_iter, first.n_iter)
    assert again.objective == pytest.approx(first.objective, rel=1e-9)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("metric", ["hessian", "diagonal"])
def test_a_tighter_tolerance_goes_on_from_a_finished_run(tmp_path, metric):
    loose, tight = (fit(checkpoint=tmp_path, metric=metric, tol=tol) for tol in (1e-2, 1e-8))
    assert tight.resumed_from == loose.n_iter < tight.n_iter
    assert tight.converged and tight.gap <= 1e-8


def test_a_time_limit_ends_with_a_valid_gap_and_a_save(tmp_path):
    stopped = fit(checkpoint=tmp_path, time_limit=1e-9)
    resumed = fit(checkpoint=tmp_path)
    assert (stopped.status, resumed.status, resumed.resumed_from) == ("time_limit", "converged", 1)
    assert 0 < stopped.objective / resumed.objective - 1 <= stopped.gap


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9] + b"\x55" * 9])
def test_a_torn_save_falls_back_to_the_one_before(tmp_path, damage):
    fit(checkpoint=tmp_path, checkpoint_every=2, max_iter=6)
    _, newest = sorted(tmp_path.iterdir())
    newest.write_bytes(damage(newest.read_bytes()))
    with pytest.warns(UserWarning, match=newest.name):
        resumed = fit(checkpoint=tmp_path)
    assert resumed.resumed_from == 4
    assert_follows(resumed, fit())


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


OTHER_RUNS = {
    "alpha was 0.001, and is now 0.002": lambda X, y: {"alpha": 2e-3},
    "fit_intercept": lambda X, y: {"fit_intercept": False},
    "positive": lambda X, y: {"positive": True},
    "metric": lambda X, y: {"metric": "diagonal"},
    "estimator": lambda X, y: {"kind": "ElasticNet"},
    "number of rows was 300, and is now 299": lambda X, y: {"X": X[1:], "y": y[1:]},
    "number of features": lambda X, y: {"X": X[:, 1:], "y": y},
    r"data \(X\)": lambda X, y: {"X": changed(X, (7, 7), X[7, 7] + 0.01), "y": y},
    r"data \(X\) changed": lambda X, y: {"X": X[:, ::-1], "y": y},
    r"data \(y\)": lambda X, y: {"X": X, "y": changed(y, 7, 1 - y[7])},
    r"data \(y\) changed": lambda X, y: {"X": X, "y": y[::-1]},
    "sample weights": lambda X, y: {"weights": changed(np.ones(300), 7, 2.0)},
}


@pytest.mark.parametrize("name", OTHER_RUNS)
def test_another_runs_checkpoint_is_refused_by_name_and_left_untouched(tmp_path, name):
    fit(checkpoint=tmp_path, max_iter=2)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=name):
        fit(checkpoint=tmp_path, **OTHER_RUNS[name](*data()))
    assert contents(tmp_path) == before


@pytest.mark.parametrize("kind", ["LogisticRegression", "ElasticNet"])
def test_the_same_rows_in_another_order_and_form_restart_from_the_consensus(tmp_path, kind):
    X, y = data()
    X[:, 0], X[:, 1], X[:, 2] = 0.0, 0.1, 1e7 + X[:, 2]
    stopped = fit(X, y, kind, checkpoint=tmp_path, max_iter=2)
    resumed = fit(sp.csr_matrix(X[::-1]), y[::-1], kind, checkpoint=tmp_path, shards=3)
    assert (resumed.resumed_from, resumed.converged) == (stopped.n_iter, True)
    assert resumed.objective == pytest.approx(fit(X, y, kind).objective, rel=1e-6)


def test_a_state_of_another_layout_gives_way_to_the_consensus(tmp_path):
    stopped = fit(checkpoint=tmp_path, max_iter=7)
    (file,) = tmp_path.iterdir()
    arrays, content = storage.read(file, kind="checkpoint", version=1)
    del content["exact"]["state"]["fields"]["bound"]
    storage.write(file, arrays, content, kind="checkpoint", version=1)
    resumed = fit(checkpoint=tmp_path)
    assert [row.iteration for row in resumed.history] == list(range(1, resumed.n_iter + 1))
    assert (resumed.resumed_from, resumed.converged) == (7, True)
    assert resumed.history[7].objective <= stopped.history[5].objective
    assert resumed.objective == pytest.approx(fit().objective, rel=1e-6)


def fixture_fit(**options):
    X = np.sin(np.arange(120.0).reshape(40, 3) ** 2)
    return fit(X, X @ [2.0, 0.0, -1.0] + np.cos(np.arange(40.0)) > 0, alpha=0.01, metric="diagonal", **options)


def test_a_checkpoint_of_format_version_1_resumes(tmp_path):
    resumed = fixture_fit(checkpoint=shutil.copytree(FIXTURE, tmp_path / "saves"))
    assert (resumed.resumed_from, resumed.converged) == (2, True)
    assert resumed.objective == pytest.approx(fixture_fit().objective, rel=1e-6)


def test_a_later_format_is_refused_and_kept(tmp_path):
    storage.write(tmp_path / "iteration-000005.rank-0.safetensors", {}, {}, kind="checkpoint", version=2)
    with pytest.raises(InputError, match="upgrade"):
        fit(checkpoint=tmp_path)
    assert len(contents(tmp_path)) == 1


def test_other_files_in_the_folder_are_kept(tmp_path):
    (tmp_path / "iteration-000001.notes").write_text("mine")
    fit(checkpoint=tmp_path, checkpoint_every=1)
    assert len(contents(tmp_path)) == 3 and contents(tmp_path)["iteration-000001.notes"] == b"mine"


@pytest.mark.parametrize(("name", "cause"), [("file", "it is a file"), ("file/saves", "Not a directory")])
def test_an_unusable_folder_is_refused_before_the_first_iteration(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        fit(checkpoint=tmp_path / name, callback=crash_after(1))


def test_a_tree_keeps_its_sharing_strides_and_types():
    matrix = torch.arange(6.0).view(2, 3).T
    root = {"a": [matrix, matrix], 3: (Stall(), Effort(0.5, 1.0, 2), matrix.bfloat16(), torch.tensor(True))}
    tree = Tree()
    copy = Tree(tree.arrays).decode(json.loads(json.dumps(tree.encode(root, "t"), allow_nan=False)))
    assert repr(copy) == repr(root)
    assert copy["a"][0] is copy["a"][1] and copy["a"][0].stride() == matrix.stride()


@pytest.mark.parametrize(
    "name", ["this:s", "subprocess:Popen", "torchadmm.storage:Path", "torchadmm.transport.communicator:Communicator"]
)
def test_a_tree_holds_only_this_packages_records(name):
    with pytest.raises(ValueError, match="unknown type"):
        Tree().decode({"type": name, "fields": {}})
    assert "this" not in sys.modules
    with pytest.raises(InputError, match="cannot hold"):
        Tree().encode(dataclass(type("Foreign", (), {}))(), "t")


def consensus(parts=2, shift=0.0, **options):
    X, y = map(torch.from_numpy, data(columns=16))
    pairs = zip((X - 3).chunk(parts), (2 * y - 1 + shift).chunk(parts), strict=True)
    losses = [lambda x, A=A, b=b: torch.nn.functional.softplus(-b * (A @ x)).sum() for A, b in pairs]
    options = {"x0": torch.zeros(16).double(), "penalty": torchadmm.penalties.L1(1.0), **options}
    return torchadmm.solve_consensus(losses, **options)


@pytest.mark.parametrize("iteration", [1, 2])
def test_a_survey_that_rode_in_the_step_is_saved_with_it(tmp_path, iteration):
    X, y = data(rows=100, columns=3000)
    options = {"X": X, "y": y, "shards": 2, "l1_ratio": 1.0, "alpha": 0.03}
    whole = fit(**options)
    assert whole.history[iteration - 1].objective is None  # no survey had a round of its own
    fit(checkpoint=tmp_path, max_iter=iteration, **options)
    assert_follows(fit(checkpoint=tmp_path, **options), whole)


def test_solve_consensus_resumes_and_refuses(tmp_path):
    whole = consensus()
    consensus(checkpoint=tmp_path / "a", max_iter=8)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    assert_follows(consensus(checkpoint=tmp_path / "a", x0=torch.ones(16).double()), whole)
    dealt_anew = consensus(3, checkpoint=tmp_path / "b")
    assert (dealt_anew.resumed_from, dealt_anew.converged) == (8, True)
    assert dealt_anew.objective == pytest.approx(whole.objective, rel=1e-9)
    for options, name in (({"shift": 0.01}, "loss or its data"), ({"penalty": None}, "the penalty")):
        with pytest.raises(InputError, match=name):
            consensus(checkpoint=tmp_path / "a", **options)


@pytest.mark.parametrize("x_solver", ["lbfgs", "pcg"])
def test_solve_consensus_resumes_under_a_named_solver(tmp_path, x_solver):
    consensus(checkpoint=tmp_path, x_solver=x_solver, max_iter=3)
    assert_follows(consensus(checkpoint=tmp_path, x_solver=x_solver), consensus(x_solver=x_solver))


@pytest.mark.parametrize("change", [{"seed": 1}, {"batch_size": 20}], ids=["seed", "batch_size"])
def test_fit_module_refuses_another_seed_or_batch_size(tmp_path, change):
    def train(**options):
        rows = torch.linspace(0, 1, 60)[:, None]
        options = {"optimizer": partial(torch.optim.SGD, lr=0.1), "seed": 0, "batch_size": 10} | options
        return torchadmm.fit_module(
            torch.nn.Linear(1, 1), torch.nn.MSELoss(), (rows, rows), checkpoint=tmp_path, **options
        )

    train(max_iter=2)
    with pytest.raises(InputError, match=f"{next(iter(change))} was"):
        train(max_iter=3, **change)
    assert train(max_iter=3).resumed_from == 2


def fit_share(rank, size, options):
    X, y = data()
    rows = slice(0, 0) if rank == 2 else slice(rank, None, 2)
    return fit(X[rows], y[rows], distributed=True, **options)


@pytest.mark.parametrize("metric", ["hessian", "diagonal"])
def test_ranks_resume_from_the_newest_save_that_all_of_them_have(ranks, tmp_path, metric):
    options = {"metric": metric, "checkpoint": tmp_path / "{rank}", "checkpoint_every": 2}
    ranks(2).run(fit_share, options | {"max_iter": 6})
    (tmp_path / "1/iteration-000006.rank-1.safetensors").unlink()
    whole = ranks(2).run(fit_share, {"metric": metric})[0]
    for resumed in ranks(2).run(fit_share, options | {"checkpoint_every": 50}):
        assert resumed.resumed_from == 4
        assert_follows(resumed, whole)


@pytest.mark.parametrize("metric", ["hessian", "diagonal"])
def test_other_numbers_of_ranks_restart_from_the_consensus(ranks, tmp_path, metric):
    options = {"metric": metric, "checkpoint": tmp_path}
    fit(max_iter=2, **options)
    assert [result.resumed_from for result in ranks(3).run(fit_share, options | {"max_iter": 4})] == [2] * 3
    for resumed in ranks(2).run(fit_share, options | {"checkpoint_every": 5}):
        assert (resumed.resumed_from, resumed.converged) == (4, True)
        assert resumed.objective == pytest.approx(fit().objective, rel=1e-6)
    assert len(contents(tmp_path)) == 4


def test_a_lost_folder_restarts_from_another_ranks_consensus(ranks, tmp_path):
    options = {"checkpoint": tmp_path / "{rank}"}
    ranks(2).run(fit_share, options | {"max_iter": 5})
    shutil.rmtree(tmp_path / "0")
    for resumed in ranks(2).run(fit_share, options):
        assert (resumed.resumed_from, len(resumed.history)) == (5, resumed.n_iter)
        assert resumed.objective == pytest.approx(fit().objective, rel=1e-6)


def fit_with_one_folder(rank, size, folder):
    return fit_share(rank, size, {"checkpoint": folder if rank else None, "timeout": 20})


def test_ranks_must_all_have_a_checkpoint_or_none(ranks, tmp_path):
    for outcome in ranks(2).outcomes(fit_with_one_folder, tmp_path):
        assert isinstance(outcome, InputError) and "checkpoint" in str(outcome)


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "1").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a tmpfs")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_is_an_error_on_every_rank_and_keeps_the_last_save(ranks, small_disk):
    options = {"checkpoint": small_disk.parent / "{rank}", "checkpoint_every": 2}
    ranks(2).run(fit_share, options | {"max_iter": 4})
    (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 4096))
    for outcome in ranks(2).outcomes(fit_share, options):
        assert isinstance(outcome, InputError)
        assert str(outcome).startswith("rank 1:") and "000006.rank-1.safetensors: the disk is full" in str(outcome)
    (small_disk / "ballast").unlink()
    resumed = ranks(2).run(fit_share, options)[1]
    assert resumed.resumed_from == 4
    assert_follows(resumed, ranks(2).run(fit_share, {})[1])


def test_a_read_only_disk_is_refused_before_the_first_iteration(small_disk):
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    with pytest.raises(InputError, match="Read-only"):
        fit(checkpoint=small_disk, callback=crash_after(1))
