"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot

Map = Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    x: Tensor
    residual: Tensor  # b − A·x
    products: int
    length: float  # of the last step, in units of the preconditioned direction


def pcg(multiply: Map, right: Tensor, precondition: Map, done: Callable[[Tensor, int], bool]) -> Solution:
    """Solve A·x = b from zero, in at least one step, until `done(residual, products)`.

    At a direction without positive curvature it stops, and its answer still descends on ½xᵀAx − bᵀx.
    """
    x, residual = torch.zeros_like(right), right
    direction = precondition(residual)
    energy = dot(residual, direction)
    products, length = 0, 0.0
    while energy > 0:
        image = multiply(direction)
        products += 1
        curvature = dot(direction, image)
        if not curvature > 0:
            return Solution(x, residual, products, 0.0) if products > 1 else Solution(direction, right - image, 1, 0.0)
        length = energy / curvature
        x, residual = torch.add(x, direction, alpha=length), torch.add(residual, image, alpha=-length)
        if done(residual, products):
            break
        smoothed = precondition(residual)
        energy, previous = dot(residual, smoothed), energy
        direction = torch.add(smoothed, direction, alpha=energy / previous)
    return Solution(x, residual, products, length)
