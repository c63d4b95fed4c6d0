"""Autograd on a user's function, and the test that it sees all of that function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.randomized import gaussian

_DISTANCES = (1e-1, 1e-3, 1e-5)  # from the start, in units of 1 + |x|; the short ones suit a small or steep domain
_STEPS = (0.25, 0.067, 0.019)  # of the distance; in no whole ratio, so that rounding cannot err alike in all three
_TOLERANCE = 1e-4  # of a derivative; it leaves room for a backward pass that is itself an iterative solve


def trace(function: Callable[[Tensor], Tensor], x: Tensor, twice: bool = False) -> tuple[Tensor, float, Tensor | None]:
    """A flat leaf that holds x, the value there, and the gradient, which is None if no path leads back to the leaf."""
    leaf = x.detach().reshape(-1).requires_grad_()
    with torch.enable_grad():
        value = function(leaf.view(x.shape))
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"the loss must return a tensor that holds one number; it returned {found}.")
        if not value.requires_grad:
            return leaf, float(value), None
        return leaf, float(value.detach()), torch.autograd.grad(value, leaf, create_graph=twice, allow_unused=True)[0]


def is_detached(function: Callable[[Tensor], Tensor], x: Tensor, flat: bool) -> bool:
    """Whether the values near x change otherwise than autograd says. A constant, as of a worker with no rows, does not.

    `flat` says that the gradient at x is zero. The error of a central difference depends on its step, be it from
    curvature, kinks or rounding. One that is the same at every step, and is found at two points, is the gradient's.
    """

    def at(point: Tensor) -> tuple[float, Tensor | None]:
        try:
            return trace(function, point)[1:]
        except Exception:  # the point is of our choosing, and may lie outside the function's domain
            return math.nan, None

    directions = [(1 + x.abs()) * gaussian(x.shape, x, seed).abs() for seed in range(2)]
    if flat and (start := at(x))[1] is None:  # large moves too, as rounding may hide a small one
        probes = (at(x + size * directions[0]) for size in (*_DISTANCES, -1.0, 1e3, 1e9))
        if any(traced is None and math.isfinite(value) and value != start[0] for value, traced in probes):
            return True
    tolerance, faults = max(_TOLERANCE, 10 * torch.finfo(x.dtype).eps ** 0.5), 0
    for move in (distance * direction for distance in _DISTANCES for direction in directions):
        gradient = at(x + move)[1]
        terms = torch.zeros_like(move) if gradient is None else gradient * move.reshape(-1)
        errors = []
        for step in _STEPS:
            difference = (at(x + (1 + step) * move)[0] - at(x + (1 - step) * move)[0]) / (2 * step)
            error = difference - float(terms.sum())
            if abs(error) <= tolerance * float(terms.norm()) < math.inf:
                return False
            errors.append(error if difference else math.nan)  # values that rounding has made equal say nothing
        faults += all(abs(error - errors[-1]) < 0.1 * abs(errors[-1]) for error in errors)
        if faults == 2:
            return True
    return False
