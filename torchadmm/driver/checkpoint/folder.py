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
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm import __version__, storage
from torchadmm.driver.checkpoint.identity import Fingerprint
from torchadmm.driver.checkpoint.tree import Tree
from torchadmm.errors import InputError
from torchadmm.result import Iteration
from torchadmm.transport.communicator import Communicator

VERSION = 1
_ROW = [field.name for field in fields(Iteration)]  # a later release may store more
_NAME = re.compile(r"iteration-(\d+)\.rank-(\d+)\.safetensors")


@dataclass(frozen=True)
class Saved:
    iteration: int
    consensus: np.ndarray
    history: list[Iteration]
    run: str | None = None  # the same in all files of one save
    state: Any = None  # the solver's, just after a step; None unless this rank can go on from it exactly
    ended: bool = False  # the test that follows a step has been made, and it ended the run


class Folder:
    def __init__(self, path: str, identity: Fingerprint, comm: Communicator, device: torch.device) -> None:
        self.path = _own(path, comm.rank)
        self.identity, self.rank, self.device = identity, comm.rank, device
        self._setting = _setting(comm)
        self._layout = json.dumps([__version__, comm.rank, comm.size, identity.local])

    def open(self) -> list[Saved]:
        """This rank's intact saves and the newest of any rank, newest first. Refuses a folder that cannot serve."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            files = _files(self.path)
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

    def write(self, state: object, ended: bool, consensus: Tensor, history: list[Iteration], run: str) -> None:
        tree = Tree({"consensus": consensus.double().numpy(force=True)})
        content = {
            "iteration": len(history),
            "settings": self.identity.facts,
            "measures": self.identity.measures,
            "history": [vars(row) for row in history],
            "plan": {"setting": self._setting, "rates": self.identity.plan},
            "exact": {"layout": self._layout, "run": run, "ended": ended, "state": tree.encode(state, "exact")},
        }
        file = self.path / f"iteration-{len(history):06d}.rank-{self.rank}.safetensors"
        storage.write(file, tree.arrays, content, kind="checkpoint", version=VERSION)

    def prune(self, keep: set[int | None], *, all_ranks: bool) -> None:
        for iteration, rank, file in _files(self.path):
            if iteration not in keep and (all_ranks or rank == self.rank):
                with suppress(OSError):  # another rank may have been quicker
                    file.unlink()

    def _read(self, file: Path) -> Saved:
        arrays, content = storage.read(file, kind="checkpoint", version=VERSION)
        if difference := self.identity.difference(content["settings"], content["measures"]):
            raise InputError(
                f"the checkpoint in {self.path} belongs to another run: {difference}. "
                "Choose another folder, or empty this one to start afresh."
            )
        exact = content["exact"]
        # The rows of release 0.1 name no method. Its layout names the metric, where "hessian" was proximal Newton.
        method: dict[str, Any] = {"method": "proximal_newton" if '"hessian"' in exact["layout"] else "admm"}
        rows = [Iteration(**method | {name: row[name] for name in _ROW if name in row}) for row in content["history"]]
        saved = Saved(content["iteration"], arrays["consensus"], rows)
        if exact["layout"] == self._layout:
            with suppress(ValueError, KeyError):
                state = Tree(arrays, device=self.device).decode(exact["state"])
                return replace(saved, run=exact["run"], state=state, ended=exact["ended"])
        return saved


def kept_plan(path: str, comm: Communicator) -> Any:
    """That of this rank's newest intact save, if its run had this release, as many ranks and this kind of device.

    A run needs it before it can tell whose the folder is. So it raises nothing, and `Folder.open` reports any fault.
    """
    with suppress(OSError):
        for _, owner, file in sorted(_files(_own(path, comm.rank)), reverse=True):
            with suppress(InputError):
                if owner == comm.rank:
                    match storage.read(file, kind="checkpoint", version=VERSION)[1]:
                        case {"plan": {"setting": setting, "rates": rates}} if setting == _setting(comm):
                            return rates
                    return None
    return None


def _setting(comm: Communicator) -> list[Any]:
    return [__version__, comm.size, comm.device.type]


def _own(path: str, rank: int) -> Path:
    return Path(path.replace("{rank}", str(rank))).expanduser()


def _files(folder: Path) -> list[tuple[int, int, Path]]:
    """The iteration, the rank and the path of each save."""
    matches = (_NAME.fullmatch(file.name) for file in folder.iterdir())
    return [(int(match[1]), int(match[2]), folder / match[0]) for match in matches if match]
