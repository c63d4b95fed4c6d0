"""One pool of CPU threads for a whole fit.

torch, NumPy and SciPy each bring a pool whose idle threads spin, so a loop that alternates between them fights
itself. Inside `one_pool()` all three run single-threaded, and `parallel` spreads blocks of rows over the threads
that torch had been given. That also parallelises SciPy's sparse kernels, which have no pool.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_SMALLEST_SHARE = 500_000  # entries; less work than this does not repay waking a thread


class _Claim:
    """The process-wide limits, shared by fits that overlap in several threads."""

    lock = threading.Lock()
    holders = 0
    threads = 1
    release = ExitStack()


_caller = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _executor(helpers: int, process: int) -> ThreadPoolExecutor:  # keyed by process, as threads do not survive a fork
    return ThreadPoolExecutor(helpers, "torchadmm", initializer=torch.set_num_threads, initargs=(1,))


@contextmanager
def one_pool() -> Iterator[None]:
    with _Claim.lock:
        if _Claim.holders == 0:
            _Claim.threads = torch.get_num_threads()
            _Claim.release.enter_context(_blas().limit(limits=1))
        _Claim.holders += 1
        before = getattr(_caller, "threads", 1)
        _caller.threads = _Claim.threads
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _Claim.lock:
            _Claim.holders -= 1
            if before == 1:
                torch.set_num_threads(_Claim.threads)
            _caller.threads = before
            if _Claim.holders == 0:
                _Claim.release.close()


def shares(rows: int, work: float) -> list[slice]:
    """Split `rows` among as many threads as `work`, in entries touched, keeps busy."""
    count = max(1, min(getattr(_caller, "threads", 1), int(work // _SMALLEST_SHARE), rows))
    return [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]


def parallel(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """`function` of each item, in order. The calling thread takes its share."""
    threads = getattr(_caller, "threads", 1)
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    inference = torch.is_inference_mode_enabled()

    def work(batch: Sequence[Item]) -> list[Answer]:
        with torch.inference_mode(inference):
            return [function(item) for item in batch]

    size = -(-len(items) // threads)
    executor = _executor(threads - 1, os.getpid())
    futures = [executor.submit(work, items[start : start + size]) for start in range(size, len(items), size)]
    answers = [function(item) for item in items[:size]]
    return answers + [answer for future in futures for answer in future.result()]
