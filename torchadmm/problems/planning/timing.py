"""Timing a device and a link. No operand is random, and no value is read back from a device."""

import time
from collections.abc import Callable, Iterator
from copy import copy
from functools import cache
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.devices import HOST
from torchadmm.linalg.kernels import cholesky, gram, matmul
from torchadmm.linalg.threads import one_pool
from torchadmm.transport.communicator import Communicator

_TRIES = 4  # the first warms up, and load can only slow the others, so the best counts
# Seconds. A try should outlast a call's overhead many times, and yet be short enough to fit into a time slice.
_ENOUGH_ON_HOST, _ENOUGH_ON_DEVICE = 1e-4, 5e-4
_SMALLEST, _LARGEST = 256, 4096  # the order of an operand, which takes at most 64 MB in float32
_LONG_SUM = 1 << 20  # bytes: two milliseconds on the reference link
_SPIN = 0.02  # seconds: several time slices
_TICK = 1e-9  # the clock may not have moved


class Link(NamedTuple):
    latency: float
    bandwidth: float
    share: float  # of a core, that the busiest rank had


@cache
def bandwidth(device: torch.device) -> float:
    """Bytes a second in a product with a vector."""

    def product(size: int) -> Callable[[], object]:
        matrix = _ones(size, device)
        return lambda: matmul(matrix[0], matrix)

    size, seconds = _grown(product, device, 2 * _SMALLEST)
    return 4 * size**2 / seconds


@cache
def gram_flops(device: torch.device) -> float:
    def product(size: int) -> Callable[[], object]:
        matrix = _ones(size, device)
        return lambda: gram(matrix)

    size, seconds = _grown(product, device, _SMALLEST)
    return size**3 / seconds


@cache
def factor_flops(device: torch.device) -> float:
    def factorisation(size: int) -> Callable[[], object]:
        matrix = _ones(size, device, torch.float64)
        matrix.diagonal().add_(1)
        return lambda: _factorise(matrix)

    size, seconds = _grown(factorisation, device, _SMALLEST, _LARGEST // 2)
    return size**3 / 3 / seconds


def link(comm: Communicator, tries: int = 3) -> Link:
    """Collective. The slowest rank's best times for a short sum and a long one.

    Like the rendezvous, these rounds belong to the process group, and count towards no fit.
    """
    comm = copy(comm)
    wire = comm.device if comm.backend == "nccl" else HOST
    short, long = (torch.zeros(size // 4, dtype=torch.float32, device=wire) for size in (8, _LONG_SUM))
    own = [min(_times(lambda: comm.sum(short), wire, tries)), min(_times(lambda: comm.sum(long), wire, tries))]
    times = comm.sum(_own_row([*own, core_share()], comm))[0]
    latency, whole, _ = times.amax(0).tolist()
    sending = max(whole - latency, whole / 10)  # a smaller difference is noise
    return Link(latency, _LONG_SUM / sending, float(times[:, 2].min()))


def core_share() -> float:
    """The share of a core that this thread gets just now. Every wait on a busy machine is that much too long."""
    start, used = time.perf_counter(), time.thread_time()
    while (passed := time.perf_counter() - start) < _SPIN:
        pass
    return min((time.thread_time() - used) / passed, 1.0) or 1.0


def _own_row(numbers: list[float], comm: Communicator) -> Tensor:
    """This rank's term of a sum that comes to a row for each rank."""
    rows = torch.zeros((comm.size, len(numbers)), dtype=torch.float64, device=HOST)
    rows[comm.rank] = torch.tensor(numbers, dtype=torch.float64, device=HOST)
    return rows


def _grown(
    prepare: Callable[[int], Callable[[], object]], device: torch.device, size: int, largest: int = _LARGEST
) -> tuple[int, float]:
    """The first size whose work lasts long enough to be timed, and its seconds on one thread, as in a fit."""
    enough = _ENOUGH_ON_HOST if device == HOST else _ENOUGH_ON_DEVICE
    with one_pool():
        while size < largest:
            times = list(takewhile(lambda seconds: seconds >= enough, _times(prepare(size), device, _TRIES)))
            if len(times) == _TRIES:
                return size, min(times)
            size *= 2
        return size, min(_times(prepare(size), device, _TRIES))


def _times(work: Callable[[], object], device: torch.device, tries: int) -> Iterator[float]:
    end = _now(device)
    for _ in range(tries):
        work()
        start, end = end, _now(device)
        yield max(end - start, _TICK)


def _now(device: torch.device) -> float:
    if device != HOST:
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _factorise(matrix: Tensor) -> object:
    """On a device, `cholesky` would read whether it has failed."""
    return cholesky(matrix.clone()) if matrix.is_cpu else torch.linalg.cholesky_ex(matrix)


def _ones(size: int, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.ones((size, size), dtype=dtype, device=device)
