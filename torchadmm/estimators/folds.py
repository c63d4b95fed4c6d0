"""The folds of cross-validation. Rows never leave their rank: a fold is a share of every shard."""

from collections.abc import Iterable
from itertools import combinations
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import sklearn  # its model_selection loads on first use, as it takes longer than most fits
from sklearn.utils import check_random_state

from torchadmm.driver.agreement import require_same
from torchadmm.errors import InputError, told_as
from torchadmm.estimators import inputs
from torchadmm.transport.communicator import Communicator
from torchadmm.transport.disclosure import Disclosure

# These need only each group's size in each class, so they can split the groups of all ranks together.
_OF_WHOLE_GROUPS = ("GroupKFold", "StratifiedGroupKFold", "GroupShuffleSplit", "LeaveOneGroupOut", "LeavePGroupsOut")
_MANY_RARE = 20  # so many rare groups are persons, so that the labels of the larger ones must stay too
_OWN_FOLDS = " No label leaves if cv lists the folds of this site's own rows, as list(cv.split(X, y, groups)) does."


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

    @told_as("cv or groups cannot be used")
    def describe() -> dict[str, Any]:
        nonlocal counted, cv, groups
        if isinstance(cv, Integral) and int(cv) >= 2:
            if groups is None:
                counted = check_random_state(random_state).permutation(counted)
                if comm.rules is None:
                    return {"cv": int(cv), "sizes": np.bincount(classes[counted]).tolist()}
                folds.extend(_deal_alone(int(cv), counted, classes[counted], comm))
                _require_hidden(folds, weights, comm.rules)
                return {"cv": int(cv)}
            cv = sklearn.model_selection.GroupKFold(int(cv))
        if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
            raise InputError(f"cv must be 2 folds or more, a splitter, or (train, test) pairs; got {cv!r}.")
        if groups is not None:
            if not hasattr(cv, "split"):
                raise InputError("groups cannot be honoured, as cv already lists the rows of each fold.")
            groups = inputs.row_groups(groups, count)
            of_whole_groups = any(type(cv) is getattr(sklearn.model_selection, name) for name in _OF_WHOLE_GROUPS)
            if comm.size > 1 and of_whole_groups and not private:
                return {"cv": f"{type(cv).__name__} on groups", "labels": _labels(groups, weights, comm.rules)}
        needed = max(getattr(cv, "n_splits", 1), 1) if hasattr(cv, "split") else 1
        if comm.size > 1 and count < needed:
            return {"cv": "given folds", "folds": 0}
        pairs = cv.split(X, y, *([] if groups is None else [groups])) if hasattr(cv, "split") else cv
        folds.extend(Fold(_indices(train, count), _indices(test, count)) for train, test in pairs)
        if not folds:
            raise InputError("cv yields no folds. A generator can be used only once: pass a list.")
        if comm.rules is not None:
            _require_hidden(folds, weights, comm.rules)
        return {"cv": "given folds", "folds": len(folds)}

    answers = comm.agree(describe)
    most = max(answer.get("folds", 0) for answer in answers)
    require_same([{"cv": f"{a['folds'] or most} given folds" if "folds" in a else a["cv"]} for a in answers], comm)
    if "sizes" in answers[0]:
        return _deal(int(cv), counted, classes[counted], [answer["sizes"] for answer in answers], comm.rank)
    if "labels" in answers[0]:
        labels = {label for answer in answers for label in answer["labels"]}
        return _split_groups(cv, groups, labels, classes, weights, comm)
    if not (folds or most):
        each = f"each {comm.member}'s own rows, and every {comm.member}"
        raise InputError(f"cv is applied to {each} has too few. Pass a number of folds.")
    return folds or [Fold(np.arange(count), np.arange(0))] * most  # too few rows to split: they always train


def _labels(groups: np.ndarray, weights: np.ndarray, rules: Disclosure | None) -> list[Any]:
    """Those of this rank's groups that it may name."""
    labels, codes = np.unique(groups, return_inverse=True)
    if rules is None:
        return labels.tolist()
    named = rules.nameable(dict(zip(labels.tolist(), np.bincount(codes, weights > 0), strict=True)))
    if len(labels) - len(named) >= _MANY_RARE:
        rules.require_named(labels.tolist(), named, "groups", _OWN_FOLDS)
    return named


def _split_groups(
    splitter: Any, groups: np.ndarray, named: set[Any], classes: np.ndarray, weights: np.ndarray, comm: Communicator
) -> list[Fold]:
    """Collective. The pooled rows' folds, so a group on several ranks stays whole. Rank 0 draws them."""
    if len({isinstance(label, str) for label in named}) > 1:
        raise InputError(f"groups holds text on some {comm.member}s, and numbers on others.")
    if (rules := comm.rules) is not None:
        comm.agree(lambda: rules.require_named(np.unique(groups).tolist(), named, "groups", _OWN_FOLDS))
    own, width = np.searchsorted(np.array(sorted(named)), groups), 1
    if isinstance(splitter, sklearn.model_selection.StratifiedGroupKFold):  # no other looks at the classes
        width = max(int(comm.total(classes.max(initial=0))) + 1, width)  # a sum is at least the largest term
    cells = own * width + (classes if width > 1 else 0)
    census = comm.total(np.bincount(cells, minlength=len(named) * width)).astype(int)

    @told_as("cv cannot split the groups of all sites")
    def split() -> list[list[list[int]]]:
        pooled, strata = np.divmod(np.arange(len(census)).repeat(census), width)
        return [[np.unique(pooled[side]).tolist() for side in pair] for pair in splitter.split(pooled, strata, pooled)]

    chosen = comm.agree(split if comm.rank == 0 else list)[0]
    # Folds differ by whole groups, and some site has enough rows of each to name it: no sum isolates fewer.
    return [Fold(*(np.flatnonzero(np.isin(own, side)) for side in pair)) for pair in chosen]


def _require_hidden(folds: list[Fold], weights: np.ndarray, rules: Disclosure) -> None:
    """Each side of a fold has sums of its own. The difference of two sums is one over the rows that they differ in."""
    sets = {0, _bits(weights > 0)}
    for side in (side for fold in folds for side in fold):
        sets.add(members := _bits((np.bincount(side, minlength=len(weights)) > 0) & (weights > 0)))
        rules.require_subset(members.bit_count(), "a fold")
    for first, second in combinations(sets, 2):
        rules.require_subset((first ^ second).bit_count(), "the difference between two folds")


def _bits(marked: np.ndarray) -> int:
    return int.from_bytes(np.packbits(marked).tobytes())


def _deal_alone(count: int, rows: np.ndarray, classes: np.ndarray, comm: Communicator) -> list[Fold]:
    """A site knows only its own sizes. Each starts at another fold, so that the spare rows do not gather in one."""
    if len(rows) < count:
        raise InputError(f"cv={count} needs as many rows with a weight above zero at each site; got {len(rows)}.")
    folds, first = _deal(count, rows, classes, [np.bincount(classes).tolist()], 0), comm.rank * count // comm.size
    return folds[first:] + folds[:first]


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
