"""Constraint sets that couple all coordinates."""

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.base import Numbers, Penalty, as_array, like, require_strength


class Simplex(Penalty):
    """The constraints x ≥ 0 and Σx = `total`."""

    takes_step_vector = True

    def __init__(self, total: float = 1.0) -> None:
        require_strength("the simplex's total", total)
        self.total = float(total)

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        """max(v − θ·step, 0). Coordinates turn positive in the order of v/step, and the best such prefix gives θ."""
        steps = like(step, v).expand(v.shape)
        order = (v / steps).reshape(-1).argsort(descending=True)
        levels = (v.reshape(-1)[order].cumsum(0) - self.total) / steps.reshape(-1)[order].cumsum(0)
        return (v - levels.max() * steps).clamp(min=0)


class L2Ball(Penalty):
    """The constraint ‖x − `center`‖₂ ≤ `radius`."""

    def __init__(self, radius: float = 1.0, *, center: Numbers = 0.0) -> None:
        if not np.isfinite(as_array(center)).all():
            raise InputError("the ball's center must be finite.")
        require_strength("the ball's radius", radius)
        self.radius, self.center = float(radius), center

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        center = like(self.center, v)
        distance = (v - center).norm()
        return torch.where(distance <= self.radius, v, center + (v - center) * (self.radius / distance))
