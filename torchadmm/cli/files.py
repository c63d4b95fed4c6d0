"""Reading data for a command, and keeping its outputs off its inputs."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, Any

from torchadmm import locations, storage
from torchadmm.cli import console
from torchadmm.cli.options import READING, Given, flag
from torchadmm.errors import InputError, told_as
from torchadmm.io.listing import companion, list_files
from torchadmm.io.options import ReadOptions

if TYPE_CHECKING:
    from torchadmm.io.cache import Cache
    from torchadmm.io.schema import Dataset, Schema
    from torchadmm.transport.communicator import Communicator

_OUTPUTS, _PLOT_FORMATS = ("out", "plot"), (".png", ".svg", ".pdf")


def read_options(given: Given) -> ReadOptions:
    auto, loss = given.get("auto", False), given.get("loss")
    numeric = not auto and loss not in (None, "logistic", "multinomial", "hinge")
    return ReadOptions(**{name: given[name] for name in READING if name in given}, auto=auto, numeric_target=numeric)


def cache(given: Given) -> Cache | None:
    if "cache" not in given:
        return None
    from torchadmm.io.cache import Cache

    return Cache(given["cache"], "c" if given.get("standard_errors") else "r")  # which zeroes the reference levels


def read(given: Given, comm: Communicator) -> Dataset:
    """Collective. This rank's rows, once it is sure that no output would overwrite a file that holds them."""
    from torchadmm.cli.progress import reading
    from torchadmm.io.dataset import read_dataset

    reader: Any = read_dataset if (kept := cache(given)) is None else kept.read
    with reading(comm.reports and os.environ.get("LOCAL_RANK", "0") == "0") as progress:
        dataset = reader(given["data"], comm, read_options(given), guard=partial(_guard, given), progress=progress)
    for note in dataset.notes:
        console.tell("note", note)
    return dataset


def stream(given: Given, schema: Schema, *, labelled: bool, shown: bool = True) -> Generator[Dataset, None, None]:
    """All rows, in one piece or more. The notes come just before the last, as later rows may change them."""
    from torchadmm.cli.progress import reading
    from torchadmm.io.dataset import stream_dataset
    from torchadmm.transport.rendezvous import connect

    with reading(shown) as progress:
        hooks: dict[str, Any] = {"guard": partial(_guard, given), "progress": progress}
        pieces = stream_dataset(given["data"], connect(), read_options(given), schema, labelled=labelled, **hooks)
        piece = next(pieces)
        for following in pieces:
            yield piece
            piece = following
    for note in piece.notes:
        console.tell("note", note)
    yield piece


def check(given: Given) -> None:
    """Refuse missing data, and what could not be written at the end, without waiting for torch to load."""
    for name in filter(given.get, (*_OUTPUTS, "model", "warm_start", "checkpoint", "cache")):
        locations.require_local("the model" if name == "model" else flag(name), given[name])
    _protect([given[name] for name in ("config", "model") if name in given], given)
    if "plot" in given:
        if not given["plot"].lower().endswith(_PLOT_FORMATS):
            raise InputError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}; got {given['plot']}.")
        if _same_file(given["plot"], given["out"]):
            raise InputError("--plot and --out name the same file.")
        if find_spec("matplotlib") is None:
            raise InputError("--plot needs matplotlib: pip install matplotlib.")
    for output in filter(given.get, _OUTPUTS):
        storage.require_writable(given[output])
    list_files([path for path in given["data"] if "{rank}" not in path])


def protect_site(given: Given) -> None:
    """Keep a site's outputs off its key and roster. The log is written from the moment that the site dials."""
    _protect([given["key"], given["roster"]], given, (*_OUTPUTS, "log"))
    inputs = [given[name] for name in ("config", "warm_start") if name in given]
    for path in given["data"] if "log" in given else ():
        with suppress(InputError):  # `check` reports it
            found = list_files([path.replace("{rank}", "*")])[0]
            inputs += [*found, *filter(None, map(companion, found))]
    _protect(inputs, given, ["log"])
    for output in _OUTPUTS:
        if output in given and "log" in given and _same_file(given[output], given["log"]):
            raise InputError(f"{flag(output)} and --log name the same file.")


@told_as("an output would overwrite its data")
def _guard(given: Given, paths: list[str]) -> None:
    _protect([*paths, *filter(None, map(companion, paths))], given)


def _protect(inputs: Iterable[str], given: Given, outputs: Iterable[str] = _OUTPUTS) -> None:
    for path, output in product(inputs, outputs):
        if output in given and _same_file(given[output], path):
            raise InputError(f"{flag(output)} {given[output]} would overwrite the input {path}.")


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
