"""The files of a cache: private, whole or absent, and bounded in number. It imports nothing heavy."""

import errno
import os
import re
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from torchadmm.errors import refusal

CACHE_PREFIX = ".torchadmm-cache-"
KEPT = 8  # conversions: a few data sets under a few options
_ABANDONED = 3600  # seconds since a partial file was last written to
_OURS = re.compile(r"[\da-f]{32}\.(?:(?P<rank>\d+)\.shard|partial)")
_UNWRITABLE = "its cache cannot be written"


def folder_in(directory: str) -> str:
    """It is hidden, so that no reader takes it for data. Nothing outside it is touched."""
    return os.path.join(directory, f"{CACHE_PREFIX}{os.geteuid()}")


def make_folder(directory: str) -> None:
    if "://" in directory:
        raise refusal("--cache must be a folder on this machine, as its files are mapped into memory.", _UNWRITABLE)
    with writing(directory):
        os.makedirs(folder := folder_in(directory), 0o700, exist_ok=True)
        facts = os.lstat(folder)
        if facts.st_uid != os.geteuid() or not stat.S_ISDIR(facts.st_mode):
            raise refusal(f"{folder} is a link or another user's, so the data would not be private there.", _UNWRITABLE)
        if facts.st_mode & 0o077:
            os.chmod(folder, 0o700)


@contextmanager
def writing(folder: str) -> Iterator[None]:
    """Turn the system's errors into an InputError about the cache."""
    try:
        yield
    except OSError as error:
        cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror or error
        raise refusal(f"cannot write the cache in {folder}: {cause}.", _UNWRITABLE) from error


@contextmanager
def pending(path: str) -> Iterator[tuple[IO[bytes], Callable[[], None]]]:
    """A private file, and what puts it at `path`. Until then it has no name, where the file system allows that."""
    folder = os.path.dirname(path)
    partial, nameless = (
        os.path.join(folder, f"{secrets.token_hex(16)}.partial"),
        hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"),
    )
    try:
        descriptor = os.open(folder, os.O_RDWR | os.O_TMPFILE, 0o600) if nameless else None
    except OSError:
        descriptor, nameless = None, False
    if descriptor is None:
        descriptor = os.open(partial, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)

    def publish() -> None:
        if nameless:  # Python follows the link only if it is given a descriptor, which an absolute path leaves unused
            os.link(f"/proc/self/fd/{descriptor}", partial, src_dir_fd=descriptor)
        with suppress(FileNotFoundError):  # another fit took it for abandoned
            os.replace(partial, path)

    file = open(descriptor, "r+b")  # noqa: SIM115 (on a full disk, closing raises again)
    try:
        yield file, publish
    finally:
        with suppress(OSError):
            file.close()
        Path(partial).unlink(missing_ok=True)


def prune(folder: str, rank: int) -> None:
    """Make room for one more of this rank's entries. Whatever is older than one that goes, goes too, of any rank."""
    files = []
    for name in filter(None, map(_OURS.fullmatch, os.listdir(folder))):
        with suppress(FileNotFoundError):  # other fits prune too
            files.append((os.lstat(path := os.path.join(folder, name[0])).st_mtime, name["rank"], path))
    own = sorted((used for used, owner, _ in files if owner == str(rank)), reverse=True)
    cutoff = own[KEPT - 1] if len(own) >= KEPT else 0.0
    for used, owner, path in files:
        if used <= (time.time() - _ABANDONED if owner is None else cutoff):
            with suppress(OSError):
                os.unlink(path)
