"""r²/2 where the residual r = s − y is within ±delta, and delta·(|r| − delta/2) beyond."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchadmm.losses.base import Curvature, Loss


@dataclass(frozen=True)
class Huber(Loss):
    delta: float

    degree = 2

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residual = scores - targets
        slope = residual.clamp(-self.delta, self.delta)
        return residual.sub_(slope, alpha=0.5).mul_(slope)[0], slope

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature((slope.abs() < self.delta).to(slope.dtype))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * (dual / 2 + targets)).masked_fill_(dual.abs() > self.delta * (1 + 1e-15), math.inf)[0]

    def in_units(self, unit: float) -> "Huber":
        return Huber(self.delta / unit)
