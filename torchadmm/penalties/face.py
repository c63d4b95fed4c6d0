"""One descent step of a quadratic inside a box."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.metrics.base import Metric

_PINNINGS = 3  # each costs a factorisation; after that, more damping is the cheaper remedy


class FaceStep(NamedTuple):
    x: Tensor
    image: Tensor  # (model + shift)·(x − start)
    gain: float
    ideal: float  # the gain that the step would have had without the box


def descend_on_face(
    model: Metric,
    shift: Tensor,
    damping: float,
    start: Tensor,
    gradient: Tensor,
    free: Tensor,
    lower: Tensor,
    upper: Tensor,
) -> FaceStep:
    """Lower gradientᵀd + ½·dᵀ(model + shift)·d by a Newton step in the `free` coordinates, with `damping` added.

    Clipping the step is enough when the coordinates are nearly independent. When it is not, those that left the box
    are pinned to its walls and the rest are solved again. The gain may be negative: then more damping is needed.
    """

    def clipped(target: Tensor) -> FaceStep:
        x = target.clamp(lower, upper)
        step = x - start
        image = torch.addcmul(model.apply(step), shift, step)
        return FaceStep(x, image, -dot(torch.add(gradient, image, alpha=0.5), step), ideal)

    damped = shift + damping
    newton = model.solve_free(free, damped, -gradient)
    ideal = -dot(gradient, newton) / 2
    target = start + newton
    best = move = clipped(target)
    for _ in range(_PINNINGS):
        outside = move.x != target
        if best.gain >= 0.5 * ideal or not outside.any():
            break
        free = free & ~outside
        right = -gradient - model.apply((move.x - start).masked_fill_(free, 0.0))
        target = torch.where(free, start + model.solve_free(free, damped, right), move.x)
        move = clipped(target)
        best = move if move.gain > best.gain else best
    return best
