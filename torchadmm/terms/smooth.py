"""A smooth function as solvers see it, and what follows from its values and gradients alone."""

import math
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map
from torchadmm.linalg.kernels import dot

REFUSALS = (ValueError, RuntimeError, ArithmeticError)  # of a point outside the domain, as by a Cholesky factor
EXHAUSTED = (MemoryError, torch.OutOfMemoryError)  # they say nothing of the point, so no test may pass on them


class Smooth(Protocol):
    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]: ...

    def hessian(self, x: Tensor) -> Hessian: ...


def rounding(function: Smooth, x: Tensor) -> float:
    """A relative change of the value below this may be rounding. A function may declare more `noise` than x has."""
    return max(torch.finfo(x.dtype).eps ** (2 / 3), getattr(function, "noise", 0.0))


def finite_differences(function: Smooth, x: Tensor) -> Map:
    """H·v ≈ (∇f(x + t·v) − ∇f(x)) / t.

    Rounding and truncation balance where t²·vᵀHv is about ε·|f|, whatever the units; a quadratic has no truncation.
    The first t assumes that x is in natural units, and is corrected if it proves far off.
    """
    eps, at = torch.finfo(x.dtype).eps, cache(lambda: function.value_and_gradient(x))
    reach = 1.0 if function.quadratic else eps**0.5

    def product(v: Tensor) -> Tensor:
        if (length := float(v.double().norm())) == 0:
            return v
        (value, gradient), size = at(), float((x * (v / length)).norm())
        step, shortest = reach * (1 + size) / length, eps**0.75 * size / length
        for _ in range(3):  # each correction spans up to 1/√ε
            change = function.value_and_gradient(x + step * v)[1] - gradient
            answer, share = change / step, abs(step * dot(change, v) / value) ** 0.5 if value else reach
            if eps**0.125 <= share / reach <= eps**-0.125 or (share > reach and step == shortest):
                break
            step = max(step * (reach / max(share, reach * eps**0.5) if share < math.inf else eps**0.5), shortest)
        return answer

    return product
