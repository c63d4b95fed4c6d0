"""The files in launch/, with stand-ins for Slurm and for the ranks, and the agent that they start."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError, ProcessFailure
from torch.distributed.run import parse_args

from benchmarks import hosts
from tests.commands import houses, torchadmm
from tests.test_failures import PATIENCE, wait_for
from torchadmm.cli import agent
from torchadmm.cli.parser import parse

ROOT = Path(__file__).parents[1]
STAND_INS = {
    "python3": 'printf "%s\\n" "$OMP_NUM_THREADS" "$@"; exit 3',
    "scontrol": 'test "$*" = "show hostnames n[1-2]" && printf "n1\\nn2\\n"',
    "srun": 'while [ "${1#--}" != "$1" ]; do echo "$1" >&2; shift; done; SLURM_NODEID=1 exec "$@"',
}
SLURM = {"SLURM_JOB_NODELIST": "n[1-2]", "SLURM_JOB_NUM_NODES": "2", "SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "8"}


@pytest.fixture
def recipe(tmp_path):
    """Runs one as far as its agent. Gives torchrun's reading of the arguments, with the threads and srun's flags."""
    for name, text in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def run(name, words, **variables):
        variables["PATH"] = f"{tmp_path}{os.pathsep}{os.defpath}"
        done = subprocess.run(["sh", f"launch/{name}", *words], cwd=ROOT, env=variables, capture_output=True, text=True)
        threads, *command = done.stdout.splitlines()
        assert (done.returncode, command[:2]) == (3, ["-m", agent.__name__]), done.stderr
        asked = parse_args(command[2:])
        assert asked.module and asked.training_script == "torchadmm"
        asked.threads, asked.srun = threads, done.stderr.split()
        return asked

    return run


def test_the_gpu_recipe_asks_for_a_rank_on_each(recipe):
    asked = recipe("gpus.sh", ["my data.csv"])
    assert (asked.nproc_per_node, asked.training_script_args) == ("gpu", ["fit", "--device", "cuda", "my data.csv"])
    assert recipe("gpus.sh", [], COMMAND="check").training_script_args[0] == "check"


@pytest.mark.parametrize(("workers", "ranks", "threads"), [("1", "1", "8"), ("gpu", "4", "2"), ("16", "16", "1")])
def test_the_slurm_recipe_leaves_the_ranks_all_of_the_warning(recipe, workers, ranks, threads):
    asked = recipe("slurm.sbatch", ["my data.csv"], WORKERS=workers, SLURM_GPUS_ON_NODE="4", **SLURM)
    assert (asked.nnodes, asked.node_rank, asked.master_addr) == ("2", 1, "n1")
    assert (asked.nproc_per_node, asked.threads, asked.training_script_args) == (ranks, threads, ["fit", "my data.csv"])
    warning = int(re.search(r"#SBATCH --signal=TERM@(\d+)", (ROOT / "launch/slurm.sbatch").read_text())[1])
    assert asked.shutdown_timeout >= warning + 60  # Slurm may send it a minute early
    assert "--kill-on-bad-exit=0" in asked.srun


def test_the_kubernetes_job_outlives_any_pod_and_ends_on_a_final_code(recipe):
    service, job = pytest.importorskip("yaml").safe_load_all((ROOT / "launch/kubernetes.yaml").read_text())
    spec, pod = job["spec"], job["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    variables = {each["name"]: each.get("value", "1") for each in container["env"]}
    asked = recipe("nodes.sh", container["args"], **variables)
    assert "checkpoint" in parse(asked.training_script_args)[1]
    assert int(asked.nnodes) == spec["completions"] == spec["parallelism"]
    assert asked.master_addr == f"{job['metadata']['name']}-0.{service['metadata']['name']}"
    assert pod["subdomain"] == service["metadata"]["name"]
    assert asked.shutdown_timeout >= pod["terminationGracePeriodSeconds"]
    assert "backoffLimit" not in spec and spec["backoffLimitPerIndex"] > 0 and spec["podReplacementPolicy"] == "Failed"
    disrupted, final = spec["podFailurePolicy"]["rules"]
    assert (disrupted["action"], final["action"]) == ("Ignore", "FailJob")
    assert final["onExitCodes"] == {"containerName": container["name"], "operator": "In", "values": list(agent.FINAL)}
    assert variables["TORCHADMM_RESUME_STOPPED"] == "1"
    (shm,) = (mount["name"] for mount in container["volumeMounts"] if mount["mountPath"] == "/dev/shm")
    assert {volume["name"]: volume for volume in pod["volumes"]}[shm]["emptyDir"]["medium"] == "Memory"


def run_agent(folder, script):
    os.chdir(folder)
    os.dup2(os.open("stderr", os.O_WRONLY | os.O_CREAT), sys.stderr.fileno())
    options = "--standalone --local-addr 127.0.0.1 --nproc-per-node 2 --max-restarts 1 --monitor-interval 0.02"
    os.environ["OMP_NUM_THREADS"] = "1"
    sys.exit(agent.main([*options.split(), "--no-python", "sh", "-c", script]))


@pytest.mark.parametrize(
    ("ending", "code", "starts"),
    [
        ("exit 0", 0, 1),
        ("exit 2", 2, 1),
        ("exit 3", 3, 1),
        ("exit 1", 1, 2),
        ("exit 143", 1, 2),
        ("kill -9 $$$$", 1, 2),
    ],
)
def test_the_agent_hands_on_the_code_and_restarts_only_what_may_pass(tmp_path, ending, code, starts):
    """torchrun reads $$ as $."""
    with hosts.process(run_agent, tmp_path, f'[ "$RANK" = 0 ] || {{ echo >>starts; {ending}; }}') as node:
        node.join(PATIENCE)
        assert (node.exitcode, len((tmp_path / "starts").read_text())) == (code, starts)
    assert all(line.startswith("torchadmm: ") for line in (tmp_path / "stderr").read_text().splitlines())


@pytest.mark.parametrize("code", [3, 143])
def test_a_signalled_agent_waits_for_its_ranks_and_hands_on_their_code(tmp_path, code):
    script = f'trap "sleep 0.2; exit {code}" TERM; touch "up-$RANK"; while :; do sleep 0.05; done 2>/dev/null'
    with hosts.process(run_agent, tmp_path, script) as node:
        wait_for(lambda: len(list(tmp_path.glob("up-*"))) == 2)
        node.terminate()
        node.join(PATIENCE)
        assert node.exitcode == code and "Traceback" not in (tmp_path / "stderr").read_text()


@pytest.fixture
def _houses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    houses().to_csv("houses.csv", index=False)


@pytest.mark.usefixtures("_houses")
@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [("--target cost", 2, "no column 'cost'"), ("--target price --metric scalar --max-iter 1", 3, "Did not converge")],
)
def test_torchruns_own_report_ends_with_our_message(monkeypatch, flags, code, cause):
    monkeypatch.setenv("TORCHELASTIC_ERROR_FILE", "error.json")
    assert torchadmm(f"fit houses.csv --alpha 0.01 {flags}").code == code
    failures = {0: ProcessFailure(0, 1, code, "error.json"), 1: ProcessFailure(1, 2, -signal.SIGTERM, "none.json")}
    assert cause in str(ChildFailedError("torchadmm", failures)).splitlines()[-2]


@pytest.mark.usefixtures("_houses")
@pytest.mark.parametrize(("stopped", "variable", "code"), [(True, "1", 143), (True, "", 3), (False, "1", 3)])
def test_a_scheduler_can_tell_a_stopped_fit_from_one_that_did_not_converge(monkeypatch, stopped, variable, code):
    monkeypatch.setenv("TORCHADMM_RESUME_STOPPED", variable)
    monkeypatch.setattr("torchadmm.driver.interrupts.pending", lambda: stopped)
    assert torchadmm("fit houses.csv --target price --alpha 0.01 --metric scalar --max-iter 2").code == code


def test_every_declared_floor_is_pinned_for_a_run_of_the_tests():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = map(Requirement, sum(project["optional-dependencies"].values(), project["dependencies"]))
    floors = {(each.name, Version(s.version)) for each in declared for s in each.specifier if s.operator == ">="}
    pins = re.findall(r"^([\w-]+)==(.+)", (ROOT / "launch/floors.txt").read_text(), re.MULTILINE)
    assert floors == {(name, Version(version)) for name, version in pins}
