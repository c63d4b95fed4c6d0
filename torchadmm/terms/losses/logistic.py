"""log(1 + exp(−y·s)), for y = ±1."""

from torch import Tensor

from torchadmm.terms.losses.base import Curvature, Loss, plogp


class Logistic(Loss):
    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        error = (scores * targets).neg_()
        values = error.abs().neg_().exp_().log1p_().add_(error.clamp(min=0))
        return values[0], error.sigmoid_().mul_(targets).neg_()

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        wrong = slope.abs()
        return Curvature(wrong * (1 - wrong))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        wrong = (dual * targets)[0].neg_()  # the probability of the wrong class
        return plogp(wrong) + plogp(1 - wrong)

    def constant_score(self, mean: Tensor) -> Tensor:
        return 2 * mean.clamp(-1 + 1e-15, 1 - 1e-15).atanh()
