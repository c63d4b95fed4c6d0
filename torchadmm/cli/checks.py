"""The faults of flags and paths that can be found before torch is imported, which takes seconds."""

import re
import sys
from typing import Any

from torchadmm import storage
from torchadmm.cli import files
from torchadmm.cli.options import ESTIMATORS, Given, flag
from torchadmm.driver.settings import Settings
from torchadmm.errors import RANGES, InputError, require_count, require_number, require_range, told_as
from torchadmm.forcing import as_forcing
from torchadmm.io.cache_folder import make_folder
from torchadmm.io.listing import list_files
from torchadmm.problems.linear.options import DEFAULT_TOL, Options
from torchadmm.problems.planning.plan import Plan
from torchadmm.solvers.admm.tuning import Pacing, Tuning

_ALL = {*ESTIMATORS.values(), "GroupLasso"}
TAKEN_BY = {  # the options that only some estimators have
    "l1_ratio": _ALL - {"GroupLasso"},
    "delta": {"HuberRegressor"},
    "quantile": {"QuantileRegressor"},
    "class_weight": {"LogisticRegression", "LinearSVC"},
    "fit_intercept": _ALL - {"CoxRegressor"},
    "offset": {"PoissonRegressor"},
    "event": {"CoxRegressor"},
    "strata": {"CoxRegressor"},
}


@told_as("a flag is not valid")
def fit_flags(given: Given) -> None:
    if "loss" in given or not given.get("auto"):  # or else the data decides it
        estimator_name(given)
    for name in filter(given.__contains__, RANGES):
        require_range(name, given[name])
    _check_solver(given)
    _check_lists(given)
    if not re.fullmatch(r"cpu(:\d+)?|cuda(:(0|[1-9]\d*))?", given.get("device", "cpu")):
        raise InputError(f"device {given['device']!r} is not supported: use 'cpu', 'cuda' or, say, 'cuda:1'.")
    for option in ("checkpoint", "standard_errors") if "cv" in given else ():
        if given.get(option):
            raise InputError(f"{flag(option)} is for one fit, so it cannot be used with cross-validation.")


def more_files(given: Given, ranks: int | None) -> None:
    """Besides `files.check`. If the number of ranks is not known, the files of any one will do."""
    for rank in ["*"] if ranks is None else range(ranks):
        list_files([path.replace("{rank}", str(rank)) for path in given["data"] if "{rank}" in path])
    if "warm_start" in given and ranks is not None:  # of a federation's sites, only the first reads it
        _model_class(given["warm_start"])
    if "cache" in given:
        make_folder(given["cache"])


def model_flags(given: Given) -> None:
    """For a command that applies a model to data."""
    files.read_options(given)
    files.check(given)
    more_files(given, 1)
    if (name := _model_class(given["model"])) and (unused := _unused(given, name)):
        raise InputError(f"{flag(unused[0])} does not apply to a {name}.")


def estimator_name(given: Given) -> str:
    """Refuses a flag that this estimator has no use for."""
    loss, grouped = given.get("loss", "squared"), "groups" in given
    if grouped and loss != "squared":
        raise InputError(f"--groups fits the group lasso, whose loss is squared; got --loss {loss}.")
    if unused := _unused(given, name := "GroupLasso" if grouped else ESTIMATORS[loss]):
        raise InputError(f"{flag(unused[0])} does not apply to {'--groups' if grouped else f'--loss {loss}'}.")
    return name


def _unused(given: Given, estimator: str) -> list[str]:
    return [name for name, takers in TAKEN_BY.items() if name in given and estimator not in takers]


def _check_solver(given: Given) -> None:
    """The solver's own records hold the rules."""

    def some(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    Plan.parse(given.get("plan", {}))
    forcing = given.get("forcing", "auto")
    Options(
        tol=given.get("tol", DEFAULT_TOL),
        **{name: given.get(name, "auto") for name in ("method", "metric", "x_solver")},
        named_forcing=forcing != "auto",
        private=given.get("private", False),
        pacing=Pacing(forcing=as_forcing(forcing), **some("participation", "deadline")),
        tuning=Tuning(**some("rho", "relaxation")),
        settings=Settings(1),
    )


def _check_lists(given: Given) -> None:
    """Their lengths and names must wait for the data."""
    for option in ("alphas", "groups"):
        if isinstance(given.get(option), int):
            require_count(option, given[option])
    for option in ("alphas", "group_weights", "penalty_factors", "class_weight"):
        for number in _each(given.get(option)):
            require_number(f"each value in {flag(option)}", number, at_least=0)
    for low, high in [bounds] if isinstance(bounds := given.get("bounds"), tuple) else _each(bounds):
        low = max(low, 0.0) if given.get("positive") else low
        if not (low <= high and low != float("inf") and high != -float("inf")):
            raise InputError(f"the --bounds allow no value: lower {low:g}, upper {high:g}.")


def _each(values: Any) -> list[Any]:
    return list(values.values()) if isinstance(values, dict) else values if isinstance(values, list) else []


def _model_class(path: str) -> str | None:
    """Refuses a file that is no whole model. What is wrong within one, `load` will say."""
    content = storage.read(path, kind="model", version=sys.maxsize)[1]
    return name if isinstance(content, dict) and isinstance(name := content.get("class"), str) else None
