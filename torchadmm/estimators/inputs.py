"""From what users pass to `fit` and `predict`, to arrays. NaN in X is found later, by the pass that takes its means."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from torchadmm.errors import InputError
from torchadmm.linalg.operators import to_host

MOST_FEATURES = 1 << 27  # one float64 vector of this length takes 1 GiB


def features(estimator: BaseEstimator, X: Any, *, fitting: bool, may_be_empty: bool = False) -> Any:
    """X as a matrix of floats. A dense tensor on an accelerator stays there for a fit."""
    if fitting and isinstance(X, torch.Tensor) and not X.is_cpu and X.layout == torch.strided and X.ndim == 2:
        return validate_data(estimator, X, skip_check_array=True)
    if sp.issparse(X) and X.shape[-1] > MOST_FEATURES:
        raise InputError(f"X has {X.shape[-1]:,} features, above the limit of {MOST_FEATURES:,}.")
    return validate_data(
        estimator,
        to_host(X),
        reset=fitting,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        ensure_all_finite=not fitting,
        ensure_min_samples=0 if may_be_empty else 1,
    )


def targets(estimator: BaseEstimator, y: Any, rows: int) -> np.ndarray:
    if y is None:
        raise InputError(f"{type(estimator).__name__} requires y to be passed, but the target y is None.")
    y = column_or_1d(to_host(y), warn=True)
    if len(y) != rows:
        raise InputError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}.")
    return y


def numbers(name: str, values: Any, count: int, *, negative: bool = True, infinite: bool = False) -> np.ndarray:
    """One number, or `count` of them, as a vector of `count` floats."""
    values = to_host(values)
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        values = np.full(count, values)
    vector = check_array(values, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=0)
    if vector.shape != (count,):
        raise InputError(f"{name} must hold {count} numbers; got an array of shape {vector.shape}.")
    faults = {"NaN": np.isnan(vector), "infinity": np.isinf(vector) & (not infinite)}
    faults["a negative number"] = (vector < 0) & (not negative)
    for fault, found in faults.items():
        if found.any():
            raise InputError(f"{name} contains {fault} at position {found.argmax()} (counting from 0).")
    return vector


def group_labels(groups: Any, count: int) -> np.ndarray:
    """Each feature's group, numbered from 0 in the order of the sorted labels, of the lists, or of the features."""
    if isinstance(groups, Integral) and not isinstance(groups, bool):
        if int(groups) < 1 or count % int(groups):
            raise InputError(f"groups={groups} is a group size, and does not divide the {count} features.")
        return np.arange(count) // int(groups)
    groups = to_host(groups)
    if isinstance(groups, str | dict) or not hasattr(groups, "__len__"):
        raise InputError(f"groups must be a label for each feature, lists of indices, or a size; got {groups!r}.")
    if len(groups) and all(np.ndim(to_host(group)) == 1 for group in groups):
        return _labels_of_lists([np.asarray(to_host(group)) for group in groups], count)
    if len(groups) != count:
        raise InputError(f"groups must hold one label for each of the {count} features; got {len(groups)}.")
    try:
        labels, codes = np.unique(np.asarray(groups), return_inverse=True)
        if any(label is None or label != label for label in labels):
            raise TypeError("a label is missing")
    except (TypeError, ValueError) as error:
        raise InputError(f"groups holds missing labels, or labels of several types: {error}.") from error
    return codes


def _labels_of_lists(lists: list[np.ndarray], count: int) -> np.ndarray:
    for number, members in enumerate(lists):
        if len(members) == 0 or members.dtype.kind not in "iu" or members.min() < 0 or members.max() >= count:
            raise InputError(f"group {number} must list feature indices from 0 to {count - 1}; got {members}.")
    features = np.concatenate(lists, dtype=np.int64, casting="unsafe")
    if (wrong := (times := np.bincount(features, minlength=count)) != 1).any():
        j = wrong.argmax()
        raise InputError(f"each feature must be in exactly one group, and feature {j} is in {times[j]}.")
    return np.repeat(np.arange(len(lists)), [len(members) for members in lists])[features.argsort()]
