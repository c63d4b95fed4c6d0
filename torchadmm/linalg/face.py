"""One descent step of a quadratic inside a box."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.curvature import Model
from torchadmm.linalg.kernels import dot

_ENOUGH = 0.5  # of the decrease that the step would give without the box
_PINNINGS = 12


class Move(NamedTuple):
    x: Tensor
    image: Tensor  # (model + shift)·(x − start)
    gain: float


def descend_on_face(
    model: Model, shift: Tensor, start: Tensor, slope: Tensor, free: Tensor, lower: Tensor, upper: Tensor
) -> Move | None:
    """Lower slopeᵀd + ½·dᵀ(model + shift)·d by moving the `free` coordinates, or return None if rounding forbids it.

    Clipping the Newton step is enough when the coordinates are nearly independent. When it is not, those that left
    the box are pinned to its walls and the rest are solved again.
    """

    def clipped(target: Tensor) -> Move:
        x = target.clamp(lower, upper)
        step = x - start
        image = torch.addcmul(model.apply(step), shift, step)
        return Move(x, image, -dot(torch.add(slope, image, alpha=0.5), step))

    face = model.face(free, shift, -slope)
    newton = face.solve()
    ideal = -dot(slope, newton) / 2
    target = start + newton
    best = move = clipped(target)
    for _ in range(_PINNINGS):
        outside = move.x != target
        if best.gain >= _ENOUGH * ideal or not outside.any():
            break
        free = free & ~outside
        target = torch.where(free, start + face.solve(free, move.x - start), move.x)
        move = clipped(target)
        best = move if move.gain > best.gain else best
    if best.gain > 0:
        return best
    # The clipped path descends at least as far as its first wall, so search it backwards to there.
    walls = (torch.where(newton > 0, upper, lower) - start) / newton
    first_wall = float(walls.masked_fill(~(walls > 0), 1.0).min())
    length = 1.0
    while length > first_wall:
        length = max(length / 4, first_wall)
        move = clipped(torch.add(start, newton, alpha=length * (1 + 1e-12)))
        if move.gain > 0:
            return move
    return None
