"""What only NCCL does, played by stand-ins: real gloo ranks behind a group that takes CUDA tensors alone."""

import atexit
import os
import socket
import time
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

from benchmarks import hosts
from tests.pretend import pretend_cuda
from torchadmm import InputError, LogisticRegression, PeerError
from torchadmm.transport import default_group, process_group
from torchadmm.transport.rendezvous import connect

PATIENCE = 60


def finished():
    return SimpleNamespace(is_completed=lambda: True, wait=lambda: None)


class Relay(dist.ProcessGroup):
    """Passes each collective on to the default group, and keeps the tensor that this rank sent."""

    def __init__(self, rank, size):
        super().__init__(rank, size)
        self.sent = []

    def _relay(self, name, mine, *arguments):
        self.sent.append(mine)
        getattr(dist.group.WORLD, name)(*arguments).wait()
        return finished()

    def allreduce(self, tensors, options):
        return self._relay("allreduce", tensors[0], tensors, options)

    def allgather(self, slots, tensors, options):
        if not tensors[0].is_cuda:
            return self._relay("allgather", tensors[0], slots, tensors, options)
        with torch._C._DisableTorchDispatch():  # gloo's own thread fills the slots
            return self._relay("allgather", tensors[0], slots, tensors, options)

    def alltoall_base(self, *arguments):
        return self._relay("alltoall_base", arguments[1], *arguments)


@contextmanager
def with_nccl(config=None, gpu=lambda device: device.index):
    """Pretend GPUs under a build of torch that has NCCL. `config` is what any group then says of its backends."""
    with pretend_cuda() as counts, ExitStack() as stack:
        stack.enter_context(mock.patch.object(dist, "is_nccl_available", lambda: True))
        stack.enter_context(
            mock.patch.object(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(uuid=gpu(device)))
        )
        if config is not None:
            stack.enter_context(mock.patch.object(dist, "get_backend_config", lambda group: config))
        yield counts


def count_transfers(rank, size):
    group, costs = Relay(rank, size), []
    with with_nccl("cuda:nccl") as gpu:
        comm = connect(distributed=group, device=f"cuda:{rank}")
        there = torch.full((5000,), rank + 1.0, device=comm.device)
        votes, vector = torch.tensor([rank / 3, 1e300], dtype=torch.float64), torch.ones(5000)
        answers = []
        for call in (lambda: comm.sum(votes, vector, there), lambda: comm.sum(votes, votes), lambda: comm.gather(rank)):
            gpu.clear()
            answers.append(call())
            costs.append((gpu.uploads.total(), gpu.reads.total()))
        assert [total.device for total in answers[0]] == [votes.device, vector.device, there.device]
        assert [total[0].item() for total in answers[0]] == [0 + 1 / 3 + 2 / 3, 3, 6]
        assert answers[2] == [0, 1, 2]
        assert {tensor.device for tensor in group.sent} == {comm.device}
    return costs


def test_host_tensors_cost_one_upload_and_one_read(ranks):
    assert ranks(3).run(count_transfers) == [[(1, 1)] * 3] * 3


def mixed_sum(rank, size, dtype):
    def terms(rank):
        odd = torch.tensor([np.pi * 10.0 ** (100 * rank), -rank / 7, np.inf], dtype=torch.float64)
        return odd, torch.full((200_000,), rank + 1, dtype=dtype), torch.tensor(2**60 + rank), odd[:0]

    group = Relay(rank, size)
    with mock.patch.object(dist, "get_backend_config", lambda group: "cpu:gloo"):
        sums = connect(distributed=group).sum(*terms(rank))
    for total, parts in zip(sums, zip(*map(terms, range(size)), strict=True), strict=True):
        assert total.dtype == parts[0].dtype and torch.equal(total, sum(parts))
    return [tensor.nbytes / terms(rank)[1].nbytes for tensor in group.sent]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_few_wide_numbers_ride_exactly_and_do_not_widen_a_long_vector(ranks, dtype):
    for (growth,) in ranks(3).run(mixed_sum, dtype):  # of the only collective
        assert growth < 1.001


def choose_backend(rank, size, config, devices):
    group = Relay(rank, size)
    with with_nccl(config), mock.patch.dict(os.environ, LOCAL_RANK=str(rank)):
        comm = connect(distributed=group, device=devices[rank])
        (total,) = comm.sum(torch.ones(2, device=comm.device))
        assert total.device == comm.device and total.tolist() == [2, 2] and torch.cuda.current_device() == 0
        return comm.backend, str(group.sent[-1].device)


@pytest.mark.parametrize(
    ("config", "devices", "expected"),
    [
        ("cuda:nccl", ("cpu", "cpu"), [("nccl", "cuda:0"), ("nccl", "cuda:1")]),  # a plain init_process_group()
        ("cuda:nccl", ("cuda:3", "cpu"), [("nccl", "cuda:3"), ("nccl", "cuda:1")]),
        ("cpu:gloo,cuda:nccl", ("cuda", "cuda"), [("nccl", "cuda:0"), ("nccl", "cuda:1")]),
        ("cpu:gloo,cuda:nccl", ("cuda", "cpu"), [("gloo", "cpu")] * 2),
        ("cpu:gloo,cuda:nccl", ("cuda:1", "cuda:1"), [("gloo", "cpu")] * 2),
        ("cpu:gloo,cuda:gloo", ("cuda", "cuda"), [("gloo", "cpu")] * 2),
    ],
)
def test_ranks_agree_on_a_backend_of_the_callers_group(ranks, config, devices, expected):
    assert ranks(2).run(choose_backend, config, devices) == expected


def fit_on_gpus(rank, size, config):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 4))
    y = X[:, 0] + rng.standard_normal(120) > 0
    with with_nccl(config):
        group = Relay(rank, size) if config else True
        model = LogisticRegression(alpha=0.05, tol=1e-10, distributed=group, device=f"cuda:{rank}")
        model.fit(X[rank::size], y[rank::size])
    return np.abs(model.coef_ - LogisticRegression(alpha=0.05, tol=1e-10).fit(X, y).coef_).max()


@pytest.mark.parametrize("config", [None, "cuda:nccl"], ids=["gloo", "nccl"])
def test_a_fit_on_gpus_is_the_pooled_fit(ranks, config):
    assert max(ranks(2).run(fit_on_gpus, config)) < 1e-5


class Scripted(dist.ProcessGroup):
    """Rank 0 of two, whose collectives do what `script(name)` does."""

    def __init__(self, script):
        super().__init__(0, 2)
        self.script, self.aborts, self.timeouts = script, 0, []

    def allreduce(self, *arguments):
        return self.script("allreduce")

    def allgather(self, *arguments):
        return self.script("allgather")

    def abort(self):
        self.aborts += 1

    def set_timeout(self, timeout):
        self.timeouts.append(timeout.total_seconds())


@pytest.fixture
def clock(monkeypatch):
    """Time passes only by sleeping, and any group is NCCL's."""
    now = [0.0]

    def sleep(seconds):
        now[0] += seconds

    fake = SimpleNamespace(perf_counter=lambda: now[0], sleep=sleep)
    for module in ("process_group", "communicator", "default_group"):
        monkeypatch.setattr(f"torchadmm.transport.{module}.time", fake)
    monkeypatch.setattr(process_group.os, "sched_yield", lambda: sleep(1e-3), raising=False)
    monkeypatch.setattr(default_group, "_started", [])
    with with_nccl("cuda:nccl"):
        yield fake


def test_start_up_is_not_the_links_delay(clock):
    seen = set()

    def script(name):
        clock.sleep(1e-4 if name in seen else 5.0)
        seen.add(name)
        return finished()

    comm = connect(distributed=Scripted(script), device="cuda")
    comm.sum(torch.ones(1))
    assert (comm.rounds, comm.shortest_wait, comm.seconds) == (1, pytest.approx(1e-4), pytest.approx(1e-4))


@pytest.mark.parametrize("ours", [True, False])
def test_a_collective_that_never_ends_has_a_deadline_and_aborts_only_our_group(clock, ours):
    group = Scripted(lambda name: SimpleNamespace(is_completed=lambda: False))
    if ours:
        default_group._started.append(default_group.Started(lambda: group, nccl=True))
    with pytest.raises(PeerError, match=r"lost its peers after waiting 31 s \(timeout 30 s\)"):
        connect(distributed=group, device="cuda", timeout=30)
    assert group.aborts == ours
    assert [timeout > clock.perf_counter() for timeout in group.timeouts] == [True] * ours  # the watchdog comes later


@pytest.mark.parametrize(
    ("cause", "kind", "lost"),
    [
        ("NCCL error: remote process exited or there was a network error", PeerError, True),
        ("ncclUnhandledCudaError: Cuda failure 2 'out of memory'", PeerError, False),
        ("ncclInvalidUsage: Duplicate GPU detected : rank 0 and rank 1 both on CUDA device 1a000", InputError, False),
    ],
)
def test_an_error_keeps_its_cause(clock, cause, kind, lost):
    with pytest.raises(kind) as caught:
        connect(distributed=Scripted(mock.Mock(side_effect=dist.DistBackendError(cause))), device="cuda")
    assert cause in str(caught.value) and ("lost its peers" in str(caught.value)) == lost


def start_own_group(rank, port, folder, devices):
    """Each attempt's backend or error, and then how the group ended. Gloo runs in NCCL's place."""
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1")
    os.environ.update(MASTER_PORT=str(port), TORCHELASTIC_USE_AGENT_STORE="True")
    notes, init = [], dist.init_process_group

    def start(backend, *, device_id, **options):
        notes.append(
            f"{backend} on {device_id}, stale key: {options['store'].underlying_store.check(['exception_dump'])}"
        )
        init("gloo", **options)

    with with_nccl(), mock.patch.object(dist, "init_process_group", start):
        for device in devices:
            try:
                connect(distributed=True, device=device[rank]).gather(None)
            except InputError as error:
                notes.append(f"{error} Started: {dist.is_initialized()}")
        assert torch.cuda.current_device() == 0
    with (
        mock.patch.object(dist.ProcessGroup, "abort", lambda group: notes.append("aborted")),
        mock.patch.object(dist, "destroy_process_group", lambda: notes.append("destroyed")),
        mock.patch.object(time, "sleep"),
    ):
        atexit._run_exitfuncs()  # as a program does, and a forked process does not
    (folder / str(rank)).write_text("\n".join(notes))


REFUSAL = "rank 1: device cuda:9 does not exist: torch finds 8 CUDA devices. Started: False"


@pytest.mark.parametrize(
    ("devices", "expected"),
    [
        ([("cuda", "cuda:9"), ("cuda", "cuda")], [REFUSAL, "nccl on cuda:{rank}, stale key: False", "aborted"]),
        ([("cuda", "cpu")], ["gloo on None, stale key: False", "destroyed"]),
        ([("cuda:0", "cuda:0")], ["gloo on None, stale key: False", "destroyed"]),
    ],
)
def test_ranks_agree_before_they_start_a_group_in_a_store_that_outlived_a_crash(tmp_path, devices, expected):
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    store = dist.TCPStore(
        "127.0.0.1", port, None, True, timedelta(seconds=PATIENCE), master_listen_fd=listener.detach()
    )
    store.set("exception_dump", "1")
    with ExitStack() as stack:
        for rank in [stack.enter_context(hosts.process(start_own_group, k, port, tmp_path, devices)) for k in (0, 1)]:
            rank.join(PATIENCE)
    for rank in (0, 1):
        assert (tmp_path / str(rank)).read_text() == "\n".join(expected).format(rank=rank)
