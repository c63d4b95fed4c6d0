"""`--workers`: local ranks, which listen on the loopback interface alone.

They are started and ended as torchrun would, but by a process that does not keep them waiting while it imports torch.
"""

import math
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

from torchadmm.cli import console
from torchadmm.cli.console import Exit
from torchadmm.cli.options import Given
from torchadmm.errors import InputError

FINAL = (Exit.BAD_INPUT, Exit.NOT_CONVERGED)  # codes that the ranks have explained, and that a restart would repeat

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.02
_GRACE_SECONDS = 600  # for signalled ranks to finish an iteration and save
_SURVIVOR_SECONDS = 30  # for the other ranks to end, once one has failed. It is torchrun's figure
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

    received: list[signal.Signals] = []
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT):
            before = signal.signal(number, lambda number, _: received.append(signal.Signals(number)))
            stack.callback(signal.signal, number, before)
        ranks: list[subprocess.Popen] = []
        stack.callback(_send, signal.SIGKILL, ranks)  # none outlives an error here
        # Left to itself, the store listens on every interface, whatever address it is given. Rank 0 serves it on this.
        with socket.create_server((_LOOPBACK, 0)) as listener:
            shared = os.environ | _environment(count, listener.getsockname()[1], threads=max(1, cores // count))
            ranks.append(_start(0, words, shared | {"TORCHADMM_STORE_FD": str(listener.fileno())}, listener.fileno()))
        ranks.extend(_start(rank, words, shared) for rank in range(1, count))
        _supervise(ranks, received)
    codes = {rank: process.returncode for rank, process in enumerate(ranks) if process.returncode}
    return verdict(codes, received[-1] if received else None)


def _start(rank: int, words: list[str], environment: dict[str, str], *files: int) -> subprocess.Popen:
    """In a session of its own, so that Ctrl-C reaches it once, from us."""
    command = [sys.executable, "-P", "-m", "torchadmm", *words]
    environment = environment | {"RANK": str(rank), "LOCAL_RANK": str(rank)}
    return subprocess.Popen(command, env=environment, pass_fds=files, start_new_session=True)


def _supervise(ranks: list[subprocess.Popen], received: list[signal.Signals]) -> None:
    """Wait for all. They get each signal that we receive, or SIGTERM if one of them fails; and SIGKILL if they stay."""
    deadline, forwarded = math.inf, 0
    while None in (codes := [process.poll() for process in ranks]):
        if forwarded < len(received):
            _send(received[forwarded], ranks)
            deadline, forwarded = time.monotonic() + _GRACE_SECONDS, forwarded + 1
        elif any(codes) and deadline == math.inf:
            _send(signal.SIGTERM, ranks)
            deadline = time.monotonic() + _SURVIVOR_SECONDS
        elif time.monotonic() > deadline:
            _send(signal.SIGKILL, ranks)
        time.sleep(_POLL_SECONDS)


def _send(number: signal.Signals, ranks: list[subprocess.Popen]) -> None:
    for process in ranks:
        process.send_signal(number)  # which skips one that has ended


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
        "TORCHELASTIC_ERROR_FILE": os.devnull,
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
