"""Nodes with network stacks of their own."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks import hosts, kills
from tests.test_failures import PATIENCE, wait_for
from torchadmm import PeerError

STATIC, C10D = "static", "c10d"


@pytest.fixture
def network():
    if reason := hosts.obstacle():
        pytest.skip(reason)
    with hosts.network(3) as three:
        yield three


@pytest.fixture(scope="module")
def optimum():
    case = kills.case()
    model = case.estimator(tol=1e-9).fit(case.X, case.y)
    return case.objective(model.coef_, model.intercept_)


def test_the_recipe_fits_files_that_each_node_alone_can_read(network, optimum, tmp_path):
    case, recipe = kills.case(), Path(__file__).parents[1] / "launch/nodes.sh"
    flags = f"part-{{rank}}.svm --loss logistic --alpha {case.alpha} --l1-ratio {case.l1_ratio} --checkpoint saves"
    shared = {"NODES": "2", "HEAD": network[0].address, "RESTARTS": "0", "GLOO_SOCKET_IFNAME": "eth0"}
    shared |= {"OMP_NUM_THREADS": "1", "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with ExitStack() as stack:
        nodes = []
        for k, host in enumerate(network[:2]):
            (home := tmp_path / str(k)).mkdir()
            dump_svmlight_file(case.shard(k, 2).X, case.shard(k, 2).y, str(home / f"part-{k}.svm"))
            command = ["ip", "netns", "exec", host.namespace, recipe, *flags.split()]
            node = subprocess.Popen(
                command, cwd=home, env=os.environ | shared | {"NODE": str(k)}, stdout=subprocess.PIPE
            )
            nodes.append(stack.enter_context(node))
            stack.callback(node.terminate)
        outputs = [node.communicate(timeout=4 * PATIENCE)[0] for node in nodes]
    assert [node.returncode for node in nodes] == [0, 0]
    report = json.loads(outputs[0])
    assert (report["ranks"], report["rows"], report["resumed_from"]) == (2, 3000, None)
    assert report["objective"] == pytest.approx(optimum, rel=1e-6)


def fit_until_held(folder, disk):
    """While the file `hold` exists, rank 1 stops before its sixth save, and leaves its process id there."""

    def replace(source, target, real=os.replace):
        if "000006.rank-1" in str(target) and (folder / "hold").exists():
            (folder / "hold").write_text(str(os.getpid()))
            wait_for(lambda: not (folder / "hold").exists())
        real(source, target)

    os.replace = replace
    try:
        kills.fit_rank(folder, {"metric": "diagonal", "checkpoint": folder / disk, "timeout": 6})
    except PeerError as error:
        (folder / f"error-{os.environ['RANK']}").write_text(str(error))
        raise


def agent(options, *arguments):
    if options["rdzv_backend"] == C10D:  # or else the survivor never tells a newcomer where the store is
        os.environ["TORCH_DISABLE_SHARE_RDZV_TCP_STORE"] = "1"
    hosts.agent(options, *arguments)


def node(backend, network, k, folder):
    """An agent on host k, with a checkpoint folder of its own. Host 2 stands in for host 1."""
    options = {"min_nodes": 2, "max_nodes": 2, "nproc_per_node": 1, "max_restarts": 3, "rdzv_backend": backend}
    options |= {"rdzv_endpoint": f"{network[0].address}:29500", "local_addr": network[k].address}
    options["rdzv_configs"] = {"rank": min(k, 1), "is_host": k == 0, "keep_alive_interval": 1}
    return hosts.process(agent, options, fit_until_held, folder, f"disk-{k}", host=network[k])


def held_worker(folder):
    wait_for((folder / "hold").read_text)
    return int((folder / "hold").read_text())


def assert_recovered(nodes, folder, optimum, resumed_from):
    wait_for(lambda: not any(each.is_alive() for each in nodes))
    assert [each.exitcode for each in nodes] == [0, 0]
    first, second = kills.outcome(folder, 0), kills.outcome(folder, 1)
    assert first["x"] == second["x"]
    assert first["resumed_from"] == resumed_from
    assert first["objective"] == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("backend", [STATIC, C10D])
def test_a_lost_node_is_replaced_by_one_with_an_empty_disk(network, optimum, tmp_path, backend):
    """The survivor has restarted once and the newcomer never, so their restart counts differ."""
    (tmp_path / "hold").touch()
    with node(backend, network, 0, tmp_path) as survivor:
        with node(backend, network, 1, tmp_path) as lost:
            worker = held_worker(tmp_path)
            wait_for((tmp_path / "disk-0/iteration-000006.rank-0.safetensors").exists)
            lost.kill()
            os.kill(worker, signal.SIGKILL)
        (tmp_path / "hold").unlink()
        with node(backend, network, 2, tmp_path) as newcomer:
            assert_recovered([survivor, newcomer], tmp_path, optimum, resumed_from=6)


def test_a_partition_is_an_error_on_both_sides_and_the_fit_goes_on_once_it_heals(network, optimum, tmp_path):
    (tmp_path / "hold").touch()
    with node(STATIC, network, 0, tmp_path) as first, node(STATIC, network, 1, tmp_path) as second:
        held_worker(tmp_path)
        network[1].cut_off()
        (tmp_path / "hold").unlink()
        wait_for(lambda: len(list(tmp_path.glob("error-*"))) == 2)
        network[1].reconnect()
        assert_recovered([first, second], tmp_path, optimum, resumed_from=6)
    assert all("lost its peers" in file.read_text() for file in tmp_path.glob("error-*"))
