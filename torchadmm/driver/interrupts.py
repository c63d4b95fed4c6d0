"""SIGTERM and Ctrl-C, held back until the ranks can stop together at the end of an iteration."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_ECHO_SECONDS = 1.0  # a launcher may pass on a Ctrl-C that the terminal has already delivered


@dataclass
class Caught:
    number: int | None = None  # the first signal to reach this process
    when: float = 0.0

    def record(self, number: int, frame: object) -> None:
        if self.number is None:
            self.number, self.when = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self.when + _ECHO_SECONDS:
            raise KeyboardInterrupt


_catchers: list[Caught] = []


def pending() -> bool:
    return any(caught.number is not None for caught in _catchers)


@contextmanager
def catching() -> Iterator[Caught]:
    """Within it, a signal to any rank makes every run return `Status.INTERRUPTED`. A second Ctrl-C raises at once.

    The caller must then end the program.
    """
    caught, previous = Caught(), {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous[number] = signal.signal(number, caught.record)
    _catchers.append(caught)
    try:
        yield caught
    finally:
        _catchers[:] = [other for other in _catchers if other is not caught]
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def postponed() -> Iterator[bool]:
    """As `catching`, but a signal takes its usual effect on the way out. Yields False if a caller catches it anyway."""
    if _catchers:
        yield False
        return
    caught = Caught()
    try:
        with catching() as caught:
            yield True
    finally:
        if caught.number is not None:
            signal.raise_signal(caught.number)
