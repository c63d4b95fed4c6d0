"""`torchadmm fit`."""

from __future__ import annotations

import os
import sys
import time
import warnings
from contextlib import ExitStack, closing
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchadmm import storage
from torchadmm.cli import console, files, workers
from torchadmm.cli.console import Exit
from torchadmm.cli.options import VALIDATION, Given, flag
from torchadmm.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    import numpy as np

    from torchadmm.io.schema import Dataset
    from torchadmm.transport.communicator import Communicator

_DEFAULTS = {"loss": "squared", "out": "model.safetensors"}
_PLOT_FORMATS = (".png", ".svg", ".pdf")
# The estimator compares its own options between ranks. These are the others on which they must agree.
_SHARED = ("target", "weight", "offset", "ignore", "categorical", "missing", "missing_values", "cv")


def run(given: Given) -> int:
    given = _DEFAULTS | given
    _check_flags(given)
    distributed = "RANK" in os.environ and "WORLD_SIZE" in os.environ
    if not distributed:
        _check_outputs(given)
        files.require_present(given["data"])
        if given.get("workers", 1) > 1:
            return workers.launch(given["workers"], given["words"])
    elif "workers" in given and str(given["workers"]) != os.environ["WORLD_SIZE"]:
        raise InputError(f"--workers starts its own ranks, but a launcher has started {os.environ['WORLD_SIZE']}.")
    return _run_rank(given, distributed)


def _check_flags(given: Given) -> None:
    files.read_options(given)
    for option in ("alpha", "warm_start"):
        if option in given and "cv" in given:
            raise InputError(f"--cv chooses alpha along a path, so it cannot be used with {flag(option)}.")
    needs = {"alphas": "cv", "random_state": "cv", "checkpoint_every": "checkpoint", "group_weights": "groups"}
    for option, needed in needs.items():
        if option in given and needed not in given:
            raise InputError(f"{flag(option)} needs {flag(needed)}.")


def _check_outputs(given: Given) -> None:
    files.protect([given["config"]] if "config" in given else [], given)
    storage.require_writable(given["out"])
    if "plot" in given:
        if not given["plot"].lower().endswith(_PLOT_FORMATS):
            raise InputError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}; got {given['plot']}.")
        if files.same_file(given["plot"], given["out"]):
            raise InputError("--plot and --out name the same file.")
        if find_spec("matplotlib") is None:
            raise InputError("--plot needs matplotlib: pip install matplotlib.")
        storage.require_writable(given["plot"])


def _run_rank(given: Given, distributed: bool) -> int:
    from torchadmm.cli import estimator
    from torchadmm.driver import interrupts
    from torchadmm.driver.agreement import require_same
    from torchadmm.io.model_file import attach_schema
    from torchadmm.transport.rendezvous import connect

    comm = connect(distributed=distributed, **{name: given[name] for name in ("device", "timeout") if name in given})

    def prepare() -> tuple[tuple[Any, Any], dict[str, Any]]:
        if distributed and comm.rank == 0:
            _check_outputs(given)
        previous = estimator.previous_model(given) if comm.rank == 0 else None
        return (estimator.build(given, distributed), previous), {flag(name): given.get(name) for name in _SHARED}

    (model, previous), shared = comm.together(prepare)
    require_same(shared)
    dataset = files.read(given, comm)
    y, counts = comm.together(lambda: (estimator.complete(model, given, dataset, previous), dataset.X.shape[0]))
    with interrupts.catching() as caught:
        start = time.perf_counter()
        try:
            _fit(model, dataset, y, given, comm)
        except KeyboardInterrupt:  # cross-validation has no model until it ends
            return console.interrupted(caught.number)
        if previous is not None and previous.coef_.shape[:-1] != model.coef_.shape[:-1]:
            console.tell("note", "the model of --warm-start has other classes, so the fit may have started from zero.")
        attach_schema(model, dataset.schema)
        facts = {"rows": sum(counts), "ranks": comm.size, "seconds": round(time.perf_counter() - start, 3)}
        # No rank leaves before the files are written, as a launcher would then end rank 0.
        comm.agree(lambda: _deliver(model, given, facts) if comm.rank == 0 else None)
    return Exit.OK if model.result_.converged else Exit.NOT_CONVERGED


def _fit(model: Any, dataset: Dataset, y: np.ndarray, given: Given, comm: Communicator) -> None:
    from torchadmm.cli.progress import Progress
    from torchadmm.estimators.validation import cross_validate

    rows = {"sample_weight": dataset.weight} | ({} if dataset.offset is None else {"offset": dataset.offset})
    with ExitStack() as stack:
        if comm.rank == 0 and sys.stderr.isatty():
            alphas = given.get("alphas", 100)
            fits = (given["cv"] + 1) * (alphas if isinstance(alphas, int) else len(alphas)) if "cv" in given else 1
            model.set_params(callback=stack.enter_context(closing(Progress(model.tol, fits))))
        warnings.simplefilter("always", ConvergenceWarning)
        if "cv" not in given:
            model.fit(dataset.X, y, **rows)
            return
        found = cross_validate(model, dataset.X, y, **rows, **{n: given[n] for n in VALIDATION if n in given})
    found.record(model)
    if len(found.path.alphas) > 1 and found.best == len(found.path.alphas) - 1:
        console.tell("note", "the smallest alpha tried was the best; --alphas can name smaller ones.")


def _deliver(model: Any, given: Given, facts: dict[str, Any]) -> None:
    from torchadmm.cli.show import summary
    from torchadmm.io.model_file import save

    save(model, given["out"])
    if "plot" in given:
        from torchadmm.cli.plot import draw

        draw(model, given["plot"])
    console.print_json(summary(model) | facts | {"model": given["out"]})
