"""`torchadmm fit` on several ranks: on the shared pool, and through --workers."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest

import torchadmm as package
from tests.commands import Outcome, houses, torchadmm
from torchadmm.cli.workers import verdict

FIT = "fit houses.csv --target price --alpha 0.01"


@pytest.fixture(autouse=True)
def _houses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    houses().to_csv("houses.csv", index=False)


def on_rank(rank, size, folder, lines):
    with contextlib.chdir(folder), mock.patch.dict(os.environ, RANK=str(rank), WORLD_SIZE=str(size)):
        return torchadmm(lines[rank])


def start(line):
    command = [sys.executable, "-m", "torchadmm", *line.split(), "--workers", "2"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.terminate()
    return Outcome(process.returncode, out, err)


def listening(pid):
    """The addresses, in the kernel's notation, on which a process and its children accept connections."""
    family = [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    files = {os.path.basename(os.path.realpath(fd)) for member in family for fd in Path(f"/proc/{member}/fd").iterdir()}
    rows = [line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()[1:]]
    return [row[1].partition(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in files]


def test_three_ranks_give_the_pooled_model_and_one_report(ranks, tmp_path):
    first, *others = ranks(3).run(on_rank, tmp_path, [f"{FIT} --out three"] * 3)
    assert others == [(0, "", "")] * 2
    assert (first.code, first.json["ranks"], first.json["rows"]) == (0, 3, 120)
    assert first.json["objective"] == pytest.approx(torchadmm(FIT).json["objective"], rel=1e-6)
    assert torchadmm("score three houses.csv").json["r2"] > 0.8
    assert package.load("three").distributed is False


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("--out absent/model", "", "rank 0: cannot write absent/model"),
        ("--out houses.csv", "--out houses.csv", "would overwrite"),
        ("", "--tol 0.1", "disagree on tol"),
        ("", "--target area", "disagree on --target"),
        ("", "--l1-ratio 2", "rank 1: l1_ratio"),
        ("--workers 4", "--workers 4", "a launcher has started 2"),
    ],
)
def test_every_rank_refuses(ranks, tmp_path, first, second, cause):
    for outcome in ranks(2).run(on_rank, tmp_path, [f"{FIT} {first}", f"{FIT} {second}"]):
        outcome.refuses(cause)


def test_workers_report_bad_input_once():
    Path("rows").write_text("1 1:1\n-1 2:1\n" * 20 + "1 1:one\n")
    finish(start("fit rows --loss logistic")).refuses("rows, line 41")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_listen_on_loopback_and_save_when_terminated():
    endless = "--tol 0 --max-iter 100000000 --metric scalar --rho 1e9 --checkpoint state --checkpoint-every 5"
    process = start(f"{FIT} {endless}")
    try:
        deadline = time.monotonic() + 300
        while process.poll() is None and time.monotonic() < deadline and not any(Path().glob("state/iteration-*")):
            time.sleep(0.05)
        addresses = listening(process.pid)
    finally:
        process.terminate()
        outcome = finish(process)
    assert (outcome.code, len(outcome.complaints)) == (3, 1), outcome.err
    assert outcome.json["status"] == "interrupted"
    assert len(addresses) >= 3 and set(addresses) == {"0100007F"}  # the store, and each rank's gloo
    assert package.load("model.safetensors").result_.status == "interrupted"


def test_the_launcher_names_the_rank_that_died(capsys):
    assert verdict({0: 1, 1: -signal.SIGTERM, 2: -signal.SIGKILL}, None) == 1
    assert "rank 2 was ended by signal 9" in capsys.readouterr().err
    assert verdict({0: -signal.SIGTERM, 1: 3}, None) == 3
    assert verdict({0: -signal.SIGINT}, signal.SIGINT) == 130
