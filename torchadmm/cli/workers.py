"""`--workers`: local ranks under torchrun's process manager, which listen on the loopback interface alone."""

import logging
import os
import signal
import socket
import sys

from torchadmm.cli import console
from torchadmm.cli.console import Exit
from torchadmm.cli.options import Given
from torchadmm.errors import InputError

FINAL = (Exit.BAD_INPUT, Exit.NOT_CONVERGED)  # codes that the ranks have explained, and that a restart would repeat

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.05
_GRACE_SECONDS = 600  # for signalled ranks to finish an iteration and save
_MOST_PER_CORE, _MOST_ANYWAY = 2, 16


def is_rank(given: Given) -> bool:
    """Whether a launcher started this process. If none did, a command hands `--workers` to `launch`."""
    started = "RANK" in os.environ and "WORLD_SIZE" in os.environ
    if started and "workers" in given and str(given["workers"]) != os.environ["WORLD_SIZE"]:
        raise InputError(f"--workers starts its own ranks, but a launcher has started {os.environ['WORLD_SIZE']}.")
    return started


def launch(count: int, words: list[str]) -> int:
    """Run this command line on `count` ranks, and return their exit code."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if count > (most := max(_MOST_ANYWAY, _MOST_PER_CORE * cores)):
        raise InputError(f"--workers {count} is above the limit of {most} on {cores} cores; --shards simulates more.")

    from torch.distributed import TCPStore
    from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, SignalException, start_processes

    logging.getLogger("torch.distributed.elastic").setLevel(logging.CRITICAL)
    # Left to itself, the store listens on every interface, whatever address it is given.
    listener = socket.create_server((_LOOPBACK, 0))
    store = TCPStore(_LOOPBACK, listener.getsockname()[1], is_master=True, master_listen_fd=listener.detach())
    shared = _environment(count, store.port, threads=max(1, cores // count))
    ranks = start_processes(
        name="torchadmm",
        entrypoint=sys.executable,
        args=dict.fromkeys(range(count), ("-P", "-m", "torchadmm", *words)),
        envs={rank: shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(count)},
        logs_specs=DefaultLogsSpecs(os.devnull),
    )
    received = None
    while True:
        try:
            if received is not None:
                ranks.close(received, timeout=_GRACE_SECONDS)
            outcome = ranks.wait(period=_POLL_SECONDS)
            break
        except SignalException as stop:
            received = stop.sigval
    assert outcome is not None
    return verdict({rank: failure.exitcode for rank, failure in outcome.failures.items()}, received)


def _environment(count: int, port: int, threads: int) -> dict[str, str]:
    """What torchrun would set, with the transports held to the loopback interface."""
    interface = "lo" if sys.platform == "linux" else "lo0"
    return {
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "MASTER_ADDR": _LOOPBACK,
        "MASTER_PORT": str(port),
        "TORCHELASTIC_RUN_ID": "torchadmm",
        "TORCHELASTIC_USE_AGENT_STORE": "True",
        "GLOO_SOCKET_IFNAME": interface,
        "NCCL_SOCKET_IFNAME": interface,
        "PYTHONPATH": os.pathsep.join(sys.path),  # with -P, the ranks import just what this process would
        "OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(threads)),
    }


def verdict(codes: dict[int, int], received: signal.Signals | None) -> int:
    """One exit code for the ranks that failed. The first to fail has the others ended by SIGTERM."""
    for code in FINAL:
        if code in codes.values():
            return code
    if not codes:
        return Exit.OK
    if received is not None:
        return Exit.SIGNAL + received
    rank = min(codes, key=lambda rank: (codes[rank] == -signal.SIGTERM, codes[rank] > 0))
    if codes[rank] < 0:
        console.say("error", f"rank {rank} was ended by signal {-codes[rank]} ({signal.strsignal(-codes[rank])}).")
    return Exit.FAILURE
