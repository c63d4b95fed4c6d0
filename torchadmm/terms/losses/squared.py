"""(s − y)²/2."""

import torch
from torch import Tensor

from torchadmm.terms.losses.base import Curvature, Loss


class Squared(Loss):
    quadratic = True
    degree = 2

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residual = scores - targets
        return residual[0].square() / 2, residual

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature(torch.ones_like(scores))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * (dual / 2 + targets))[0]
