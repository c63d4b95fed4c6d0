"""`torchadmm check`: its report, which is printed however the trials end, and its limit on time."""

import os
import platform
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import NoReturn

from torchadmm import __version__
from torchadmm.cli import console, workers
from torchadmm.cli.console import Exit
from torchadmm.cli.options import Given
from torchadmm.errors import InputError, PeerError

# Seconds, for another rank and for all else. A launcher then gives a frozen rank 30 more before it kills it.
_TIMEOUT, _WORK = 15.0, 35.0
_TURN = 3.0  # seconds for which a rank lets the one before it on its node report, and so end them all
_POLL_SECONDS = 0.1
_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn")
_PACKAGE = Path(__file__).parent.parent


class Report:
    """What has been found so far, and what is being tried."""

    def __init__(self) -> None:
        self.lines: list[tuple[str, str]] = []
        self.faults: list[str] = []
        self.step, self.since = "loading torch", time.monotonic()
        self._unprinted = threading.Lock()

    def begin(self, step: str) -> None:
        self.step, self.since = step, time.monotonic()

    def add(self, title: str, text: str) -> None:
        self.lines.append((title, text))

    def judge(self, title: str, text: str, fault: str | None) -> None:
        self.add(title, f"FAILED: {fault}" if fault else f"ok: {text}")
        if fault:
            self.faults.append(f"{title}: {fault}")

    def print(self, cause: str | None = None) -> None:
        """Once, from whichever thread comes first."""
        if self._unprinted.acquire(blocking=False):
            faults = "; ".join([*self.faults[:1], *filter(None, [cause])])
            for title, text in [*self.lines, ("result", f"FAILED: {faults}" if faults else "ok")]:
                print(f"{title:11}{console.printable(text)}")
            sys.stdout.flush()
            if faults:
                console.say("error", faults)


def run(given: Given) -> int:
    distributed = workers.is_rank(given)
    if not distributed and given.get("workers", 1) > 1:
        return workers.launch(given["workers"], given["words"])
    report, timeout = Report(), given.get("timeout", _TIMEOUT)
    rank, local = (os.environ.get(name, "0") if distributed else "0" for name in ("RANK", "LOCAL_RANK"))
    turn = _TURN * int(local)
    report.add("versions", versions())
    if "torch" not in sys.modules:  # its log repeats an exception in pages of C++ frames, with the user's paths
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "FATAL")
    try:
        with _watched(report, rank, timeout, turn):
            from torchadmm.cli import trials

            trials.run(report, distributed=distributed, device=given.get("device"), timeout=timeout)
    except KeyboardInterrupt:
        if rank == "0":
            report.print(f"{report.step}: stopped by a signal, as when another rank has failed.")
        return Exit.FAILURE
    except Exception as error:
        expected = isinstance(error, InputError | PeerError)
        cause = f"{report.step}: {error if expected else f'rank {rank}: {described(error)}'}"
        time.sleep(turn)
        # Without its peers a rank cannot know whether rank 0 reports.
        if rank == "0" or isinstance(error, PeerError):
            report.print(" ".join(cause.split()))
        else:
            console.say("error", cause)
        return Exit.BAD_INPUT if isinstance(error, InputError) and not report.faults else Exit.FAILURE
    return Exit.FAILURE if report.faults else Exit.OK


def versions() -> str:
    def version(name: str) -> str:
        return next((found.version for found in metadata.distributions(name=name)), "unknown")

    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return f"torchadmm {__version__}, Python {platform.python_version()}, {libraries}"


def described(error: Exception) -> str:
    """On one line, and without the paths of a traceback."""
    place = _place(traceback.extract_tb(error.__traceback__))
    return f"{type(error).__name__} at {place}: {' '.join(str(error).split())}"


def _place(stack: traceback.StackSummary) -> str:
    """The innermost line of this package."""
    ours = [frame for frame in stack if Path(frame.filename).is_relative_to(_PACKAGE)]
    return f"{Path(ours[-1].filename).relative_to(_PACKAGE).as_posix()}:{ours[-1].lineno}"


@contextmanager
def _watched(report: Report, rank: str, timeout: float, turn: float) -> Iterator[None]:
    """Rank 0 hears the launcher's SIGTERM as Ctrl-C. Nothing interrupts a call into a driver, so a thread watches."""
    done, watched, limit = threading.Event(), threading.get_ident(), timeout + _WORK
    end = time.monotonic() + limit

    def place() -> str:
        return _place(traceback.extract_stack(sys._current_frames()[watched]))

    def give_up() -> NoReturn:
        report.print(f"{report.step}: rank {rank} is still at {place()} after {limit:g} s. --timeout allows more.")
        os._exit(Exit.FAILURE)

    def watch() -> None:
        noted = None
        while not done.wait(_POLL_SECONDS):
            if time.monotonic() > end + min(turn, _TURN):
                give_up()
            # Its peers will only know that some rank is late, so this one names itself before they give up.
            step, waited = report.step, time.monotonic() - report.since
            if waited > 0.8 * timeout and noted != step and not (at := place()).startswith("transport/"):
                console.say("note", f"{step}: rank {rank} is still at {at} after {waited:.0f} s.")
                noted = step

    hears = rank == "0" and threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if hears else None
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        if hears:
            signal.signal(signal.SIGTERM, before)
