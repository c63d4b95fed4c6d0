"""`torchadmm fit`: the checks that need nothing heavy, and the start of the ranks."""

import os

from torchadmm.cli import files, workers
from torchadmm.cli.options import Given, flag
from torchadmm.errors import InputError

_DEFAULTS = {"loss": "squared", "out": "model.safetensors"}


def run(given: Given) -> int:
    given = _DEFAULTS | given
    _check_flags(given)
    distributed = "RANK" in os.environ and "WORLD_SIZE" in os.environ
    if not distributed:
        files.check(given)
        if given.get("workers", 1) > 1:
            return workers.launch(given["workers"], given["words"])
    elif "workers" in given and str(given["workers"]) != os.environ["WORLD_SIZE"]:
        raise InputError(f"--workers starts its own ranks, but a launcher has started {os.environ['WORLD_SIZE']}.")
    from torchadmm.cli import rank

    return rank.fit(given, distributed)


def _check_flags(given: Given) -> None:
    files.read_options(given)
    for option in ("alpha", "warm_start"):
        if option in given and "cv" in given:
            raise InputError(f"--cv chooses alpha along a path, so it cannot be used with {flag(option)}.")
    needs = {"alphas": "cv", "random_state": "cv", "checkpoint_every": "checkpoint", "group_weights": "groups"}
    for option, needed in needs.items():
        if option in given and needed not in given:
            raise InputError(f"{flag(option)} needs {flag(needed)}.")
