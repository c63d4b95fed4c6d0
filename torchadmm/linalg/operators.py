"""Conversion from the arrays that users hold to tensors, and to the stored matrices that act as operators."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.matrix import Matrix
from torchadmm.linalg.sparse import SparseMatrix


def as_tensor(values: Any, device: torch.device, dtype: torch.dtype | None = torch.float64) -> Tensor:
    """A dense tensor that shares the memory of `values` where it can. It is never written to."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise InputError(f"expected real numbers, and got values of type {array.dtype}.")
        if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        if array.flags.writeable:
            values = torch.from_numpy(array)
        else:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                values = torch.from_numpy(array)
    return values.detach().to(device=device, dtype=dtype)


def as_floats(values: Any, device: torch.device) -> Tensor:
    """`as_tensor` in a precision that the solvers work in: float32 stays, and anything else becomes float64."""
    tensor = as_tensor(values, device, dtype=None)
    return tensor if tensor.dtype == torch.float32 else tensor.double()


def as_scipy(matrix: Tensor) -> sp.csr_array:
    """A sparse tensor, of any layout, as a SciPy matrix."""
    entries = matrix.detach().cpu().to_sparse_coo().coalesce()
    return sp.csr_array((entries.values().numpy(), tuple(entries.indices().numpy())), shape=matrix.shape)


def to_host(values: Any) -> Any:
    """A tensor as a NumPy or SciPy array, and anything else as it is."""
    if not isinstance(values, Tensor):
        return values
    values = values.float() if values.dtype in (torch.bfloat16, torch.float16) else values
    return values.detach().cpu().numpy() if values.layout == torch.strided else as_scipy(values)


def as_matrix(values: Any, device: torch.device) -> Matrix:
    """Wrap a NumPy, SciPy or torch matrix."""
    if isinstance(values, Tensor) and values.layout != torch.strided:
        values = as_scipy(values)
    if sp.issparse(values):
        return SparseMatrix.of(values, device)
    dense = as_floats(values, device)
    if dense.ndim != 2:
        raise InputError(f"expected a matrix, and got an array of shape {tuple(dense.shape)}.")
    return DenseMatrix(dense)
