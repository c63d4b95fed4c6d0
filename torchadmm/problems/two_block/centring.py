"""A side in terms of the move from a centre, so that an offset in its variable costs no digits."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import dot
from torchadmm.penalties.base import Penalty
from torchadmm.problems.two_block.side import Side
from torchadmm.terms.functions import Term


@dataclass(frozen=True)
class Expansion:
    """A quadratic, by its Taylor series about the centre."""

    value: float
    gradient: Tensor
    curvature: Hessian
    quadratic = True

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        change = self.curvature.apply(x)
        return self.value + dot(self.gradient + change / 2, x), self.gradient + change

    def hessian(self, x: Tensor) -> Hessian:
        return self.curvature


class Shifted(Penalty):
    def __init__(self, penalty: Penalty, centre: Tensor) -> None:
        self.penalty, self.centre, self.takes_step_vector = penalty, centre, penalty.takes_step_vector

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(self.centre + x)

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        point = self.centre + v
        answer = self.penalty.prox(point, step)
        return torch.where(answer == point, v, answer - self.centre)  # an entry that stays is not rounded


def can_centre(side: Side) -> bool:
    smooth, penalty = side.term
    return side.proximable or (penalty is None and (smooth is None or smooth.quadratic))


def centred(side: Side, centre: Tensor) -> Side:
    smooth, penalty = side.term
    origin = torch.zeros_like(side.origin)
    if penalty is not None:
        return replace(Side.of(Term(None, Shifted(penalty, centre)), side.linear, origin, side.step), rows=side.rows)
    expansion = smooth and Expansion(*smooth.value_and_gradient(centre), smooth.hessian(centre))
    return replace(side, term=Term(expansion, None), origin=origin)
