"""`--plot`: how a fit converged, and how cross-validation chose its alpha."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from torchadmm import storage
from torchadmm.cli.console import printable, say
from torchadmm.io.model_file import schema_of

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a name such as "$ spent ($)" is not a formula
    "text.usetex": False,
    "svg.fonttype": "none",
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.fontsize": "small",
    "lines.markersize": 3,
}
# A panel's title: the fields of the history that it draws, with their labels, and what it says if they are empty.
_HISTORY = {
    "Relative duality gap": ({"gap_estimate": "estimate", "gap": "certified"}, "This fit has no duality gap."),
    "Residuals": ({"primal_residual": "primal", "dual_residual": "dual"}, "The residuals are zero."),
    "Local solves": ({"tolerance": "forcing tolerance", "accuracy": "accuracy reached"}, "This method has none."),
}
_NAMED, _DRAWN = 8, 300  # curves of a path
_LONGEST_NAME = 32


def draw(model: Any, path: str) -> None:
    kind = path.rpartition(".")[2].lower()
    with rc_context(_STYLE), warnings.catch_warnings(record=True) as remarks, storage.replacing(path) as file:
        _compose(model).savefig(file, format=kind, dpi=110)
    if kind != "svg" and any(str(remark.message).startswith("Glyph") for remark in remarks):
        say("note", f"matplotlib's font lacks letters of some names in {path}; an .svg keeps them.")


def _compose(model: Any) -> Figure:
    panels: list[Any] = [_path, _validation] if hasattr(model, "cv_losses_") else []
    panels += [*(partial(_curves, title) for title in _HISTORY), _time]
    figure = Figure(figsize=(11, 1.7 * len(panels) + 0.4), layout="constrained")
    figure.suptitle(f"{type(model).__name__}, alpha {model.alpha:.4g}. {model.result_.message}", wrap=True)
    for panel, axes in zip(panels, figure.subplots(len(panels) // 2, 2).flat, strict=True):
        panel(axes, model)
    return figure


def _time(axes: Axes, model: Any) -> None:
    history = model.result_.history
    spent = np.cumsum([(0.0, 0.0), *((row.compute_seconds, row.communication_seconds) for row in history)], axis=0)
    axes.stackplot(np.arange(len(spent)), spent.T, labels=["compute", "communication"], alpha=0.8)
    axes.set(title="Time in this process, accumulated", xlabel="iteration", ylabel="seconds")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper left")


def _curves(title: str, axes: Axes, model: Any) -> None:
    """Draw fields of the history on a logarithmic scale."""
    history, (curves, otherwise) = model.result_.history, _HISTORY[title]
    axes.set_title(title)
    for colour, (field, label) in enumerate(curves.items()):
        values = np.array([getattr(row, field) for row in history], dtype=float)
        if field.startswith("gap"):
            values = values.clip(np.finfo(float).eps)  # a smaller relative gap is rounding
        if (shown := np.isfinite(values) & (values > 0)).any():
            axes.plot(np.flatnonzero(shown) + 1, values[shown], f"C{colour}o-", label=label)
    if not axes.lines:
        axes.text(0.5, 0.5, otherwise, ha="center", va="center", color="gray", transform=axes.transAxes)
        axes.set_axis_off()
        return
    if "gap" in curves and model.tol > 0:
        axes.axhline(model.tol, color="gray", linestyle=":", label="tol")
    axes.set(xlabel="iteration", xlim=(0, len(history) * 1.02 + 0.5), yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _plain_powers(axes.yaxis)
    axes.legend()


def _path(axes: Axes, model: Any) -> None:
    coefs, names = model.coef_path_.reshape(len(model.alphas_), -1), schema_of(model).feature_names
    order = np.lexsort((np.abs(coefs).max(0), np.abs(model.coef_).ravel()))[::-1]
    lines = axes.plot(model.alphas_, coefs[:, order[:_NAMED]])
    if len(order) > _NAMED:
        axes.plot(model.alphas_, coefs[:, order[_NAMED:_DRAWN]], color="gray", alpha=0.4, linewidth=0.6, zorder=1)
    labels = []
    for output, feature in (divmod(entry, len(names)) for entry in order[:_NAMED]):
        which = f" ({_short(model.classes_[output])})" if coefs.shape[1] > len(names) else ""
        labels.append(_short(names[feature]) + which)
    axes.legend(lines, labels, fontsize="x-small")
    axes.set(title="Regularisation path" + f", {_DRAWN} largest" * (len(order) > _DRAWN), ylabel="coefficient")
    _alpha_axis(axes, model)


def _validation(axes: Axes, model: Any) -> None:
    losses = np.where(np.isfinite(model.cv_losses_), model.cv_losses_, np.nan)
    mean, error = losses.mean(1), losses.std(1, ddof=1) / np.sqrt(losses.shape[1])
    axes.plot(model.alphas_, mean, "o-", label=f"mean of {losses.shape[1]} folds")
    axes.fill_between(model.alphas_, mean - error, mean + error, alpha=0.2, label="± one standard error")
    if (failed := ~model.cv_converged_.all(1)).any():
        axes.plot(model.alphas_[failed], mean[failed], "C3x", markersize=6, label="did not converge")
    axes.set(title="Cross-validation", ylabel="held-out loss")
    _alpha_axis(axes, model)
    axes.legend()


def _alpha_axis(axes: Axes, model: Any) -> None:
    axes.axvline(model.alpha_, color="black", linestyle="--", linewidth=1, label=f"chosen: {model.alpha_:.3g}")
    axes.set_xlabel("alpha")
    if model.alphas_.min() > 0:
        axes.set_xscale("log")
        _plain_powers(axes.xaxis)


def _plain_powers(axis: Any) -> None:
    """Label a logarithmic axis without the formulas that matplotlib would use."""
    low, high = axis.get_data_interval()
    plain = FuncFormatter(lambda value, _: f"{value:.3g}")
    axis.set_major_formatter(plain)
    axis.set_minor_formatter(plain if high < 10 * low else NullFormatter())


def _short(name: object) -> str:
    text = printable(str(name))
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"
