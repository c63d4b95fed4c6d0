"""Real processes that are killed, frozen and signalled."""

import os
import signal
import socket
import time
from contextlib import ExitStack, contextmanager

import pytest

from benchmarks import hosts, kills
from torchadmm import PeerError
from torchadmm.driver import interrupts

PATIENCE = 60


@pytest.fixture(scope="module", params=kills.METRICS)
def undisturbed(request):
    return request.param, kills.launch(request.param, 2)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_killed_worker_costs_only_the_work_since_the_last_save(undisturbed, seed):
    metric, expected = undisturbed
    got = kills.launch(metric, 2, kills.random_kill(seed, 2, expected))
    assert (got["starts"], got["status"]) == (2, "converged")
    assert (got["resumed_from"] or 0) >= got["killed_after"] > 0
    assert got["objective"] == pytest.approx(expected["objective"], rel=1e-6)


def die_while_writing(folder):
    def fsync(descriptor, real=os.fsync):
        if list((folder / "saves").glob(".iteration-000004.rank-1*")):
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)
        real(descriptor)

    if (os.environ["RANK"], os.environ["TORCHELASTIC_RESTART_COUNT"]) == ("1", "0"):
        os.fsync = fsync
    kills.fit_rank(folder, {})


def test_a_worker_killed_while_it_writes_leaves_the_save_before(tmp_path):
    with hosts.process(hosts.agent, {"nproc_per_node": 2, "max_restarts": 1}, die_while_writing, tmp_path) as node:
        node.join(PATIENCE)
        assert node.exitcode == 0
    got = kills.outcome(tmp_path)
    assert (got["resumed_from"], got["status"]) == (3, "converged")
    assert len(list((tmp_path / "saves").iterdir())) == 4  # two saves of two ranks, and nothing half written


def fit_and_signal(rank, port, folder, number, options):
    """Rank 1 sends itself a signal after iteration 3. Each rank writes down how its fit ended."""
    import atexit

    os.environ.update(RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored

    def callback(row):
        if row.iteration == 3:
            (folder / f"third-{rank}").touch()
            if rank == 1:
                signal.raise_signal(number)

    part = kills.case().shard(rank, 2)
    try:
        part.estimator(distributed=True, metric="diagonal", callback=callback, **options).fit(part.X, part.y)
    except (KeyboardInterrupt, PeerError) as error:
        (folder / f"ending-{rank}").write_text(f"{type(error).__name__}: {error}")
    atexit._run_exitfuncs()  # as a program does, and a forked process does not


@contextmanager
def two_ranks(folder, number, **options):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    with ExitStack() as stack:
        pair = [stack.enter_context(hosts.process(fit_and_signal, k, port, folder, number, options)) for k in (0, 1)]
        stack.callback(pair[1].kill)  # it may be frozen
        yield pair


def wait_for(condition):
    end = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGINT, 0)])
def test_a_signal_to_one_rank_saves_and_stops_all(tmp_path, number, code):
    with two_ranks(tmp_path, number, checkpoint=tmp_path / "saves", checkpoint_every=1000) as pair:
        wait_for(lambda: not any(rank.is_alive() for rank in pair))
        assert [rank.exitcode for rank in pair] == [0, code]
    assert (tmp_path / "ending-0").read_text().startswith("KeyboardInterrupt: stopped after iteration 4")
    assert (tmp_path / "ending-1").exists() == (number == signal.SIGINT)
    assert sorted(os.listdir(tmp_path / "saves")) == [f"iteration-000004.rank-{k}.safetensors" for k in (0, 1)]


@pytest.mark.parametrize(("number", "timeout"), [(signal.SIGKILL, 600), (signal.SIGSTOP, 4)], ids=["dead", "frozen"])
def test_a_lost_peer_is_an_error_and_the_process_ends(tmp_path, number, timeout):
    with two_ranks(tmp_path, number, timeout=timeout) as pair:
        pair[0].join(PATIENCE)
        assert pair[0].exitcode == 0
    assert (tmp_path / "ending-0").read_text().startswith("PeerError: rank 0 lost its peers")


def test_ctrl_c_ends_the_wait_for_a_frozen_peer(tmp_path):
    with two_ranks(tmp_path, signal.SIGSTOP) as pair:
        wait_for((tmp_path / "third-0").exists)
        time.sleep(0.5)
        os.kill(pair[0].pid, signal.SIGINT)
        pair[0].join(PATIENCE)
        assert pair[0].exitcode == 0
    assert (tmp_path / "ending-0").read_text().startswith("KeyboardInterrupt")


@pytest.fixture
def ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda row: signal.raise_signal(signal.SIGINT) if row.iteration == 2 else None
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_saves_and_is_not_swallowed(tmp_path, ctrl_c):
    case = kills.case()
    with pytest.raises(KeyboardInterrupt):
        case.estimator(checkpoint=tmp_path, callback=ctrl_c).fit(case.X, case.y)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    resumed = case.estimator(checkpoint=tmp_path).fit(case.X, case.y)
    assert resumed.result_.resumed_from == 3
    assert (resumed.coef_ == case.estimator().fit(case.X, case.y).coef_).all()


def test_a_caller_that_catches_signals_gets_the_model_so_far(ctrl_c):
    case = kills.case()
    with interrupts.catching() as caught, pytest.warns(UserWarning, match="interrupted"):
        result = case.estimator(callback=ctrl_c).fit(case.X, case.y).result_
    assert (caught.number, result.status, result.n_iter) == (signal.SIGINT, "interrupted", 3)
    assert result.gap > 1e-6


def test_a_second_ctrl_c_does_not_wait(ctrl_c):
    with interrupts.catching() as caught:
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)  # a launcher's echo
        caught.when -= 2
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
