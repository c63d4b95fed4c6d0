"""How small an error must be, in a measure that no change of units or of origin can fool.

Errors and sizes are norms in D, the Hessian's diagonal, or in D⁻¹. So all are in units of √F, whatever those of x.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg import reproducible

FLAT = 1e-6  # Newton's step on less curvature, in units of gradient²/|F|, would promise a million times F


def norm(v: Tensor, weight: Tensor) -> float:
    """‖v‖ in the diagonal `weight`, without overflow in float32."""
    return float((v.double() * weight.double().sqrt()).norm())


def shared_norms(*pairs: tuple[Tensor, Tensor]) -> list[float]:
    """The `norm` of each vector in its weight, in one read. Ranks that share those get the same bits."""
    return list(map(math.sqrt, reproducible.sums(*(v.double() * weight * v for v, weight in pairs))))


class Scale(NamedTuple):
    size: float  # what a tolerance is relative to
    rounding: float  # the error that rounding x, F and the gradient's terms may leave
    noise: float  # a change of F that may be rounding
    eps: float

    @classmethod
    def of(cls, x: Tensor, magnitude: float, slopes: Tensor, diagonal: Tensor) -> "Scale":
        """`magnitude` and `slopes` sum the absolute values of the terms of F and of its gradient.

        A shift of x inflates ‖x‖, and a constant inflates F, so the smaller counts. The start plays no part.
        """
        eps, height = torch.finfo(x.dtype).eps, math.sqrt(magnitude)
        length, slope = shared_norms((x, diagonal), (slopes, 1 / diagonal))
        rounding = eps * (length + height + slope)
        return cls(min(length, height), rounding, eps ** (2 / 3) * magnitude + rounding * height, eps)

    @property
    def significant(self) -> float:
        """A fall of F that proves a point not to be a minimum, whatever its residuals."""
        return max(self.eps ** (1 / 3) * self.size**2 / 10, self.noise)

    def met(self, error: float, tol: float) -> bool:
        return error <= max(tol * self.size, self.rounding) < math.inf

    def nearly_met(self, error: float) -> bool:
        """Enough once progress has ended: F is then within ε^⅔ of its least value, or x within a few roundings."""
        return error <= max(self.eps ** (1 / 3) * self.size, 10 * self.rounding) < math.inf
