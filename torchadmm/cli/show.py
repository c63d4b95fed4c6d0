"""`torchadmm show`."""

import csv
import sys
from typing import Any

import numpy as np

from torchadmm.cli.console import Exit, cell, printable
from torchadmm.cli.options import Given
from torchadmm.estimators.summary import Summary, Term
from torchadmm.io.model_file import load, schema_of

_OUTCOME = ("status", "objective", "gap", "n_iter", "rounds", "bytes_sent", "resumed_from", "method")


def run(given: Given) -> int:
    model = load(given["model"])
    errors = model.summary() if hasattr(model, "inference_") else None
    rows = _terms(errors) if errors else _coefficients(model, given.get("top", 20))
    if given.get("csv"):
        csv.writer(sys.stdout, lineterminator="\n").writerows([map(cell, row) for row in rows])
        return Exit.OK
    for title, text in _description(model).items():
        print(f"{title:13}{printable(text)}")
    print("", *(map(printable, errors.lines()) if errors else _aligned(rows)), sep="\n")
    return Exit.OK


def summary(model: Any) -> dict[str, Any]:
    """The outcome of a fit, and the model's size."""
    facts = {name: getattr(model.result_, name) for name in (*_OUTCOME, "metric", "x_solver", "plan")} | {
        "estimator": type(model).__name__,
        "alpha": model.alpha if "alpha" in model.get_params() else model.alpha_,
        "l1_ratio": model.l1_ratio,
        "features": model.n_features_in_,
        "nonzero": int(np.count_nonzero(model.coef_)),
    }
    if getattr(model, "alpha_", None) == facts["alpha"]:
        held_out = model.cv_losses_[np.argmax(model.alphas_ == model.alpha_)]
        facts.update(cv=len(held_out), cv_loss=float(held_out.mean()), cv_converged=bool(model.cv_converged_.all()))
    if hasattr(model, "inference_"):
        facts.update(
            standard_errors="sandwich" if model.inference_.sandwich else "model", terms=model.summary().records()
        )
    return facts


def _description(model: Any) -> dict[str, str]:
    facts, result, local = summary(model), model.result_, model.result_.method == "admm"
    lines = {"model": "{estimator}, alpha {alpha:.6g}, l1_ratio {l1_ratio:g}".format_map(facts)}
    if "cv" in facts:
        how = f"{'chosen' if len(model.alphas_) > 1 else 'tried'} on {facts['cv']} folds"
        lines["validation"] = f"alpha was {how}, at a mean held-out loss of {facts['cv_loss']:.6g}"
    if (target := schema_of(model).target) is not None:
        lines["target"] = target
    if hasattr(model, "classes_"):
        labels = [str(label) for label in model.classes_]
        lines["classes"] = ", ".join(labels) + (f"; a positive coefficient favours {labels[1]}" * (len(labels) == 2))
    bound = None if result.gap is None else f"at most {result.gap:.1e} above the optimum, relative to it"
    return lines | {
        "method": ("{method}, metric {metric}, x_solver {x_solver}" if local else "{method}").format_map(facts),
        "outcome": result.message,
        "objective": f"{result.objective:.12g}",
        "certificate": bound or "none: this fit has no duality gap",
        "coefficients": f"{facts['nonzero']:,} of {model.coef_.size:,} are not zero",
    }


def _aligned(rows: list[list[Any]]) -> list[str]:
    table = [[f"{value: .6g}" if isinstance(value, float) else printable(str(value)) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _terms(errors: Summary) -> list[list[Any]]:
    """The columns of `_coefficients`, and then the rest of the table."""
    return [["feature", "coefficient", *Term._fields[1:]], *(list(record.values()) for record in errors.records())]


def _coefficients(model: Any, top: int) -> list[list[Any]]:
    """A header, the intercepts, and the largest coefficients that are not zero."""
    coefs, names = np.atleast_2d(model.coef_), schema_of(model).feature_names
    outputs, features = np.nonzero(coefs)
    order = np.argsort(-np.abs(coefs[outputs, features]), kind="stable")[: top or None]
    entries = [(k, "(intercept)", b) for k, b in enumerate(np.atleast_1d(model.intercept_)) if model.fit_intercept]
    entries += [(k, names[j], coefs[k, j]) for k, j in zip(outputs[order], features[order], strict=True)]
    if len(coefs) == 1:
        return [["feature", "coefficient"], *([name, float(value)] for _, name, value in entries)]
    title, labels = ("class", model.classes_.tolist()) if hasattr(model, "classes_") else ("target", range(len(coefs)))
    return [[title, "feature", "coefficient"], *([labels[k], name, float(value)] for k, name, value in entries)]
