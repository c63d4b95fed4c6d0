"""r²/2 where the residual r = s − y is within ±delta, and delta·(|r| − delta/2) beyond."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchadmm.terms.losses.base import Curvature, Loss
from torchadmm.terms.losses.hinged import Hinged

_NARROW = 0.01  # of the targets' deviation


@dataclass(frozen=True)
class Huber(Loss):
    """With a `multiplier` m and a `softness` c: the maximum over |θ| ≤ delta of θ·r − θ²/2 − c·(θ − m)²/2."""

    delta: float
    multiplier: Tensor | float = 0.0
    softness: float = 0.0

    degree = 2

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residual = scores - targets
        slope = ((residual + self.softness * self.multiplier) / (1 + self.softness)).clamp_(-self.delta, self.delta)
        return (slope * residual - self._bend(slope))[0], slope

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature((slope.abs() < self.delta).to(slope.dtype) / (1 + self.softness))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * targets + self._bend(dual)).masked_fill_(dual.abs() > self.delta * (1 + 1e-15), math.inf)[0]

    def in_units(self, unit: float) -> "Huber":
        return (NarrowHuber if self.delta < _NARROW * unit else Huber)(self.delta / unit)

    def _bend(self, dual: Tensor) -> Tensor:
        squares = dual.square() + self.softness * (dual - self.multiplier).square() if self.softness else dual.square()
        return squares / 2


class NarrowHuber(Huber, Hinged):
    """So few rows fall within delta that Newton steps see a kink, so the loss is split as a hinged one is."""

    def slopes(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return targets.new_tensor(-self.delta), targets.new_tensor(self.delta)

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Hinged.curvature(self, scores, targets, slope)

    def augmented(self, targets: Tensor, multiplier: Tensor, stiffness: float) -> Loss:
        return Huber(self.delta, multiplier, 1 / (stiffness * self.delta))
