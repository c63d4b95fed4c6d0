"""L1, L2 and their sum."""

from torch import Tensor

from torchadmm.penalties.base import Numbers, Penalty, like, require_strength


def shrink(v: Tensor, threshold: Tensor) -> Tensor:
    """Soft thresholding."""
    return v - v.clamp(-threshold, threshold)


class ElasticNet(Penalty):
    """l1·‖x‖₁ + l2·‖x‖²/2. Each strength is a number, or one for each coordinate."""

    takes_step_vector = True

    def __init__(self, l1: Numbers, l2: Numbers) -> None:
        require_strength("the L1 strength", l1)
        require_strength("the L2 strength", l2)
        self.l1, self.l2 = l1, l2

    def value(self, x: Tensor) -> Tensor:
        return (like(self.l1, x) * x.abs() + like(self.l2, x) * x * x / 2).sum()

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        return shrink(v, step * like(self.l1, v)) / (1 + step * like(self.l2, v))


class L1(ElasticNet):
    """strength·‖x‖₁."""

    def __init__(self, strength: Numbers) -> None:
        super().__init__(strength, 0.0)


class L2(ElasticNet):
    """strength·‖x‖²/2."""

    def __init__(self, strength: Numbers) -> None:
        super().__init__(0.0, strength)
