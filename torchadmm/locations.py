"""Files that are read, by path. It imports nothing heavy."""

import os
from typing import IO


def open_binary(path: str) -> IO[bytes]:
    """The file, open for reading and seeking."""
    return open(path, "rb")


def size(path: str) -> int:
    return os.path.getsize(path)
