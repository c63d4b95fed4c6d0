"""From what users pass to `fit` and `predict`, to arrays. NaN in X is found later, by the pass that takes its means."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from torchadmm.errors import InputError
from torchadmm.linalg.operators import as_scipy

MOST_FEATURES = 1 << 27


def to_host(values: Any) -> Any:
    """A tensor as a NumPy or SciPy array, and anything else as it is."""
    if not isinstance(values, torch.Tensor):
        return values
    values = values.float() if values.dtype in (torch.bfloat16, torch.float16) else values
    return values.detach().cpu().numpy() if values.layout == torch.strided else as_scipy(values)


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
