"""The time limit, for long work that lies too deep in the linear algebra to be handed a deadline."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_GRACE = 0.25  # seconds; work that is nearly done may finish, so that even the shortest limit allows a small step

_end = ContextVar("end", default=math.inf)


class OutOfTime(Exception):
    """The work cannot end in time. Whoever set the deadline catches this, and keeps what it had."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Inside, `late` and `require_time` go by this deadline, on time.monotonic()."""
    token = _end.set(deadline + _GRACE)
    try:
        yield
    finally:
        _end.reset(token)


def end() -> float:
    return _end.get()


def late() -> bool:
    return time.monotonic() >= end()


def require_time(deadline: float | None = None) -> None:
    """By the given deadline, or else by that of the enclosing `until`."""
    if late() if deadline is None else time.monotonic() >= deadline:
        raise OutOfTime
