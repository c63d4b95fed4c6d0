"""`torchadmm check`: what it reports, and that each of its comparisons can fail."""

import os
import socket
import threading
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.commands import torchadmm
from tests.machines import machine
from tests.pretend import pretend_cuda
from torchadmm import PeerError
from torchadmm.cli import check, trials
from torchadmm.transport.communicator import Communicator

FITS = ["dense", "sparse", "module"]


def lines(outcome):
    rows = [(line[:11].strip(), line[11:]) for line in outcome.out.splitlines()]
    assert len(dict(rows)) == len(rows) and outcome.out.isascii() and "\x1b" not in outcome.out + outcome.err
    return dict(rows)


def failed(outcome):
    assert outcome.code == 1 and len(outcome.complaints) == 1 and lines(outcome)["result"].startswith("FAILED: ")
    return [title for title, text in lines(outcome).items() if text.startswith("FAILED") and title != "result"]


class Spoiling(TorchFunctionMode):
    """These functions answer a hundredth too much on a GPU."""

    def __init__(self, *names):
        super().__init__()
        self.names = names

    def __torch_function__(self, func, types, args=(), kwargs=None):
        answer = func(*args, **kwargs or {})
        return answer * 1.01 if getattr(func, "__name__", "") in self.names and answer.is_cuda else answer


def test_a_gpu_is_the_default_and_passes(monkeypatch):
    monkeypatch.setenv("API_TOKEN", "hunter2")
    with machine(gpu=100), pretend_cuda():
        outcome = torchadmm("check")
    report = lines(outcome)
    assert (outcome.code, outcome.complaints, report["result"]) == (0, [], "ok") and "hunter2" not in outcome.out
    assert f"torch {torch.__version__}" in report["versions"]
    assert report["rank 0"] == f"host {socket.gethostname()}, device cuda:0 (Pretend GPU), backend none"
    assert report["rates 0"] == "matrix product 8,000.0 GFLOP/s, memory 1,600.0 GB/s"
    assert all(report[title].startswith("ok: ") for title in FITS)


@pytest.mark.parametrize(
    ("functions", "faults"),
    [(("matmul", "mm", "mv", "embedding_bag"), ["products", "dense", "sparse"]), (("conv1d",), ["module"])],
)
def test_a_gpu_that_computes_wrongly_is_found_out(monkeypatch, functions, faults):
    monkeypatch.setattr(trials, "_MAX_ITER", 6)
    with machine(), pretend_cuda(), Spoiling(*functions):
        outcome = torchadmm("check")
    assert failed(outcome)[: len(faults)] == faults and "differs from the CPU's" in lines(outcome)[faults[-1]]


def test_a_fit_that_does_not_converge_fails(monkeypatch):
    monkeypatch.setattr(trials, "_MAX_ITER", 1)
    outcome = torchadmm("check")
    assert failed(outcome) == FITS and "status max_iter" in outcome.err


def test_a_missing_device_is_bad_input_and_the_versions_are_printed():
    outcome = torchadmm("check --device cuda:99")
    assert (outcome.code, list(lines(outcome))) == (2, ["versions", "system", "result"])
    assert "cuda:99" in outcome.err


def test_an_exception_is_reported_after_what_was_found():
    with patch.object(trials, "fit_module", side_effect=RuntimeError("CUDA error:\nan illegal access")):
        outcome = torchadmm("check")
    assert failed(outcome) == [] and lines(outcome)["sparse"].startswith("ok")
    assert "the module fit: rank 0: RuntimeError at cli/trials.py:" in outcome.err and "error: an ill" in outcome.err


def test_a_rank_that_hangs_names_itself_and_is_ended(monkeypatch):
    codes, released = [], threading.Event()

    def leave(code):
        codes.append(code)
        released.set()
        threading.Event().wait()

    def hang(*_):
        released.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(check, "_WORK", 0.0)
    monkeypatch.setattr(os, "_exit", leave)
    monkeypatch.setattr(trials, "run", lambda report, **_: hang(report.begin("a kernel")))
    outcome = torchadmm("check --timeout 0.3")
    assert codes == [1] and failed(outcome) == []
    assert "a kernel: rank 0 is still at cli/check.py:" in lines(outcome)["result"]


# Several ranks. Rank 1 has the fault.


def nudged_module(fit):
    def run(*arguments, **options):
        result = fit(*arguments, **options)
        return replace(result, x=result.x.nextafter(result.x + 1))

    return run


def spoilt_sums(add):
    return lambda comm, *terms: [total + (len(total) == 8) for total in add(comm, *terms)]


FAULTS = {
    "last bit": lambda: patch.object(trials, "fit_module", nudged_module(trials.fit_module)),
    "release": lambda: patch.object(check, "__version__", "0.0.1"),
    "gpu": pretend_cuda,
    "driver": lambda: patch.object(trials.timing, "gram_flops", side_effect=RuntimeError("no kernel image")),
    "sums": lambda: patch.object(Communicator, "sum", spoilt_sums(Communicator.sum)),
}


def on_rank(rank, size, fault=None):
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, RANK=str(rank), WORLD_SIZE=str(size)))
        stack.enter_context(machine(latency=0.025, link=0.2))
        if fault and rank == 1:
            stack.enter_context(FAULTS[fault]())
        return torchadmm("check")


def test_ranks_print_one_report(ranks):
    first, *others = ranks(3).run(on_rank)
    report = lines(first)
    assert (first.code, first.complaints, others) == (0, [], [(0, "", "")] * 2)
    assert report["rank 2"].endswith("backend gloo") and report["link"] == "delay 25.00 ms, bandwidth 100.0 MB/s"
    assert all(report[title].endswith("the same bits on all ranks") for title in FITS)


@pytest.mark.parametrize(
    ("fault", "title", "cause"),
    [
        ("last bit", "module", "the model of rank 1 is not that of rank 0"),
        ("release", "ranks", "rank 1 differs from rank 0 in its versions: torchadmm 0.0.1"),
        ("gpu", "ranks", "rank 1 differs from rank 0 in its kind of device: cuda"),
        ("driver", "rates", "rank 1: RuntimeError at cli/trials.py:"),
        ("sums", "sums", "rank 1 receives a wrong sum"),
    ],
)
def test_a_rank_that_differs_is_named(ranks, fault, title, cause):
    first, second = ranks(2).run(on_rank, fault)
    assert failed(first) == [title] and cause in first.err and second == (1, "", "")


def test_a_lost_peer_is_reported_by_a_rank_that_outlives_rank_0(monkeypatch):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with patch.object(trials, "connect", side_effect=PeerError("rank 0 is gone")):
        outcome = torchadmm("check")
    assert failed(outcome) == [] and lines(outcome)["result"] == "FAILED: meeting the ranks: rank 0 is gone"


def test_workers_are_started_with_the_same_command():
    with patch.object(check.workers, "launch", return_value=1) as launch:
        assert torchadmm("check --workers 2 --device cpu") == (1, "", "")
    launch.assert_called_once_with(2, ["check", "--workers", "2", "--device", "cpu"])
