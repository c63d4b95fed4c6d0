"""Losses with one kink, and the splitting that solves them exactly.

Split the scores off as u = Xw. In the augmented Lagrangian of that constraint, u can be minimised out in closed form,
which leaves a smooth function of w: the `Augmented` loss. Its slope is the next multiplier. Minimising it and updating
the multiplier, in turn, converges to the optimum of the kinked loss itself (Rockafellar, 1976).
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.terms.losses.base import Curvature, Loss


class Hinged(Loss):
    """max(low·(s − y), high·(s − y)), with low ≤ 0 ≤ high."""

    @abstractmethod
    def slopes(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """low and high."""

    def augmented(self, targets: Tensor, multiplier: Tensor, stiffness: float) -> Loss:
        return Augmented(self, targets, multiplier, stiffness)

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.slopes(targets)
        slope = torch.where(scores > targets, high, low)
        return (slope * (scores - targets))[0], slope

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        """There is none. This is the room that a multiplier has to move in, which is what a dual point needs."""
        low, high = self.slopes(targets)
        return Curvature((slope - low) * (high - slope))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        low, high = self.slopes(targets)
        return (dual * targets).masked_fill_((dual < low - 1e-15) | (dual > high + 1e-15), math.inf)[0]


@dataclass(frozen=True)
class Pinball(Hinged):
    """quantile·(y − s) where y > s, and (1 − quantile)·(s − y) elsewhere."""

    quantile: float
    degree = 1

    def slopes(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return targets.new_tensor(-self.quantile), targets.new_tensor(1 - self.quantile)


@dataclass(frozen=True)
class Hinge(Hinged):
    """max(0, 1 − y·s), for y = ±1."""

    def slopes(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return (-targets).clamp_(max=0), (-targets).clamp_(min=0)


class Augmented(Loss):
    """min over u of loss(u) + multiplier·(s − u) + stiffness·(s − u)²/2, for one shard's rows."""

    def __init__(self, loss: Hinged, targets: Tensor, multiplier: Tensor, stiffness: float) -> None:
        self.loss, self.multiplier, self.stiffness = loss, multiplier, stiffness
        self.low, self.high = loss.slopes(targets)

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residual = scores - targets
        slope = torch.add(self.multiplier, residual, alpha=self.stiffness).clamp_(self.low, self.high)
        return (slope * residual).sub_((slope - self.multiplier).square_(), alpha=0.5 / self.stiffness)[0], slope

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature(((self.low < slope) & (slope < self.high)).to(slope.dtype).mul_(self.stiffness))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return self.loss.conjugate(dual, targets) + (dual - self.multiplier)[0].square() / (2 * self.stiffness)
