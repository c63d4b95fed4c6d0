"""What the commands print, and which rank prints it."""

import json
import math
import os
import signal
import sys
import time
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import Any

from torchadmm.locations import redacted

_PATIENCE = 10.0  # seconds for which a rank lets another report their common error


class Exit(IntEnum):
    OK = 0
    FAILURE = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    SIGNAL = 128  # plus the signal's number
    BROKEN_PIPE = 141


def say(kind: str, message: object) -> None:
    lines = "\n".join(map(printable, redacted(str(message)).split("\n")))
    wipe = "\r\x1b[K" if sys.stderr.isatty() else ""  # the progress bar's line
    print(f"{wipe}torchadmm: {kind}: {lines}\n", end="", file=sys.stderr, flush=True)
    if kind == "error":
        leave_word(lines)


def leave_word(cause: object) -> None:
    """Have torchrun end its own report of a failed rank with our message, in the format of its `record`."""
    if not (path := os.environ.get("TORCHELASTIC_ERROR_FILE")) or path == os.devnull:
        return
    word = {
        "message": f"torchadmm: {printable(redacted(str(cause)))}",
        "extraInfo": {"timestamp": str(int(time.time()))},
    }
    with suppress(OSError):  # torchrun may end this rank at any moment, and fails on half a file
        Path(f"{path}.partial").write_text(json.dumps({"message": word}), encoding="utf-8")
        os.replace(f"{path}.partial", path)


def tell(kind: str, message: object) -> None:
    """Say, on rank 0 alone, what every rank knows."""
    if os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ:
        say(kind, message)


def complain_once(error: Exception) -> None:
    """Report an error once on each node.

    A launcher ends all its ranks as soon as one fails. So the others wait for the node's first rank to speak and
    fail, and speak themselves only if they outlive the wait, as the error was then theirs alone.
    """
    if "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("LOCAL_RANK", "0") != "0":
        leave_word(error)
        time.sleep(_PATIENCE)
    say("error", error)


def interrupted(number: int | None = None) -> int:
    tell("error", "interrupted.")
    return Exit.SIGNAL + (number or signal.SIGINT)


def print_json(report: dict[str, Any]) -> None:
    """One line of strict JSON, in which a number that is not finite is null."""
    unfit = {name: None for name, value in report.items() if isinstance(value, float) and not math.isfinite(value)}
    print(json.dumps(report | unfit, allow_nan=False), flush=True)


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def cell(value: object) -> object:
    """A CSV cell that a spreadsheet will not run as a formula."""
    risky = isinstance(value, str) and (value[:1] in ("\t", "\r", "\n") or value.lstrip().startswith(tuple("=+-@")))
    return f"'{value}" if risky else value
