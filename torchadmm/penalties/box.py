"""Bounds on each coordinate."""

import math

from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.base import Numbers, Penalty, as_array, like


class Box(Penalty):
    """The constraint lower ≤ x ≤ upper. Each bound is a number, or one for each coordinate, and may be infinite."""

    takes_step_vector = True

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        if not (as_array(lower) <= as_array(upper)).all():
            raise InputError("a lower bound is above its upper bound, or one of them is NaN.")
        self.lower, self.upper = lower, upper

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        return v.clamp(like(self.lower, v), like(self.upper, v))


class NonNegative(Box):
    """The constraint x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)
