"""`torchadmm fit --auto`: what it chooses, and the flags that say so. A choice is made only where no flag makes it."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchadmm.cli import console, files, tally
from torchadmm.cli.fit import FOLDS
from torchadmm.cli.options import VALIDATION, Given, flag
from torchadmm.cli.progress import progress
from torchadmm.cli.search import Outcome, search
from torchadmm.cli.target import Kind, kind_of
from torchadmm.io.schema import Dataset
from torchadmm.io.sources import find_parts
from torchadmm.transport.communicator import Communicator

Make = Callable[[Given], tuple[Any, np.ndarray]]  # collective: from options to an estimator, and y as it takes it

_L1_RATIOS = (0.0, 1.0)  # unlike any mixture, these two do not depend on the target's unit
_UNTRIED_ALPHA = 0.01  # for rows too few to tell: it only keeps the optimum finite and unique
_TRIED = 20  # alphas, about, which sets the length of the progress bar
_CLEARLY = 1.15  # Poisson's held-out RMSE ÷ that of least squares. A few large counts explain a smaller ratio
_OF_ONE_FIT = ("checkpoint", "checkpoint_every", "standard_errors", "warm_start")  # the search does without them
_TITLES = {"r2": "R²", "d2": "D²", "rmse": "RMSE", "log_loss": "log-loss", "pinball_loss": "pinball loss"}
_REMARKS = {
    Kind.CLASSES: "the target has a few whole numbers, taken for classes; for a quantity, pass --loss squared.",
    Kind.COUNTS: "the target was taken for counts; otherwise pass --loss squared, or for classes --loss logistic.",
    Kind.WHOLE: "the target has whole numbers, taken for a quantity; for classes pass --loss logistic, and for counts "
    "--loss poisson.",
}


@dataclass(frozen=True)
class Choice:
    options: Given
    outcome: Outcome | None = None
    remark: str | None = None  # on a loss that is a guess

    def applied(self, given: Given) -> Given:
        """The options of the one fit that is left to make."""
        return {name: value for name, value in given.items() if name not in VALIDATION} | self.options


def reading(given: Given, comm: Communicator) -> Given:
    """Collective. The choices that come before the data is read."""
    if "missing" in given or "libsvm" in find_parts(given["data"], comm, files.read_options(given), None).formats:
        return {}
    return {"missing": "mean"}


def choose(given: Given, dataset: Dataset, make: Make, comm: Communicator) -> Choice:
    """Collective. The loss and the penalty."""
    penalty = partial(_penalty, given, dataset, make, comm)
    if "loss" in given or dataset.y is None:
        return penalty({})
    if dataset.schema.text_target:
        return penalty({"loss": "logistic"})
    kind = kind_of(dataset.y[tally.weights_of(dataset) > 0], comm)
    loss = {Kind.CLASSES: "logistic", Kind.COUNTS: "poisson"}.get(kind, "squared")
    found = penalty({"loss": loss})
    if kind == Kind.COUNTS and found.outcome:  # effects may add up rather than multiply, and exp() may overshoot
        linear = penalty({"loss": "squared"})
        if comm.agreed(_error(found) > _CLEARLY * _error(linear)):
            remark = "the target looks like counts, but least squares predicts them better than --loss poisson."
            return Choice(linear.options, linear.outcome, remark)
    return Choice(found.options, found.outcome, _REMARKS.get(kind))


def _error(choice: Choice) -> float:
    found = choice.outcome and choice.outcome.held_out["rmse"]
    return np.inf if found is None else found


def _penalty(given: Given, dataset: Dataset, make: Make, comm: Communicator, chosen: Given) -> Choice:
    variants: list[Given] = [{}]
    if given.get("alpha") != 0 and not given.get("standard_errors"):
        chosen = chosen | ({} if "standardize" in given else {"standardize": True})
        if (given | chosen)["standardize"] and "shrink_rare" not in given:
            chosen["shrink_rare"] = True
        variants = [{}] if {"l1_ratio", "groups"} & given.keys() else [{"l1_ratio": ratio} for ratio in _L1_RATIOS]
    options = {name: value for name, value in (given | chosen).items() if name not in _OF_ONE_FIT}
    models, ys = zip(*(make(options | variant) for variant in variants), strict=True)
    with progress(given | {"cv": given.get("cv", FOLDS), "alphas": _TRIED}, models[0].tol, comm.reports) as callback:
        outcome = search([model.set_params(callback=callback) for model in models], dataset, ys[0], options)
    if outcome is None:
        return Choice(chosen | variants[0] | ({} if "alpha" in given else {"alpha": _UNTRIED_ALPHA}))
    alpha = {} if "alpha" in given else {"alpha": outcome.validation.alpha}
    return Choice(chosen | variants[outcome.winner] | alpha, outcome)


def report(given: Given, settled: Given, choice: Choice, model: Any) -> dict[str, Any]:
    """Record and tell what was chosen, and return that for the summary. `settled` has the earlier choices."""
    options = settled | choice.options
    if choice.outcome is not None:
        choice.outcome.validation.record(model)
    for name in (name for name, value in settled.items() if isinstance(value, tuple)):
        options[name] = tuple(dict.fromkeys(given.get(name, ()) + settled[name]))  # a flag replaces a key's list
    if "cv" in given:  # which excludes --alpha
        options["alphas"] = (repr(float(options.pop("alpha"))),)
    if choice.remark and len(getattr(model, "classes_", ())) != 2:
        console.tell("note", choice.remark)
    flags = as_flags(options)
    console.tell("note", f"to repeat this fit, replace --auto with: {flags}" if flags else "--auto had no choice left.")
    console.tell("note", _verdict(choice.outcome))
    return {"auto_flags": flags, "held_out_score": choice.outcome and choice.outcome.held_out}


def _verdict(outcome: Outcome | None) -> str:
    if outcome is None:
        return "the rows are too few to hold any out, so no alpha was compared, and there is no held-out score."
    known = {_TITLES.get(name, name): value for name, value in outcome.held_out.items() if value is not None}
    text = ", ".join(f"{name} {value:.4g}" for name, value in known.items()) or "none, as the folds are too small"
    if outcome.commonest is not None:
        text += f"; the commonest class alone has accuracy {outcome.commonest:.4g}"
    return f"held-out score on {outcome.validation.losses.shape[1]} folds: {text}."


def as_flags(options: Given) -> str:
    """What a POSIX shell, and then the parser, turn back into these options."""
    words = []
    for name, value in options.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
            continue
        text = ",".join(map(_item, value)) if isinstance(value, tuple) else str(value)
        text = text.removesuffix(".0") if isinstance(value, float) else text
        words += [f"{flag(name)}={text}"] if text.startswith("-") else [flag(name), text]
    return shlex.join(words)


def _item(name: str) -> str:
    """One of a list. Names match whatever their spacing, and a line break would end the item."""
    name = " ".join(name.split())
    return '"' + name.replace('"', '""') + '"' if not name or {",", '"'} & set(name) else name
