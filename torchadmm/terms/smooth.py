"""Smooth functions of a flat vector, and their Hessians."""

from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.pcg import Map


class Smooth(Protocol):
    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]: ...

    def hessian(self, x: Tensor) -> Hessian: ...


def finite_differences(function: Smooth, x: Tensor) -> Map:
    """H·v ≈ (∇f(x + t·v) − ∇f(x)) / t. A move of √ε balances rounding against truncation, where there is any."""
    reach = torch.finfo(x.dtype).eps ** (0 if function.quadratic else 0.5)
    gradient = cache(lambda: function.value_and_gradient(x)[1])

    def product(v: Tensor) -> Tensor:
        step = reach * (1 + x.norm()) / v.norm().clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
        return (function.value_and_gradient(x + step * v)[1] - gradient()) / step

    return product
