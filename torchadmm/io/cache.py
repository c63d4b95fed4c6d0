"""Each rank's shard, converted once into memory-mapped arrays.

A shard depends on all ranks' files, through the levels and means. So each entry names the conversion that it is from,
and the ranks reuse theirs only if all are of one conversion, and each rank's own files are as they were.
"""

import hashlib
import os
import secrets
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

import torchadmm
from torchadmm import locations
from torchadmm.errors import told_as
from torchadmm.io import entry
from torchadmm.io.cache_folder import folder_in, make_folder, pending, prune, writing
from torchadmm.io.dataset import read_dataset
from torchadmm.io.disk import DiskSpace
from torchadmm.io.listing import companion
from torchadmm.io.options import ReadOptions
from torchadmm.io.reading import Progress
from torchadmm.io.schema import Dataset
from torchadmm.io.sources import Guard, find_parts
from torchadmm.transport.communicator import Communicator


@dataclass(frozen=True)
class Cache:
    directory: str
    mode: Literal["r", "c"] = "r"  # as in np.memmap: neither lets a write reach the file

    @property
    def folder(self) -> str:
        return folder_in(self.directory)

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

        comm.agree(lambda: make_folder(self.directory))
        found = find_parts(paths, comm, options, None, watch)
        named = [locations.redacted(each) if "://" in each else os.path.abspath(each) for each in paths]
        # A site's rules were applied during the conversion, so other rules or partners call for another.
        request = _digest(named, replace(options, numeric_target=False), comm.names, comm.rules)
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
                    prune(self.folder, comm.rank)
                    return stack.enter_context(pending(path)), None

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


def _digest(*values: Any) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:32]
