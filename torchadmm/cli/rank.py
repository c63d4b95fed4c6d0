"""One rank's part in `torchadmm fit`: from options to an estimator, and from there to the files and the report."""

import os
import signal
import time
import warnings
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

import torchadmm
from torchadmm.cli import advice, auto, checks, console, files, inference, rarity, survival, values
from torchadmm.cli.console import Exit
from torchadmm.cli.options import CLUSTER, MODEL, SOLVER, VALIDATION, Given, flag
from torchadmm.cli.progress import progress
from torchadmm.cli.show import summary
from torchadmm.cli.tally import training_score
from torchadmm.cli.target import is_whole
from torchadmm.driver import interrupts
from torchadmm.driver.agreement import require_same
from torchadmm.errors import ConvergenceWarning, InputError, PeerError, told_as
from torchadmm.estimators import columns
from torchadmm.estimators.inference import MissingErrorsWarning
from torchadmm.estimators.path import check_request
from torchadmm.estimators.validation import cross_validate
from torchadmm.io.model_file import attach_schema, load, save
from torchadmm.io.schema import ROLES, Dataset, Schema
from torchadmm.result import Result, Status
from torchadmm.transport.communicator import Communicator
from torchadmm.transport.rendezvous import Distributed, connect

_NEED_DATA = ("groups", "group_weights", "penalty_factors", "bounds", "class_weight")
# The estimator compares its own options between ranks. These are the others on which they must agree.
_OF_COLUMNS = (*ROLES, "ignore", "categorical", "dates", "date_order", "partition_keys")
_SHARED = (*_OF_COLUMNS, "missing", "missing_values", "index_base", "cv", "auto", "shrink_rare")
_STEER_AUTO = ("loss", "alpha", "alphas", "l1_ratio", "standardize", "standard_errors")
_OF_THE_COMMAND = ("auto", "loss", "shrink_rare", "workers")  # no estimator has these


def fit(given: Given, distributed: Distributed) -> int:
    """Collective. Returns the exit code."""
    comm = connect(distributed=distributed, **{name: given[name] for name in ("device", "timeout") if name in given})
    with comm.held():
        return _take_part(given, distributed, comm)


def _take_part(given: Given, distributed: Distributed, comm: Communicator) -> int:
    @told_as("a flag is not valid")
    def prepare() -> tuple[Any, dict[str, Any]]:
        if distributed is True and comm.rank == 0:  # any other process has checked before it loaded torch
            files.check(given)
        previous = load(given["warm_start"]) if "warm_start" in given and comm.rank == 0 else None
        build(given, distributed)
        names = (*_SHARED, *(_STEER_AUTO if given.get("auto") else ()))
        return previous, {flag(name): given.get(name) for name in names} | {"the use of --cache": "cache" in given}

    def make(options: Given) -> tuple[Any, np.ndarray]:
        """Collective. The round that checks the options also carries what the ranks find in their rows."""
        rare = shares() if options.get("shrink_rare") else None

        def complete() -> tuple[tuple[Any, np.ndarray, advice.Findings], advice.Findings | None]:
            model, own = build(options, distributed), advice.findings(options, dataset)
            y = _complete(model, options, dataset, previous if "warm_start" in options else None, rare)
            return (model, y, own), own if comm.rules is None else None

        (model, y, own), told = comm.together(complete)
        advice.on_data(told if comm.rules is None else [own], dataset)
        return model, y

    previous, shared = comm.together(prepare)
    require_same(shared, comm)
    reading = auto.reading(given, comm) if given.get("auto") else {}
    dataset = (survival.read if given.get("loss") == "cox" else files.read)(given | reading, comm)
    shares = cache(partial(rarity.shares, dataset, comm))
    with interrupts.catching() as caught:
        start = time.perf_counter()
        try:
            choice = auto.Chooser(given, dataset, make, shares, comm).choose() if given.get("auto") else None
            final = given if choice is None else choice.applied(given)
            model, y = make(final)
            _fit(model, dataset, y, final, shown=comm.reports)
        except KeyboardInterrupt:  # cross-validation has no model until it ends
            return console.interrupted(caught.number)
        facts: dict[str, Any] = {"rows": dataset.pooled_rows, "ranks": comm.size}
        facts |= {"seconds": round(time.perf_counter() - start, 3), "training_score": None}
        if previous is not None and previous.coef_.shape[:-1] != model.coef_.shape[:-1]:
            console.tell("note", "the model of --warm-start has other classes, so the fit may have started from zero.")
        attach_schema(model, dataset.schema)
        if model.standard_errors:
            inference.mark_references(model, final)
        with suppress(PeerError):  # a peer that is lost now must not cost the model
            facts["training_score"] = training_score(model, dataset, y, comm)
        if choice is not None:
            facts |= auto.report(given, {**dataset.choices, **reading, **given["implied"]}, choice, model)
        advice.on_model(model, final)
        if comm.rules is not None:
            _deliver(model, given, facts)
        else:  # no rank leaves before the files are written, as a launcher would then end rank 0
            comm.agree(lambda: _deliver(model, given, facts) if comm.rank == 0 else None)
    return _exit_code(model.result_)


def _exit_code(result: Result) -> int:
    if result.converged:
        return Exit.OK
    console.leave_word(result.message)
    # A scheduler that replaces a stopped node must tell that from a fit which would only fail to converge again.
    resumes = result.status == Status.INTERRUPTED and os.environ.get("TORCHADMM_RESUME_STOPPED") == "1"
    return Exit.SIGNAL + signal.SIGTERM if resumes else Exit.NOT_CONVERGED


def _fit(model: Any, dataset: Dataset, y: np.ndarray, given: Given, shown: bool) -> None:
    rows = {"sample_weight": dataset.weight} | ({} if dataset.offset is None else {"offset": dataset.offset})
    rows |= survival.follow_up(dataset)
    with progress(given, model.tol, shown) as callback:
        model.set_params(callback=callback)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("ignore", MissingErrorsWarning)  # it is given once the columns have their names
        if "cv" not in given:
            model.fit(dataset.X, y, **rows)
            return
        found = cross_validate(model, dataset.X, y, **rows, **{n: given[n] for n in VALIDATION if n in given})
    found.record(model)
    if len(found.path.alphas) > 1 and found.best == len(found.path.alphas) - 1:
        console.tell("note", "the smallest alpha tried was the best; --alphas can name smaller ones.")


def _deliver(model: Any, given: Given, facts: dict[str, Any]) -> None:
    save(model, given["out"])
    if "plot" in given:
        from torchadmm.cli.plot import draw

        draw(model, given["plot"])
    console.print_json(summary(model) | facts | {"model": given["out"]})


def build(given: Given, distributed: Distributed) -> Any:
    """The estimator, with every option checked that can be before the data is read."""
    model = getattr(torchadmm, checks.estimator_name(given))(distributed=distributed)
    asked = {name: given[name] for name in MODEL | SOLVER | CLUSTER if name in given and name not in _OF_THE_COMMAND}
    model.set_params(**{name: asked[name] for name in asked if name not in (*_NEED_DATA, "warm_start")})
    model.set_params(warm_start="warm_start" in given)  # on every rank, though only rank 0 loads the model
    model.n_features_in_ = 1
    model._options()
    model._check_options()
    if "cv" in given:
        check_request(model, given.get("alphas", 1), None)
    return model


@told_as("a flag does not suit the data")
def _complete(model: Any, given: Given, dataset: Dataset, previous: Any, shares: np.ndarray | None) -> np.ndarray:
    """Set the options that depend on the data, and return y as the estimator should see it."""
    schema, y = dataset.schema, dataset.y
    if y is None:
        raise InputError("the data has no target: name its column with --target.")
    if schema.text_target and not is_classifier(model):
        raise InputError(
            f"the target {schema.target!r} holds text, and --loss {given['loss']} needs numbers. "
            "For classes, use --loss logistic or --loss hinge."
        )
    options = {name: given[name] for name in _NEED_DATA if name in given}
    if options.get("groups") == "columns":
        options["groups"] = np.array(schema.groups)
    if isinstance(factors := options.get("penalty_factors"), dict):
        options["penalty_factors"] = np.array(columns.by_name("--penalty-factors", factors, 1.0, schema))
    if isinstance(bounds := options.get("bounds"), dict):
        options["bounds"] = tuple(np.array(columns.bounds_by_name("--bounds", bounds, schema)))
    if isinstance(weights := options.get("class_weight"), dict) and not schema.text_target:
        options["class_weight"] = {values.number("a label in --class-weight", key): weights[key] for key in weights}
    model.set_params(**options)
    if shares is not None:
        rarity.shrink(model, shares)
    if model.standard_errors:
        inference.drop_references(dataset, given)
    if previous is not None:
        _start_from(model, previous, schema)
    whole = is_classifier(model) and not schema.text_target and is_whole(y)
    return y.astype(np.int64) if whole else y


def _start_from(model: Any, previous: Any, schema: Schema) -> None:
    """Features are matched by name, so the data may have gained or lost some."""
    if (columns.sources(previous, schema) < 0).all():
        raise InputError("the model of --warm-start has no feature in common with the data.")
    model.coef_, model.intercept_ = columns.carried(previous, schema), previous.intercept_
