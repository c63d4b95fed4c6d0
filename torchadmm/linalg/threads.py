"""One pool of CPU threads for a whole fit.

torch, NumPy and SciPy each bring a pool whose idle threads spin, so a loop that alternates between them fights
itself. Inside `one_pool()` all three run single-threaded, and `parallel` spreads blocks of rows over the threads
that torch had been given. That also parallelises SciPy's sparse kernels, which have no pool.

If the data is on another device, one thread launches every kernel, in order and on the caller's stream. The threads
then go to NumPy's and SciPy's BLAS, which do the host's algebra.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchadmm.devices import HOST

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_SMALLEST_SHARE = 500_000  # entries; less work than this does not repay waking a thread


class _Claim:
    """The process-wide limits, shared by fits that overlap in several threads."""

    lock = threading.Lock()
    holders = 0
    release = ExitStack()


_caller = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _executor(helpers: int, process: int) -> ThreadPoolExecutor:  # keyed by process, as threads do not survive a fork
    return ThreadPoolExecutor(helpers, "torchadmm", initializer=_set_own_threads, initargs=(1,))


@contextmanager
def one_pool(device: torch.device = HOST) -> Iterator[None]:
    """For work on data that is on `device`."""
    before, found = pool_size(), _set_own_threads(1)
    threads = max(before, found)  # within another fit, torch's are already in the pool
    try:
        _caller.threads, blas = (threads, 1) if device.type == "cpu" else (1, threads)
        with _blas_within(blas):
            yield
    finally:
        _caller.threads = before
        _set_own_threads(found)


@contextmanager
def _blas_within(threads: int) -> Iterator[None]:
    with _Claim.lock:
        counts = [library.num_threads for library in _blas().lib_controllers]
        if any(count > threads for count in counts):
            _Claim.release.enter_context(_blas().limit(limits=min(threads, *counts)))
        _Claim.holders += 1
    try:
        yield
    finally:
        with _Claim.lock:
            _Claim.holders -= 1
            if _Claim.holders == 0:
                _Claim.release.close()


def _set_own_threads(count: int) -> int:
    """Set torch's threads for the calling thread alone, and return how many it had.

    `torch.set_num_threads` also sets the count that later threads start with, so another thread sets that back.
    """
    with _Claim.lock:
        if (found := torch.get_num_threads()) != count:
            torch.init_num_threads()
            default = torch.get_num_threads()
            torch.set_num_threads(count)
            if default != count:
                (other := threading.Thread(target=torch.set_num_threads, args=(default,))).start()
                other.join()
    return found


class unlocked_cache(Generic[Answer]):
    """A cached property. That of Python 3.11 has one lock for all instances, which would make the threads queue."""

    def __init__(self, compute: Callable[[Any], Answer]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: object, kind: type) -> Answer:
        value = vars(owner)[self.compute.__name__] = self.compute(owner)
        return value


def pool_size() -> int:
    """The threads among which the caller's work is shared."""
    return getattr(_caller, "threads", 1)


def even_cuts(rows: int, count: int) -> list[slice]:
    count = max(1, min(count, rows))
    return [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]


def shares(rows: int, work: float) -> list[slice]:
    """Split `rows` among as many threads as `work`, in entries touched, keeps busy."""
    return even_cuts(rows, min(pool_size(), int(work // _SMALLEST_SHARE)))


def parallel(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """`function` of each item, in order."""
    return [answer for batch in _batches(lambda batch: list(map(function, batch)), items) for answer in batch]


def parallel_sums(function: Callable[[Item], Sequence[Tensor]], items: Sequence[Item]) -> Sequence[Tensor]:
    """The sums over the items of the fresh tensors that `function` returns, in float64 if there are several items."""
    return _sums(_batches(lambda batch: _sums(map(function, batch)), items))


def _sums(terms: Iterable[Sequence[Tensor]]) -> Sequence[Tensor]:
    iterator = iter(terms)
    sums = next(iterator)
    for more in iterator:
        sums = [old.double().add_(new) for old, new in zip(sums, more, strict=True)]
    return sums


def _batches(work: Callable[[Sequence[Item]], Answer], items: Sequence[Item]) -> list[Answer]:
    """A batch for each thread. The calling thread takes the first, and within it works alone."""
    threads = pool_size()
    if threads == 1 or len(items) < 2:
        return [work(items)]
    inference = torch.is_inference_mode_enabled()

    def elsewhere(batch: slice) -> Answer:
        with torch.inference_mode(inference):
            return work(items[batch])

    first, *others = even_cuts(len(items), threads)
    futures = [_executor(threads - 1, os.getpid()).submit(elsewhere, batch) for batch in others]
    _caller.threads = 1
    try:
        return [work(items[first]), *(future.result() for future in futures)]
    finally:
        _caller.threads = threads
