"""`torchadmm fit`: the checks that need nothing heavy, and the start of the ranks."""

from torchadmm.cli import files, workers
from torchadmm.cli.options import Given, flag
from torchadmm.errors import InputError

_DEFAULTS = {"loss": "squared", "out": "model.safetensors"}


def run(given: Given) -> int:
    given = _DEFAULTS | given
    _check_flags(given)
    distributed = workers.is_rank(given)
    if not distributed:
        files.check(given)
        if given.get("workers", 1) > 1:
            return workers.launch(given["workers"], given["words"])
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
