"""The loss protocol. Scores, targets and slopes have one row for each output and one column for each sample."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor


class Curvature(NamedTuple):
    """Each sample's K × K second derivative: `diagonal` on the diagonal, and −cⱼ·cₖ off it, c being `coupling`."""

    diagonal: Tensor
    coupling: Tensor | None = None

    def apply(self, scores: Tensor) -> Tensor:
        if self.coupling is None:
            return self.diagonal * scores
        coupled = self.coupling * scores
        return self.diagonal * scores - self.coupling * (coupled.sum(-2, keepdim=True) - coupled)

    def weighted(self, weights: Tensor) -> "Curvature":
        return Curvature(self.diagonal * weights, None if self.coupling is None else self.coupling * weights.sqrt())

    def take(self, samples: Tensor) -> "Curvature":
        return Curvature(self.diagonal[:, samples], None if self.coupling is None else self.coupling[:, samples])


class Loss(ABC):
    """A convex loss whose infimum over the scores is zero."""

    quadratic: ClassVar[bool] = False
    #: For a function of score − target, its degree of homogeneity. Such targets are centred and scaled.
    degree: ClassVar[int | None] = None

    @abstractmethod
    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's loss, and its slope in the scores."""

    @abstractmethod
    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature: ...

    @abstractmethod
    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        """Each sample's sup over s of dual·s − loss(s), which is infinite outside its domain."""

    def constant_score(self, mean: Tensor) -> Tensor:
        """A good intercept for targets with this mean."""
        return torch.zeros_like(mean)

    def in_units(self, unit: float) -> "Loss":
        """The loss of targets divided by `unit`, which matters to a loss that has a threshold."""
        return self


def plogp(p: Tensor) -> Tensor:
    """p·log(p), and infinity where p is negative by more than rounding."""
    return (p * p.clamp(min=1e-300).log()).masked_fill_(p < -1e-15, math.inf)
