"""Conversion from the arrays that users hold to tensors, and to the stored matrices that act as operators."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.devices import HOST
from torchadmm.errors import InputError
from torchadmm.linalg.csr import CSR
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.kernels import is_host, shared
from torchadmm.linalg.mapped import MappedMatrix, is_large_and_mapped
from torchadmm.linalg.matrix import Matrix
from torchadmm.linalg.sparse import SparseMatrix

HALVES = (torch.float16, torch.bfloat16)
_SHORT_INTEGERS = (torch.bool, torch.uint8, torch.int8, torch.int16)  # float32 holds them exactly


def as_tensor(values: Any, device: torch.device, dtype: torch.dtype | None = torch.float64) -> Tensor:
    """A dense tensor that shares the memory of `values` where it can. It is never written to."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise InputError(f"expected real numbers, and got values of type {array.dtype}.")
        if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        values = shared(array)
    return values.detach().to(device=device, dtype=dtype)


def as_floats(values: Any, device: torch.device) -> Tensor:
    """`as_tensor` in a precision that the solvers work in: float32 stays, and anything else becomes float64."""
    tensor = as_tensor(values, device, dtype=None)
    return tensor if tensor.dtype == torch.float32 else tensor.double()


def to_host(values: Any, *, half: bool = False) -> Any:
    """A tensor as a NumPy or SciPy array, and anything else as it is. `half` keeps dense float16 from being widened."""
    if not isinstance(values, Tensor):
        return values
    if values.layout != torch.strided:
        if values.ndim == 2 and not values.dense_dim():
            return CSR.of_tensor(values.detach().cpu()).to_scipy()
        values = values.to_dense()
    values = values.detach().cpu()
    widened = values.dtype == torch.bfloat16 or (values.dtype == torch.float16 and not half)
    return (values.float() if widened else values).numpy()


def as_matrix(values: Any, device: torch.device) -> Matrix:
    """Wrap a NumPy, SciPy or torch matrix. One that is on the device already is used where it is."""
    if not (is_host(device) and is_large_and_mapped(values)):
        return as_plain_matrix(values, device)
    if sp.issparse(values):
        return MappedMatrix.of_sparse(values)
    return MappedMatrix.of_dense(values, lambda rows: as_plain_matrix(rows, device))


def as_plain_matrix(values: Any, device: torch.device) -> Matrix:
    """A DenseMatrix or a SparseMatrix, which copies what it selects, even from a mapped file."""
    if sp.issparse(values):
        return SparseMatrix.of_scipy(values, device)
    tensor = values.detach() if isinstance(values, Tensor) else as_tensor(values, HOST, None)
    if tensor.ndim != 2:
        raise InputError(f"expected a matrix, and got an array of shape {tuple(tensor.shape)}.")
    if tensor.is_complex():
        raise InputError(f"expected real numbers, and got values of type {tensor.dtype}.")
    dtype = _stored_type(tensor.dtype, device)
    if tensor.layout == torch.strided or tensor.dense_dim():
        return DenseMatrix(tensor.to_dense().to(device).to(dtype))
    rows = CSR.of_tensor(tensor)
    return SparseMatrix.of_csr(rows if dtype == tensor.dtype else rows.cast(dtype), device)


def _stored_type(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Floats stay. So do short integers on a device, where memory is scarce and widening a block is quick."""
    kept = dtype in (torch.float32, *HALVES) or (dtype in _SHORT_INTEGERS and device.type != "cpu")
    return dtype if kept else torch.float64
