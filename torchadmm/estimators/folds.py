"""Folds for cross-validation. Rows never leave their rank: a fold is a share of every shard."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from torchadmm.driver.agreement import require_same
from torchadmm.errors import InputError
from torchadmm.transport.communicator import Communicator


class Fold(NamedTuple):
    """Indices of this rank's rows."""

    training: np.ndarray
    held_out: np.ndarray


def make_folds(
    cv: Any, X: Any, y: Any, weights: np.ndarray, strata: np.ndarray | None, random_state: Any, comm: Communicator
) -> list[Fold]:
    """Collective. `cv` is a number of folds, a scikit-learn splitter, or pairs of indices of this rank's rows."""
    folds: list[Fold] = []
    counted = np.flatnonzero(weights)
    classes = np.zeros(len(weights), dtype=int) if strata is None else strata

    def describe() -> dict[str, Any]:
        nonlocal counted
        if isinstance(cv, Integral) and int(cv) >= 2:
            counted = check_random_state(random_state).permutation(counted)
            return {"same": {"cv": int(cv)}, "sizes": np.bincount(classes[counted]).tolist()}
        if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
            raise InputError(f"cv must be 2 folds or more, a splitter, or (train, test) pairs; got {cv!r}.")
        pairs = cv.split(X, y) if hasattr(cv, "split") else cv
        folds.extend(Fold(_indices(train, len(weights)), _indices(test, len(weights))) for train, test in pairs)
        if not folds:
            raise InputError("cv yields no folds. A generator can be used only once: pass a list.")
        return {"same": {"cv": f"{len(folds)} given folds"}}

    answers = comm.agree(describe)
    require_same([answer["same"] for answer in answers])
    return folds or _deal(int(cv), counted, classes[counted], [answer["sizes"] for answer in answers], comm.rank)


def _deal(count: int, rows: np.ndarray, classes: np.ndarray, by_rank: list[list[int]], rank: int) -> list[Fold]:
    """Deal the rows of all ranks like cards, class after class, so that folds differ by at most a row of each."""
    width = max(map(len, by_rank))
    sizes = np.array([row + [0] * (width - len(row)) for row in by_rank], dtype=int)
    totals = sizes.sum(0)
    if totals.sum() < count:
        raise InputError(f"cv={count} needs as many rows with a weight above zero; got n_samples={totals.sum()}.")
    sizes *= totals > 1  # the only row of a class is never held out, as no model could then predict it
    order = classes.argsort(kind="stable")
    order = order[totals[classes[order]] > 1]
    before = sizes.sum(0).cumsum() - sizes.sum(0) + sizes[:rank].sum(0) - (sizes[rank].cumsum() - sizes[rank])
    places = np.full(len(rows), -1)
    places[order] = (np.arange(len(order)) + before[classes[order]]) % count
    return [Fold(rows[places != k], np.sort(rows[places == k])) for k in range(count)]


def _indices(rows: Any, count: int) -> np.ndarray:
    try:
        return np.sort(np.arange(count)[np.asarray(rows)]) if len(rows) else np.arange(0)
    except IndexError as error:
        raise InputError(f"cv must give indices of this rank's {count} rows: {error}.") from error
