"""Each rank's shard, converted once into memory-mapped arrays.

A shard depends on all ranks' files, through the levels and means. So each entry names the conversion that it is from,
and the ranks reuse theirs only if all are of one conversion, and each rank's own files are as they were.
"""

import hashlib
import os
import re
import secrets
import stat
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

import torchadmm
from torchadmm import locations
from torchadmm.errors import refusal, told_as
from torchadmm.io import entry
from torchadmm.io.dataset import read_dataset
from torchadmm.io.disk import DiskSpace, writing
from torchadmm.io.listing import companion
from torchadmm.io.options import ReadOptions
from torchadmm.io.reading import Progress
from torchadmm.io.schema import Dataset
from torchadmm.io.sources import Guard, find_parts
from torchadmm.transport.communicator import Communicator

KEPT = 8  # conversions: a few data sets under a few options
_ABANDONED = 3600  # seconds since a partial file was last written to
_OURS = re.compile(r"[\da-f]{32}\.(?:(?P<rank>\d+)\.shard|partial)")


@dataclass(frozen=True)
class Cache:
    """It keeps to a hidden folder of the user's own inside `directory`, which no reader takes for data."""

    directory: str
    mode: Literal["r", "c"] = "r"  # as in np.memmap: neither lets a write reach the file

    @property
    def folder(self) -> str:
        return os.path.join(self.directory, f".torchadmm-cache-{os.geteuid()}")

    def read(
        self,
        paths: Sequence[str],
        comm: Communicator,
        options: ReadOptions,
        *,
        guard: Guard | None = None,
        progress: Progress | None = None,
    ) -> Dataset:
        """Collective. As `read_dataset`."""
        listings: list[list[str]] = []

        def watch(files: list[str]) -> None:
            listings.append([*files, *filter(None, map(companion, files))])
            if guard is not None:
                guard(files)

        comm.agree(self._make_folder)
        found = find_parts(paths, comm, options, None, watch)
        named = [locations.redacted(each) if "://" in each else os.path.abspath(each) for each in paths]
        # A site's rules were applied during the conversion, so other rules or partners call for another.
        request = _digest(named, options, comm.names, comm.rules)
        path = os.path.join(self.folder, f"{request}.{comm.rank}.shard")

        def state() -> str:
            stamps = [(file, locations.stamp(file)) for file in listings[-1]]
            return _digest(torchadmm.__version__, request, found.parts, stamps)

        @told_as("its files cannot be found or read")
        def look() -> tuple[tuple[str, Dataset | None], dict[str, Any]]:
            conversion, dataset = self._reuse(path, before := state())
            # Ranks that convert the same files at once name their conversions alike. A site tells nothing of its own.
            mark = before if comm.rules is None else secrets.token_hex(16)
            return (before, dataset), {"conversion": conversion, "mark": mark}

        (before, dataset), told = comm.together(look)
        if dataset is not None and len({each["conversion"] for each in told}) == 1:
            remark = f"the data was taken from the cache in {self.directory}."
        else:
            dataset = None  # so that the disk of its entry comes back

            def convert(space: DiskSpace) -> Dataset:
                fresh = read_dataset(paths, comm, options, guard=watch, space=space, progress=progress)
                return replace(fresh, notes=[note for note in fresh.notes if note not in found.notes])

            def unchanged() -> bool:
                with suppress(OSError, ValueError):
                    locations.locate([each.replace("{rank}", str(comm.rank)) for each in paths])  # so it asks again
                    return state() == before
                return False

            label = {"state": before, "conversion": _digest([each["mark"] for each in told])}
            dataset, remark = self._convert(path, label, convert, unchanged, comm)
        return replace(dataset, notes=[*found.notes, *dataset.notes, remark])

    def take(self, dataset: Dataset, rows: slice | np.ndarray) -> Dataset:
        """As `Dataset.take`, with the matrix in a file that goes when the process does."""
        with writing(self.directory), tempfile.TemporaryFile(dir=self.folder) as file:
            X = DiskSpace(self.folder, file).take(dataset.X, np.arange(dataset.X.shape[0])[rows])
        return replace(replace(dataset, X=np.empty((dataset.X.shape[0], 0))).take(rows), X=X)

    def _make_folder(self) -> None:
        with writing(self.directory):
            os.makedirs(self.folder, 0o700, exist_ok=True)
            facts = os.lstat(self.folder)
            if facts.st_uid != os.geteuid() or not stat.S_ISDIR(facts.st_mode):
                message = f"{self.folder} is a link or another user's, so the data would not be private there."
                raise refusal(message, "its cache cannot be written")
            if facts.st_mode & 0o077:
                os.chmod(self.folder, 0o700)

    def _reuse(self, path: str, state: str) -> tuple[str | None, Dataset | None]:
        """The name of the entry's conversion and its shard, if it is whole and made from files in this state."""
        with suppress(OSError, ValueError, LookupError, TypeError), open(path, "rb") as file:
            stored = entry.Entry(file)
            if stored.label["state"] == state and stored.is_whole():
                with suppress(OSError):  # a read-only disk
                    os.utime(file.fileno())
                return stored.label["conversion"], stored.dataset(self.mode)
        return None, None

    def _convert(
        self,
        path: str,
        label: dict[str, str],
        read: Callable[[DiskSpace], Dataset],
        unchanged: Callable[[], bool],
        comm: Communicator,
    ) -> tuple[Dataset, str]:
        """Collective. The shard, and what became of it."""
        with ExitStack() as stack:

            def begin() -> tuple[tuple[IO[bytes], Callable[[], None]], None]:
                with writing(self.directory):
                    Path(path).unlink(missing_ok=True)
                    _prune(self.folder, comm.rank)
                    return stack.enter_context(_pending(path)), None

            (file, publish), _ = comm.together(begin)
            fresh = read(space := DiskSpace(self.folder, file))

            def finish() -> tuple[Dataset, bool]:
                with writing(self.directory):
                    entry.write(file, space, fresh, label)
                    return entry.Entry(file).dataset(self.mode), unchanged()

            dataset, steady = comm.together(finish)
            if not all(steady):
                return dataset, "the data changed while it was read, so it was not kept in the cache."
            comm.agree(writing(self.directory)(publish))
        return dataset, f"the data was converted into the cache in {self.directory}."


@contextmanager
def _pending(path: str) -> Iterator[tuple[IO[bytes], Callable[[], None]]]:
    """A private file, and what puts it at `path`. Until then it has no name, where the file system allows that."""
    folder = os.path.dirname(path)
    partial, nameless = os.path.join(folder, f"{secrets.token_hex(16)}.partial"), os.path.isdir("/proc/self/fd")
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


def _prune(folder: str, rank: int) -> None:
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


def _digest(*values: Any) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:32]
