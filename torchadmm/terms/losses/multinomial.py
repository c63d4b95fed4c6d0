"""log Σₖ exp(sₖ) − yᵀs, for one-hot y."""

from torch import Tensor

from torchadmm.terms.losses.base import Curvature, Loss, plogp


class Multinomial(Loss):
    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        shifted = scores - scores.amax(0)
        odds = shifted.exp()
        total = odds.sum(0)
        return total.log() - (shifted * targets).sum(0), odds.div_(total).sub_(targets)

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        probability = slope + targets
        return Curvature(probability * (1 - probability), probability)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        # The domain also asks that each sample's dual sums to zero. A slope does, and so does a curvature's image.
        return plogp(dual + targets).sum(0)

    def constant_score(self, mean: Tensor) -> Tensor:
        scores = mean.clamp(min=1e-15).log()
        return scores - scores.mean()
