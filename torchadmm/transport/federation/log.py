"""A site's record of what it sends: one line of JSON for each round."""

import json
import math
import os
import stat
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from torchadmm.errors import InputError
from torchadmm.storage import FilePath


class Log:
    def __init__(self, path: FilePath | None) -> None:
        self._path = path
        if path is not None:
            _append(path, b"")

    def key(self, turn: int, offer: bytes) -> None:
        self._write(turn, "key", len(offer), offer=offer.hex())

    def message(self, turn: int, size: int, message: bytes) -> None:
        self._write(turn, "message", size, message=message.decode(errors="backslashreplace").rstrip(" "))

    def numbers(self, turn: int, size: int, terms: Sequence[np.ndarray]) -> None:
        if self._path is not None:  # JSON has no words for NaN and infinity
            numbers = [[x if math.isfinite(x) else str(x) for x in each.tolist()] for each in terms]
            self._write(turn, "sum", size, numbers=numbers)

    def _write(self, turn: int, kind: str, size: int, **content: Any) -> None:
        if self._path is not None:
            entry = {"time": datetime.now(UTC).isoformat(), "round": turn, "kind": kind, "bytes": size, **content}
            _append(self._path, json.dumps(entry).encode() + b"\n")


def _append(path: FilePath, line: bytes) -> None:
    """The plain numbers are the site's secret, so even a file that was there becomes its owner's alone."""
    try:
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            mode = os.fstat(file.fileno()).st_mode
            if stat.S_ISREG(mode) and mode & 0o077:
                os.chmod(path, 0o600)
            file.write(line)
    except OSError as error:
        raise InputError(f"cannot write the log {path}: {error.strerror}. Nothing is sent unrecorded.") from error
