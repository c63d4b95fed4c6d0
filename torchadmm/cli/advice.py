"""Notes on a fit without `--auto`, where a default may give a useless model. A site judges its own rows alone."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from torchadmm.cli import console, target
from torchadmm.cli.options import Given
from torchadmm.cli.tally import weights_of
from torchadmm.io.schema import Dataset

Findings = dict[str, Any]

_SAMPLE = 1 << 18  # entries of X, which tell a column's scale well enough
_FEWEST = 64  # rows of the sample, however wide they are
_SEEN = 5  # values of a column in the sample. Fewer may be small by chance
_WIDELY = 1e3  # a ratio of scales; pixels, word counts and everyday units stay below it
_AUTO = "or let --auto choose"


def findings(given: Given, dataset: Dataset) -> Findings:
    """What this rank sees in its rows, as JSON."""
    found: Findings = {}
    if given.get("auto") or dataset.y is None:
        return found
    counted = np.flatnonzero(weights_of(dataset))
    if "loss" in given["implied"] and "groups" not in given and not dataset.schema.text_target:
        found["values"] = _census(dataset.y[counted])
    if given.get("alpha") != 0 and not {"standardize", "penalty_factors"} & given.keys():
        found["scales"] = [len(counted), _extremes(dataset.X, counted)]
    return found


def on_data(told: list[Findings], dataset: Dataset) -> None:
    """From the findings of all ranks, or of this site."""
    if all(each.get("values") is not None for each in told):
        census = sorted(sum((Counter(dict(each["values"])) for each in told), Counter()).items())
        values, counts = np.reshape(census, (-1, 2)).T
        if target.are_classes(values, counts, counts.sum()):
            console.tell(
                "note",
                f"the target has only {len(values)} different whole numbers, and the loss is squared. If they are "
                f"classes, pass --loss logistic, {_AUTO}.",
            )
    _, extremes = max((each.get("scales", [0, []]) for each in told), key=lambda found: found[0])
    if extremes and extremes[1][1] > _WIDELY * extremes[0][1]:
        small, large = (f"{scale:.2g} in {_name(dataset, feature)!r}" for feature, scale in extremes)
        console.tell(
            "note",
            f"the columns' scales differ widely, from about {small} to {large}, so the penalty falls mostly on the "
            f"small ones. Pass --standardize, {_AUTO}.",
        )


def on_model(model: Any, given: Given) -> None:
    factors, validated = model._factors_and_bounds()[0], len(getattr(model, "alphas_", ())) > 1
    penalised = model.coef_ if factors is None else model.coef_[..., factors > 0]
    if penalised.any() or not (penalised.size and model.alpha * model.l1_ratio and model.result_.converged):
        return
    cause = f"alpha {model.alpha:g}" + (" or the bounds" if model.positive or model.bounds is not None else "")
    mend = "No smaller one did better on held-out rows" if validated else "Pass a smaller --alpha"
    if not given.get("auto"):
        unscaled = "" if model.standardize else f". Try --standardize, {_AUTO}"
        mend += unscaled if validated else f", {_AUTO}"
    console.tell("note", f"{cause} left no coefficient. {mend}.")


def _census(y: np.ndarray) -> list[list[float]] | None:
    """Each value with its rows, if the values are few and whole."""
    for part in (y[:_FEWEST], y):  # the first rows usually spare the sort
        values, counts = np.unique(part, return_counts=True)
        if len(values) > target.MOST_CLASSES or not target.is_whole(values):
            return None
    return np.transpose([values, counts]).tolist()


@np.errstate(all="ignore")
def _extremes(X: Any, rows: np.ndarray) -> list[tuple[int, float]]:
    """The features of the least and of the greatest scale, with those scales.

    A scale is deviation ÷ √(share of rows that are not zero), so that a feature is not small for being rare. One that
    is only ever 0 or 1 has the scale 1.
    """
    count = max(_FEWEST, _SAMPLE * X.shape[0] // max(X.size, 1))
    if len(rows) > count:  # at random, as even steps may meet a period in the rows
        rows = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
    sample = X[rows] if sparse.issparse(X) else X[rows, : _SAMPLE // _FEWEST]
    sample = sparse.coo_matrix(sample.astype(float))
    sample.eliminate_zeros()
    features, first, owner, sizes = np.unique(sample.col, return_index=True, return_inverse=True, return_counts=True)
    share, shifted = sizes / max(len(rows), 1), sample.data - sample.data[first][owner]
    drift, square = (np.bincount(owner, each) / sizes for each in (shifted, shifted**2))
    mean = sample.data[first] + drift
    scales = np.sqrt(square - drift**2 + (1 - share) * mean**2)
    scales[(square == 0) & (mean == 1) & (share < 1)] = 1.0
    varies = np.isfinite(scales) & (scales > 1e-12 * np.abs(mean))  # and not just by rounding
    varies = np.flatnonzero(varies & (sizes >= min(_SEEN, len(rows) // 2)))
    ends = varies[[scales[varies].argmin(), scales[varies].argmax()]] if len(varies) else varies
    return [(int(features[end]), float(scales[end])) for end in ends]


def _name(dataset: Dataset, feature: int) -> str:
    schema = dataset.schema
    if schema.columns:
        return schema.feature_names[feature]
    return str(feature + (1 if schema.index_base is None else schema.index_base))
