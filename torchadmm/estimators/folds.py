"""The folds of cross-validation. Rows never leave their rank: a fold is a share of every shard."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import (
    GroupKFold,
    GroupShuffleSplit,
    LeaveOneGroupOut,
    LeavePGroupsOut,
    StratifiedGroupKFold,
)
from sklearn.utils import check_random_state

from torchadmm.driver.agreement import require_same
from torchadmm.errors import InputError
from torchadmm.estimators import inputs
from torchadmm.transport.communicator import Communicator

# These need only each group's size in each class, so they can split the groups of all ranks together.
_OF_WHOLE_GROUPS = (GroupKFold, StratifiedGroupKFold, GroupShuffleSplit, LeaveOneGroupOut, LeavePGroupsOut)


class Fold(NamedTuple):
    """Indices of this rank's rows."""

    training: np.ndarray
    held_out: np.ndarray


def make_folds(
    cv: Any,
    X: Any,
    y: Any,
    weights: np.ndarray,
    classes: np.ndarray,
    random_state: Any,
    comm: Communicator,
    *,
    groups: Any = None,
    private: bool = False,
) -> list[Fold]:
    """Collective. `cv` is a number of folds, a scikit-learn splitter, or pairs of indices of this rank's rows."""
    count, counted = len(weights), np.flatnonzero(weights)
    folds: list[Fold] = []

    def describe() -> dict[str, Any]:
        nonlocal counted, cv, groups
        if isinstance(cv, Integral) and int(cv) >= 2:
            if groups is None:
                counted = check_random_state(random_state).permutation(counted)
                return {"cv": int(cv), "sizes": np.bincount(classes[counted]).tolist()}
            cv = GroupKFold(int(cv))
        if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
            raise InputError(f"cv must be 2 folds or more, a splitter, or (train, test) pairs; got {cv!r}.")
        if groups is not None:
            if not hasattr(cv, "split"):
                raise InputError("groups cannot be honoured, as cv already lists the rows of each fold.")
            groups = inputs.row_groups(groups, count)
            if comm.size > 1 and type(cv) in _OF_WHOLE_GROUPS and not private:
                return {"cv": f"{type(cv).__name__} on groups", "census": _census(groups, classes)}
        needed = max(getattr(cv, "n_splits", 1), 1) if hasattr(cv, "split") else 1
        if comm.size > 1 and count < needed:
            return {"cv": "given folds", "folds": 0}
        pairs = cv.split(X, y, *([] if groups is None else [groups])) if hasattr(cv, "split") else cv
        folds.extend(Fold(_indices(train, count), _indices(test, count)) for train, test in pairs)
        if not folds:
            raise InputError("cv yields no folds. A generator can be used only once: pass a list.")
        return {"cv": "given folds", "folds": len(folds)}

    answers = comm.agree(describe)
    most = max(answer.get("folds", 0) for answer in answers)
    require_same([{"cv": f"{a['folds'] or most} given folds" if "folds" in a else a["cv"]} for a in answers])
    if "sizes" in answers[0]:
        return _deal(int(cv), counted, classes[counted], [answer["sizes"] for answer in answers], comm.rank)
    if "census" in answers[0]:
        return _split_groups(cv, groups, [entry for answer in answers for entry in answer["census"]], comm)
    if most == 0:
        raise InputError("cv is applied to each rank's own rows, and every rank has too few. Pass a number of folds.")
    return folds or [Fold(np.arange(count), np.arange(0))] * most  # too few rows to split: they always train


def _census(groups: np.ndarray, classes: np.ndarray) -> list[list[Any]]:
    """Each group's label, with a class and the number of its rows in that class."""
    labels, codes = np.unique(groups, return_inverse=True)
    pairs, sizes = np.unique(np.column_stack([codes, classes]), axis=0, return_counts=True)
    return list(map(list, zip(labels[pairs[:, 0]].tolist(), pairs[:, 1].tolist(), sizes.tolist(), strict=True)))


def _split_groups(splitter: Any, groups: np.ndarray, census: list[list[Any]], comm: Communicator) -> list[Fold]:
    """Collective. The pooled rows' folds, so a group on several ranks stays whole. Rank 0 draws them."""
    if len({isinstance(label, str) for label, _, _ in census}) > 1:
        raise InputError("groups holds text on some ranks, and numbers on others.")
    names, classes, sizes = (np.array([entry[k] for entry in census]) for k in range(3))
    labels, codes = np.unique(names, return_inverse=True)

    def split() -> list[list[list[int]]]:
        pooled = codes.repeat(sizes)
        pairs = splitter.split(pooled, classes.repeat(sizes), pooled)
        return [[np.unique(pooled[side]).tolist() for side in pair] for pair in pairs]

    own, chosen = np.searchsorted(labels, groups), comm.agree(split if comm.rank == 0 else list)[0]
    return [Fold(*(np.flatnonzero(np.isin(own, side)) for side in pair)) for pair in chosen]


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
