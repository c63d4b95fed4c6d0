"""Reading data for a command, and keeping its outputs off its inputs."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torchadmm.cli import console
from torchadmm.cli.options import READING, Given, flag
from torchadmm.errors import InputError
from torchadmm.io.options import ReadOptions
from torchadmm.io.sources import companion, find_parts, list_files

if TYPE_CHECKING:
    from torchadmm.io.schema import Dataset
    from torchadmm.transport.communicator import Communicator


def read_options(given: Given) -> ReadOptions:
    return ReadOptions(**{name: given[name] for name in READING if name in given})


def require_present(paths: list[str]) -> None:
    """Refuse a missing file without waiting for torch to load."""
    list_files([path for path in paths if "{rank}" not in path])


def read(given: Given, comm: Communicator, **how: Any) -> Dataset:
    """Collective. This rank's rows, once it is sure that no output would overwrite a file that holds them."""
    from torchadmm.io.dataset import read_dataset

    options = read_options(given)
    paths = [part.path for part in find_parts(given["data"], comm, options)[0]]
    comm.agree(lambda: protect([*paths, *filter(None, map(companion, paths))], given))
    dataset = read_dataset(given["data"], comm, options, **how)
    for note in dataset.notes:
        console.tell("note", note)
    return dataset


def protect(inputs: Iterable[str], given: Given) -> None:
    for path in inputs:
        for output in ("out", "plot"):
            if output in given and same_file(given[output], path):
                raise InputError(f"{flag(output)} {given[output]} would overwrite the input {path}.")


def same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
