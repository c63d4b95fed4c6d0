"""Work on a file's blocks in threads. Arrow and NumPy release the interpreter's lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import pyarrow as pa

_MOST_THREADS = 8  # more would wait for the one that reads the file and takes their results

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def in_threads(work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[tuple[Item, Outcome]]:
    """Each item with its outcome or error, in order. The first is done alone, for `work` to learn from."""
    items, threads = iter(items), min(pa.cpu_count(), _MOST_THREADS)  # Arrow's count heeds OMP_NUM_THREADS
    yield from ((item, work(item)) for item in islice(items, 1 if threads > 1 else None))
    begun: deque[tuple[Item, Future[Outcome]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        while True:
            try:
                begun.extend((item, pool.submit(work, item)) for item in islice(items, threads + 2 - len(begun)))
            except Exception:
                yield from ((item, outcome.result()) for item, outcome in begun)
                raise
            if not begun:
                return
            item, outcome = begun.popleft()
            yield item, outcome.result()


def ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The items, none of which is None. A thread makes the next while the caller works on one."""
    if pa.cpu_count() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1) as pool:
        following = pool.submit(next, items, None)
        while (item := following.result()) is not None:
            following = pool.submit(next, items, None)
            yield item
