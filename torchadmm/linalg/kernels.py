"""Dense kernels, with a shortcut through NumPy and SciPy.

On the CPU their BLAS is up to three times as fast as torch's, so these functions call it on zero-copy views.
Other devices, or TORCHADMM_PURE_TORCH=1, take the torch branch.
"""

import os
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from torch import Tensor

from torchadmm.linalg.threads import parallel, shares

PURE_TORCH = os.environ.get("TORCHADMM_PURE_TORCH", "0") not in ("", "0")


def on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu and not PURE_TORCH and not tensor.requires_grad


def is_host(device: torch.device) -> bool:
    return device.type == "cpu" and not PURE_TORCH


def shared(array: np.ndarray) -> Tensor:
    """A tensor in the memory of an array, which may be read-only."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return torch.from_numpy(array)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """A caller's autocast would run products of float32 in half precision."""
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def total(tensors: Iterable[Tensor]) -> Tensor:
    """The sum of one or more tensors. A lone tensor is returned as it is."""
    iterator = iter(tensors)
    result = next(iterator)
    for tensor in iterator:
        result = result + tensor
    return result


def dot(left: Tensor, right: Tensor) -> float:
    return float(unread_dot(left, right))


def unread_dot(left: Tensor, right: Tensor) -> Tensor:
    """`dot`, left on the device."""
    return left.dot(right) if left.ndim == 1 else left.reshape(-1).dot(right.reshape(-1))


def matmul(left: Tensor, right: Tensor) -> Tensor:
    if not (on_host(left) and on_host(right)):
        with without_autocast(left.device):
            return left @ right
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.asarray(left.numpy() @ right.numpy()))


def large_product(left: Tensor, right: Tensor) -> Tensor:
    """`matmul` for a large matrix, on one of several threads: NumPy's matmul can hold the interpreter's lock."""
    if not (on_host(left) and on_host(right) and _unbroken(left) and _unbroken(right)):
        return matmul(left, right)
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.dot(left.numpy(), right.numpy()))


def _unbroken(tensor: Tensor) -> bool:
    return tensor.is_contiguous() or tensor.t().is_contiguous()


def gram(rows: Tensor) -> Tensor:
    """rowsᵀ·rows. NumPy sees the symmetry, and does half the work."""
    return matmul(rows.T, rows)


def squared_sums(weights: Tensor, block: Tensor, overwrite: bool = False) -> Tensor:
    """weights·(block∘block). On the host, equal weights need no array of squares."""
    if not (on_host(block) and weights.ndim == 1 and len(weights)):
        return matmul(weights, block.square_() if overwrite else block * block)
    values, factors = block.numpy(), weights.numpy()
    with np.errstate(all="ignore"):
        if (factors == factors[0]).all():
            return torch.from_numpy(np.einsum("ij,ij->j", values, values) * factors[0])
        return torch.from_numpy(factors @ np.square(values, out=values if overwrite else None))


def take(matrix: Tensor, indices: Tensor, dim: int) -> Tensor:
    if not on_host(matrix):
        return matrix.index_select(dim, indices)
    if matrix.dtype == torch.bfloat16:  # NumPy has no such type, and only moves the bits
        return take(matrix.view(torch.int16), indices, dim).view(torch.bfloat16)
    values = matrix.numpy()
    if values.flags.c_contiguous:
        return torch.from_numpy(values.take(indices.numpy(), dim))
    return torch.from_numpy(values[indices.numpy()] if dim == 0 else values[:, indices.numpy()])


def take_columns(matrix: Tensor, indices: Tensor) -> Tensor:
    """`take` for a large matrix, with its rows spread over the threads."""
    if not (on_host(matrix) and matrix.is_contiguous()):
        return take(matrix, indices, 1)
    if matrix.dtype == torch.bfloat16:
        return take_columns(matrix.view(torch.int16), indices).view(torch.bfloat16)
    values, columns = matrix.numpy(), indices.numpy()
    taken = np.empty((len(values), len(columns)), values.dtype)
    # mode="raise" would copy through a buffer
    parallel(lambda rows: values[rows].take(columns, 1, taken[rows], "clip"), shares(len(values), 4 * taken.size))
    return torch.from_numpy(taken)


def cholesky(matrix: Tensor) -> Tensor | None:
    """The lower Cholesky factor, or None if `matrix` is not positive definite. It may overwrite `matrix`."""
    if not on_host(matrix):
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return None if failed else factor
    values = matrix.numpy().T
    factor, failed = get_lapack_funcs("potrf", (values,))(values, lower=True, overwrite_a=True)
    return None if failed else torch.from_numpy(factor)


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """Solve L·Lᵀ·x = b for a vector b, or for each row b of a matrix."""
    if not on_host(factor) or right.numel() == 0:  # torch.cholesky_solve would wait for the device's status
        halfway = torch.linalg.solve_triangular(factor, torch.atleast_2d(right).T, upper=False)
        return torch.linalg.solve_triangular(factor.T, halfway, upper=True).T.reshape(right.shape)
    values = factor.numpy()
    if right.ndim == 1:  # LAPACK's solver repacks the factor, which takes longer than one solve
        trsv = get_blas_funcs("trsv", (values,))
        return torch.from_numpy(trsv(values, trsv(values, right.numpy(), lower=True), lower=True, trans=1))
    solution, _ = get_lapack_funcs("potrs", (values,))(values, right.numpy().T, lower=True)
    return torch.from_numpy(solution.T)


def fold(matrix: Tensor) -> Tensor:
    """A symmetric matrix in half the space. Its two diagonal blocks share a rectangle, a triangle each."""
    half = len(matrix) // 2
    folded = matrix.new_zeros((len(matrix) + 1, len(matrix) - half))
    folded[:half] = matrix[:half, half:]
    folded[half + 1 :] = matrix[half:, half:].tril()
    folded[half : 2 * half, :half] += matrix[:half, :half].triu()
    return folded


def unfold(folded: Tensor) -> Tensor:
    size = len(folded) - 1
    half = size // 2
    matrix = folded.new_empty((size, size))
    first, second = folded[half : 2 * half, :half], folded[half + 1 :]
    matrix[:half, half:], matrix[half:, :half] = folded[:half], folded[:half].T
    torch.add(first.triu(), first.triu(1).T, out=matrix[:half, :half])
    torch.add(second.tril(), second.tril(-1).T, out=matrix[half:, half:])
    return matrix
