"""Half the Poisson deviance under a log link: exp(s) − y − y·(s − log y), for y ≥ 0."""

import torch
from torch import Tensor

from torchadmm.terms.losses.base import Curvature, Loss, plogp

_LARGEST_SCORE = 300.0  # a trial step that overshoots must stay finite, so that the line search can reject it


class Poisson(Loss):
    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        scores = scores.clamp(max=_LARGEST_SCORE)
        mean, excess = scores.exp(), scores - targets.log()
        # Near the fit, the terms of the plain formula are about y·log y and cancel.
        values = torch.where(excess < 50, targets * (excess.expm1() - excess), mean)
        return values[0], mean - targets

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature(scores.clamp(max=_LARGEST_SCORE).exp())

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        mean, change = dual + targets, dual / targets
        near = mean * change.log1p() + dual * targets.log()
        return (torch.where(change.abs() < 0.5, near, plogp(mean) - plogp(targets)) - dual)[0]

    def constant_score(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-300).log()
