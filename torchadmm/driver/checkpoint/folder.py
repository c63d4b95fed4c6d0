"""One rank's view of a checkpoint folder, which the ranks may share or not. Nothing here communicates.

A save is one file for each rank. Its stable part, which every later release can read, holds the consensus, the
identity and the history. Its exact part holds the engine's state, and serves only the release that wrote it.
"""

import json
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Generic

import numpy as np
import torch
from torch import Tensor

from torchadmm import __version__, storage
from torchadmm.driver.checkpoint import tree
from torchadmm.driver.checkpoint.identity import Identity
from torchadmm.driver.loop import State
from torchadmm.errors import InputError
from torchadmm.result import Iteration

VERSION = 1
_NAME = re.compile(r"iteration-(\d+)\.rank-(\d+)\.safetensors")


@dataclass
class Moment(Generic[State]):
    """A run just after a step, when the solver has yet to test whether it ends."""

    state: State
    ended: bool  # the test has been made after all, and it ended the run


@dataclass(frozen=True)
class Saved:
    iteration: int
    consensus: np.ndarray
    history: list[dict[str, Any]]
    run: str | None = None  # the same in all files of one save
    moment: Moment[Any] | None = None  # None unless this rank can go on from it exactly

    def rows(self) -> list[Iteration]:
        known = {field.name for field in fields(Iteration)}
        return [Iteration(**{name: value for name, value in row.items() if name in known}) for row in self.history]


class Folder:
    def __init__(self, path: str, identity: Identity, rank: int, size: int, device: torch.device) -> None:
        self.path = Path(path.replace("{rank}", str(rank))).expanduser()
        self.identity, self.rank, self.device = identity, rank, device
        self._layout = json.dumps([__version__, rank, size, identity.data.local])

    def open(self) -> list[Saved]:
        """This rank's intact saves and the newest of any rank, newest first. Refuses a folder that cannot serve."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            files = self._files()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {self.path} as a checkpoint folder: {cause}.") from error
        saves: list[Saved] = []
        for _, rank, file in sorted(files, key=lambda entry: (-entry[0], entry[1] != self.rank)):
            if rank == self.rank or not saves:
                try:
                    saves.append(self._read(file))
                except storage.DamagedFileError as error:
                    warnings.warn(f"Skipping a checkpoint: {error}", stacklevel=1)
        return saves

    def prepare(self) -> None:
        """Clear away what killed writers left, and make sure that a save can be written."""
        for partial in self.path.glob(f".iteration-*{storage.PARTIAL_SUFFIX}"):
            with suppress(OSError):
                partial.unlink()
        storage.require_writable(self.path / f"write-test.rank-{self.rank}")

    def write(self, moment: Moment[Any], consensus: Tensor, history: list[Iteration], run: str) -> None:
        nodes, arrays = tree.flatten(moment, "exact.")
        content = {
            "iteration": len(history),
            "settings": self.identity.settings,
            "measures": self.identity.data.measures,
            "history": [vars(row) for row in history],
            "exact": {"layout": self._layout, "run": run, "tree": nodes},
        }
        arrays["consensus"] = consensus.double().numpy(force=True)
        file = self.path / f"iteration-{len(history):06d}.rank-{self.rank}.safetensors"
        storage.write(file, arrays, content, kind="checkpoint", version=VERSION)

    def prune(self, keep: set[int | None], *, all_ranks: bool) -> None:
        for iteration, rank, file in self._files():
            if iteration not in keep and (all_ranks or rank == self.rank):
                with suppress(OSError):  # another rank may have been quicker
                    file.unlink()

    def _files(self) -> list[tuple[int, int, Path]]:
        matches = (_NAME.fullmatch(file.name) for file in self.path.iterdir())
        return [(int(match[1]), int(match[2]), self.path / match[0]) for match in matches if match]

    def _read(self, file: Path) -> Saved:
        arrays, content = storage.read(file, kind="checkpoint", version=VERSION)
        if difference := self.identity.difference(content["settings"], content["measures"]):
            raise InputError(
                f"the checkpoint in {self.path} belongs to another run: {difference}. "
                "Choose another folder, or empty this one to start afresh."
            )
        saved, exact = Saved(content["iteration"], arrays["consensus"], content["history"]), content["exact"]
        if exact["layout"] == self._layout:
            with suppress(tree.LayoutError):
                return replace(saved, run=exact["run"], moment=tree.rebuild(exact["tree"], arrays, self.device))
        return saved
