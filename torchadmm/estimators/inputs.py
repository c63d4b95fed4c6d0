"""From what users pass to `fit` and `predict`, to arrays. NaN in X is found later, by the pass that takes its means."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import assert_all_finite, check_array, column_or_1d, validate_data

from torchadmm.devices import HOST
from torchadmm.errors import InputError, refusal
from torchadmm.linalg.operators import HALVES, as_matrix, as_tensor, to_host

MOST_FEATURES = 1 << 27  # one float64 vector of this length takes 1 GiB
_FLOATS: list[type] = [np.float64, np.float32, np.float16]  # a type that is not listed becomes the first
_SHORT_INTEGERS: list[type] = [np.int16, np.int8, np.uint8, np.bool_]  # a fit on a device uploads them as they are
_TARGETS = [*_FLOATS, *_SHORT_INTEGERS, np.int32, np.int64]


def features(estimator: BaseEstimator, X: Any, *, fitting: bool, may_be_empty: bool = False) -> Any:
    """X as a matrix of numbers. What is in half precision or on a device stays so, and is returned as a tensor."""
    if fitting and _plain(X, 2) and X.size:
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = X.shape[1]
        return X
    is_tensor = isinstance(X, torch.Tensor) and X.ndim == 2
    sparse = sp.issparse(X) or (is_tensor and X.layout != torch.strided)
    if sparse and X.shape[-1] > MOST_FEATURES:
        raise InputError(f"X has {X.shape[-1]:,} features, above the limit of {MOST_FEATURES:,}.")
    if is_tensor and (X.dtype in HALVES or not X.is_cpu) and X.numel() and not X.is_complex():
        return validate_data(estimator, X, reset=fitting, skip_check_array=True)
    kept = _FLOATS + _SHORT_INTEGERS if fitting and not sparse else _FLOATS
    if hasattr(type(X), "schema") and hasattr(X, "__array__") and np.asarray(X[:1]).dtype == np.float16:
        kept = [np.float16]  # scikit-learn sees the types of pandas' frames, but not those of Arrow's
    X = validate_data(
        estimator,
        to_host(X),
        reset=fitting,
        accept_sparse="csr",
        dtype=kept,
        ensure_all_finite=False,
        ensure_min_samples=0 if may_be_empty else 1,
    )
    if not fitting and X.dtype != np.float16:
        assert_all_finite(X, estimator_name=type(estimator).__name__, input_name="X")
    return X if fitting else multipliable(X)  # a tensor would not show that it is mapped


def multipliable(X: Any) -> Any:
    """NumPy has no fast products in half precision."""
    return as_tensor(X, HOST, None) if X.dtype == np.float16 else X


def converts(frame: Any) -> bool:
    """Whether `features` can make numbers of it."""
    try:
        check_array(frame, accept_sparse="csr", dtype=_FLOATS, ensure_all_finite=False, ensure_min_samples=0)
    except Exception:  # each library has errors of its own
        return False
    return True


def products(estimator: BaseEstimator, X: torch.Tensor, coefficients: np.ndarray) -> np.ndarray:
    """X·coefficientsᵀ in float64, a block at a time on the device of X. Refuses NaN and infinity."""
    matrix, vectors = as_matrix(X, X.device), np.vstack([coefficients, np.ones(X.shape[1])])
    *found, row_sums = matrix.apply(as_tensor(vectors, X.device)).cpu().numpy()
    if len(suspects := np.flatnonzero(~np.isfinite(row_sums))):  # unless the sums overflowed, the first is at fault
        for row in matrix.dense_rows(as_tensor(suspects, X.device, None), 1):
            assert_all_finite(to_host(row), estimator_name=type(estimator).__name__, input_name="X")
    return np.column_stack(found) if coefficients.ndim == 2 else found[0]


def targets(estimator: BaseEstimator, y: Any, rows: int, *, columns: bool = False) -> np.ndarray:
    """A vector; or with `columns`, a matrix of two targets or more, which keeps its precision."""
    if y is None:
        raise InputError(f"{type(estimator).__name__} requires y to be passed, but the target y is None.")
    y = to_host(y, half=columns and getattr(y, "ndim", None) == 2)
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    if columns and len(shape) == 2 and shape[1] > 1:
        y = check_array(y, dtype=_TARGETS, ensure_all_finite=False, ensure_min_samples=0, input_name="y")
        y = y.view(np.uint8) if y.dtype == bool else y  # torch does not subtract booleans
    elif not _plain(y, 1):
        y = column_or_1d(y, warn=True)
    if len(y) != rows:
        raise InputError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}.")
    return y


def numbers(name: str, values: Any, count: int, *, negative: bool = True, infinite: bool = False) -> np.ndarray:
    """One number, or `count` of them, as a vector of `count` floats."""
    values = to_host(values)
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        values = np.full(count, values)
    if not _plain(values, 1):
        values = check_array(values, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=0)
    vector = values.astype(np.float64, copy=False)
    if vector.shape != (count,):
        raise InputError(f"{name} must hold {count} numbers; got an array of shape {vector.shape}.")
    faults = {"NaN": np.isnan(vector), "infinity": np.isinf(vector) & (not infinite)}
    faults["a negative number"] = (vector < 0) & (not negative)
    for fault, found in faults.items():
        if found.any():
            cause = f"{name} contains {fault}"
            raise refusal(f"{cause} at position {found.argmax()} (counting from 0).", cause)
    return vector


def require_finite(name: str, matrix: torch.Tensor) -> None:
    for column in (~matrix.sum(0).isfinite()).nonzero()[:, 0].tolist() if matrix.is_floating_point() else ():
        for row in (~matrix[:, column].isfinite()).nonzero()[:1, 0].tolist():  # or else the sum overflowed
            kind = "NaN" if matrix[row, column].isnan() else "infinity"
            cause = f"{name} contains {kind}"
            raise refusal(f"{cause} in row {row}, column {column} (counting from 0).", cause)


def _plain(values: Any, ndim: int) -> bool:
    """Whether scikit-learn's checks, which take longer than a small fit, would pass this on as it is."""
    return type(values) is np.ndarray and values.ndim == ndim and values.dtype in (np.float64, np.float32)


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
    return _codes(groups)


def row_groups(groups: Any, count: int) -> np.ndarray:
    """A label for each row, as numbers or as text."""
    labels = np.asarray(to_host(groups))
    if labels.shape != (count,):
        raise InputError(f"groups must hold one label for each of the {count} rows; got shape {labels.shape}.")
    _codes(labels)
    labels = np.array(labels.tolist()) if labels.dtype == object else labels
    return labels if labels.dtype.kind in "biuf" else labels.astype(str)


def _codes(groups: Any) -> np.ndarray:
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
