"""`torchadmm fit --auto`: what it chooses, and the flags that say so. A choice is made only where no flag makes it."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from torchadmm.io.table.problems import as_list
from torchadmm.transport.communicator import Communicator

_RARE = 0.1  # of the rows. Standardising magnifies a level this rare three times, which may or may not be right
_AMPLE = 100  # rows for each feature. Then no penalty can gain 1% of the error, and the quickest will do
_TOL = 1e-4  # of the fits that are only compared, whose held-out losses are then right to three digits
_UNTRIED_ALPHA = 0.01  # for rows too few to tell: it only keeps the optimum finite and unique
_TRIED = 10  # alphas of a penalty, about, which sets the length of the progress bar
_CLEARLY = 1.15  # Poisson's held-out RMSE ÷ that of least squares. A few large counts explain a smaller ratio
_OF_ONE_FIT = ("checkpoint", "checkpoint_every", "standard_errors", "warm_start")  # the search does without them
_TITLES = {"r2": "R²", "d2": "D²", "rmse": "RMSE", "log_loss": "log-loss", "pinball_loss": "pinball loss"}
_NOT_POISSON = "the target looks like counts, but least squares predicts them better than --loss poisson."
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


@dataclass(frozen=True)
class Chooser:
    """Its methods are collective, and so are the two functions that it holds."""

    given: Given
    dataset: Dataset
    make: Callable[[Given], tuple[Any, np.ndarray]]  # from options to an estimator, and y as it takes it
    shares: Callable[[], np.ndarray]  # of the rows in which each feature is not zero
    comm: Communicator

    def choose(self) -> Choice:
        """The loss and the penalty."""
        if "loss" in self.given or (y := self.dataset.y) is None:
            return self._penalty({})
        if self.dataset.schema.text_target:
            return self._penalty({"loss": "logistic"})
        kind = kind_of(y[tally.weights_of(self.dataset) > 0], self.comm)
        found = self._penalty({"loss": {Kind.CLASSES: "logistic", Kind.COUNTS: "poisson"}.get(kind, "squared")})
        if kind == Kind.COUNTS and found.outcome:  # effects may add up rather than multiply, and exp() may overshoot
            linear = self._penalty({"loss": "squared"})
            if self.comm.agreed(_error(found) > _CLEARLY * _error(linear)):
                return replace(linear, remark=_NOT_POISSON)
        return replace(found, remark=_REMARKS.get(kind))

    def _penalty(self, chosen: Given) -> Choice:
        given, variants = self.given, self._variants()
        options = {"tol": _TOL} | {name: value for name, value in (given | chosen).items() if name not in _OF_ONE_FIT}
        models, ys = zip(*(self.make(options | variant) for variant in variants), strict=True)
        length = {"cv": given.get("cv", FOLDS), "alphas": _TRIED * len(models)}
        with progress(given | length, models[0].tol, self.comm.reports) as callback:
            outcome = search([model.set_params(callback=callback) for model in models], self.dataset, ys[0], options)
        winner, alpha = (0, _UNTRIED_ALPHA) if outcome is None else (outcome.winner, outcome.validation.alpha)
        return Choice(chosen | variants[winner] | ({} if "alpha" in given else {"alpha": alpha}), outcome)

    def _variants(self) -> list[Given]:
        """The penalties to compare. Ridge and the lasso, unlike any mixture, do not depend on the target's unit."""
        given, dataset = self.given, self.dataset
        if given.get("alpha") == 0 or given.get("standard_errors"):
            return [{}]
        variants = [{"standardize": True, "l1_ratio": ratio} for ratio in (0.0, 1.0)]
        if given.get("standardize", True) and "shrink_rare" not in given and self.shares().min() < _RARE:
            variants.insert(0, variants[0] | {"shrink_rare": True})
        if dataset.pooled_rows > _AMPLE * dataset.schema.n_features:
            del variants[1:]
        fixed = {*given, *(["l1_ratio"] if "groups" in given else [])}
        own = [{name: value for name, value in variant.items() if name not in fixed} for variant in variants]
        return [variant for position, variant in enumerate(own) if variant not in own[:position]]


def _error(choice: Choice) -> float:
    found = choice.outcome.held_out["rmse"] if choice.outcome else None
    return np.inf if found is None else found


def report(given: Given, settled: Given, choice: Choice, model: Any) -> dict[str, Any]:
    """Record and tell what was chosen, and return that for the summary. `settled` has the earlier choices."""
    options = settled | choice.options
    if choice.outcome is not None:
        choice.outcome.validation.record(model)
    for name in (name for name, value in settled.items() if isinstance(value, tuple | list)):
        options[name] = tuple(dict.fromkeys([*given.get(name, ()), *settled[name]]))  # a flag replaces a key's list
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
    text = ", ".join(f"{name} {value:.4g}" for name, value in known.items()) or "no metric has a finite value"
    if outcome.commonest is not None:
        text += f"; the commonest class alone has accuracy {outcome.commonest:.4g}"
    if outcome.lone_classes:
        text += f". Classes of one row ({outcome.lone_classes}) count as mistakes, and are in no other metric"
    return f"held-out score on {outcome.validation.losses.shape[1]} folds: {text}."


def as_flags(options: Given) -> str:
    """What a POSIX shell, and then the parser, turn back into these options."""
    words = []
    for name, value in options.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
            continue
        text = as_list(value) if isinstance(value, tuple) else str(value)
        text = text.removesuffix(".0") if isinstance(value, float) else text
        words += [f"{flag(name)}={text}"] if text.startswith("-") else [flag(name), text]
    return shlex.join(words)
