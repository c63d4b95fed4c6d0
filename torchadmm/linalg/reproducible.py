"""Sums and small solves that give the same bits for the same terms, on any host, or on any device.

A library adds in whatever order suits its hardware, and every rank must take the same decision from the sums that it
shares. Here the order is fixed, and IEEE 754 fixes each addition.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg.kernels import on_host


def total(terms: Tensor) -> Tensor:
    """Their sum in float64, where they are. NumPy's order is that of a fixed tree, whatever the processor."""
    if on_host(terms):
        return torch.from_numpy(np.asarray(_on_host(terms.numpy())))
    terms = terms.reshape(-1).double()
    terms = torch.nn.functional.pad(terms, (0, (1 << max(len(terms) - 1, 0).bit_length()) - len(terms)))
    while len(terms) > 1:
        terms = torch.add(*terms.chunk(2))
    return terms[0]


def inner(left: Tensor, right: Tensor) -> Tensor:
    return total(left * right)


def sums(*vectors: Tensor) -> list[float]:
    """The sum of each. Those on a device take one read."""
    return floats(*map(total, vectors))


def dot(left: Tensor, right: Tensor) -> float:
    terms = left * right
    return float(_on_host(terms.numpy()) if on_host(terms) else total(terms))


def norm(vector: Tensor) -> float:
    return math.sqrt(dot(vector, vector))


def definite(matrix: Tensor) -> bool:
    """Whether a symmetric matrix is positive definite, up to rounding."""
    return bool((_eliminated(matrix.clone()).diagonal() > 0).all())


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """For a positive definite matrix, and a vector or the columns of a matrix."""
    rows = _eliminated(torch.column_stack([matrix, right]))
    solution = rows[:, len(rows) :].clone()
    for k in reversed(range(len(rows))):
        solution[k] /= rows[k, k]
        solution[:k] -= rows[:k, k, None] * solution[k]
    return solution.reshape(right.shape)


def _eliminated(rows: Tensor) -> Tensor:
    """Gaussian elimination in place, which leaves the upper triangle. No product is fused with its subtraction."""
    for k in range(len(rows) - 1):
        rows[k + 1 :, k + 1 :] -= (rows[k + 1 :, k, None] / rows[k, k]) * rows[k, k + 1 :]
    return rows


@np.errstate(all="ignore")
def _on_host(terms: np.ndarray) -> np.float64:
    return np.add.reduce(terms.astype(np.float64, copy=False).reshape(-1))


class GroupSums:
    """Sums a vector within each of `count` groups, where a GPU's `index_add_` would add in any order."""

    def __init__(self, labels: Tensor, count: int) -> None:
        self.labels, self.count = labels, count

    def __call__(self, values: Tensor) -> Tensor:
        if on_host(values):
            return torch.from_numpy(np.bincount(self.labels.numpy(), values.numpy(), self.count)).to(values.dtype)
        order, pairs, firsts = self._tree
        terms = values[order]
        for left, right in pairs:
            terms[left] = terms[left] + terms[right]
        return torch.nn.functional.pad(terms, (0, 1))[firsts]

    @cached_property
    def _tree(self) -> tuple[Tensor, list[tuple[Tensor, Tensor]], Tensor]:
        """With the groups end to end: the neighbours that each level adds, and where each group's sum ends up."""
        labels, order = self.labels.sort(stable=True)
        edges = torch.searchsorted(labels, torch.arange(self.count + 1, device=labels.device))
        places = torch.arange(len(labels), device=labels.device)
        before, after, pairs, stride = places - edges[labels], edges[labels + 1] - places, [], 1
        while len(left := ((before % (2 * stride) == 0) & (after > stride)).nonzero()[:, 0]):
            pairs.append((left, left + stride))
            stride *= 2
        return order, pairs, edges[:-1].masked_fill(edges[:-1] == edges[1:], len(labels))
