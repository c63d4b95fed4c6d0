"""The time limit, for long work that lies too deep in the linear algebra to be handed a deadline."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_GRACE = 0.25  # seconds; work that is nearly done may finish, so that even the shortest limit allows a small step
_OVERRUN = 0.5  # seconds by which work that cannot be stopped may end late
_STAGE_RATE = 2e7  # stored entries a second, in one stage of a set-up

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


def in_time(work: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """The same function, which requires time before each call."""

    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        require_time()
        return work(*args, **kwargs)

    return checked


class Clock:
    """For work that cannot be stopped once it has begun."""

    def __init__(self, deadline: float) -> None:
        self._end = deadline + _OVERRUN

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    def require(self, seconds: float = 0.0, *, entries: int = 0) -> None:
        """Raise `OutOfTime` unless there are `seconds` left, and the time for a stage over so many `entries`."""
        if seconds + entries / _STAGE_RATE > self.left:
            raise OutOfTime
