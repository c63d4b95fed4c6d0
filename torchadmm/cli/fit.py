"""`torchadmm fit`: the checks that need nothing heavy, and the start of the ranks."""

from torchadmm.cli import checks, console, files, site, startup, workers
from torchadmm.cli.console import Exit
from torchadmm.cli.options import Given, flag
from torchadmm.errors import InputError, told_as
from torchadmm.transport.disclosure import require_everyone
from torchadmm.transport.federation.site import Federation

_DEFAULTS = {"out": "model.safetensors"}
FOLDS = 5  # of --auto
_IMPLIED_LOSSES = {
    "event": "cox",
    "strata": "cox",
    "offset": "poisson",
    "quantile": "quantile",
    "delta": "huber",
    "class_weight": "logistic",
    "groups": "squared",
}


def run(given: Given) -> int:
    given = _DEFAULTS | given
    if given.pop("sandwich", False):
        if not given.get("standard_errors", True):
            raise InputError("--sandwich cannot be used with --no-standard-errors.")
        given["standard_errors"] = "sandwich"
    implied = {name: value for name, value in _implied(given).items() if name not in given}
    given |= implied | {"implied": implied}  # the notes tell these from the user's own
    if (federation := site.federation(given)) is not None:
        return _as_site(given, federation)
    _check_flags(given)
    distributed = workers.is_rank(given)
    if not distributed:
        checks.fit_flags(given)
        files.check(given)
        checks.more_files(given, given.get("workers", 1))
        if given.get("workers", 1) > 1:
            return workers.launch(given["workers"], given["words"])
    with startup.importing_estimators():
        from torchadmm.cli import rank

    return rank.fit(given, distributed)


def _implied(given: Given) -> Given:
    """The default loss; or under --auto, the choices that follow from the other flags."""
    if not given.get("auto"):
        return {"loss": "squared"}
    losses = [loss for option, loss in _IMPLIED_LOSSES.items() if option in given]
    implied: Given = {"loss": losses[0]} if losses else {}
    if {"cv", "alphas", "random_state"} & given.keys():
        return implied | {"cv": FOLDS}
    return implied | ({"alpha": 0.0} if given.get("standard_errors") else {})


def _as_site(given: Given, federation: Federation) -> int:
    try:
        with told_as("a flag is not valid"):
            _check_flags(given)
            require_everyone(given.get("participation", 1.0))
            checks.fit_flags(given)
        with told_as("its data cannot be found, or its outputs cannot be written"):
            files.check(given)
            checks.more_files(given, None)
    except InputError as error:
        console.say("error", error)
        site.withdraw(federation, error, given)
        return Exit.BAD_INPUT
    with startup.importing_estimators():
        from torchadmm.cli import rank

    return rank.fit(given, federation)


def _check_flags(given: Given) -> None:
    files.read_options(given)
    for option in ("alpha", "warm_start"):
        if option in given and "cv" in given:
            raise InputError(f"--cv chooses alpha along a path, so it cannot be used with {flag(option)}.")
    if given.get("standard_errors") and "cv" not in given:
        _check_inference(given)
    needs = {"alphas": "cv", "random_state": "cv", "checkpoint_every": "checkpoint", "group_weights": "groups"}
    if given.get("shrink_rare") and not given.get("standardize", given.get("auto")):
        raise InputError("--shrink-rare needs --standardize.")
    for option, needed in needs.items():
        if option in given and needed not in given:
            raise InputError(f"{flag(option)} needs {flag(needed)}.")


def _check_inference(given: Given) -> None:
    """What the estimator would refuse only once the data is read."""
    if given.get("loss") in ("huber", "quantile", "hinge"):
        raise InputError(f"--standard-errors does not apply to --loss {given['loss']}.")
    if given.get("alpha") != 0 and "penalty_factors" not in given:
        penalty = f"--alpha is {given['alpha']:g}" if "alpha" in given else "the default --alpha is not 0"
        raise InputError(
            f"--standard-errors needs an unpenalised model, and {penalty}. A penalty biases the estimates, so the "
            "intervals and p-values would be wrong. Give --alpha 0."
        )
