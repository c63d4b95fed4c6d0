"""What `--loss cox` adds. Each rank is a stratum, so how the command splits files must not cut one."""

import numpy as np

from torchadmm.cli import console, files
from torchadmm.cli.options import Given
from torchadmm.errors import InputError
from torchadmm.io.schema import Dataset
from torchadmm.io.sources import find_parts
from torchadmm.terms.risk_sets import dealt
from torchadmm.transport.communicator import Communicator


def read(given: Given, comm: Communicator) -> Dataset:
    """Collective. Files that the ranks would split are read whole by each, which then keeps some whole strata."""
    if "event" not in given:
        console.tell("note", "without --event, every time is taken to end in an event, and none to be censored.")
    own = ["{rank}" in path for path in given["data"]]
    if comm.size == 1:
        return files.read(given, comm)
    if comm.rules is not None or all(own):
        console.tell("note", f"each {comm.member} is a stratum of its own, with its own baseline hazard.")
        return files.read(given, comm)
    if any(own):
        raise InputError("--loss cox takes each rank's files as a stratum, so every path must hold {rank}, or none.")
    find_parts(given["data"], comm, files.read_options(given), None)  # it refuses ranks that find different files
    dataset, _ = comm.together(lambda: (files.read(given, Communicator(comm.device)), None))
    labels = np.zeros(dataset.X.shape[0]) if dataset.strata is None else dataset.strata.astype(str)
    names, strata = np.unique(labels, return_inverse=True)
    if len(names) < comm.size:
        console.tell(
            "note", f"a stratum stays on one rank, so at most {len(names)} of the {comm.size} ranks have rows."
        )
    rows = dealt(strata, comm.size)[comm.rank]
    if (cache := files.cache(given)) is None:
        return dataset.take(rows)
    return comm.together(lambda: (cache.take(dataset, rows), None))[0]


def follow_up(dataset: Dataset) -> dict[str, np.ndarray]:
    """The arguments that a Cox model takes beside the times."""
    return {name: own for name in ("event", "strata") if (own := getattr(dataset, name)) is not None}
