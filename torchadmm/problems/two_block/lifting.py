"""Moving the x-step's penalty into the z-step, on a copy of x, so that the x-step is one linear solve."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.penalties.base import Zero
from torchadmm.penalties.joined import Joined
from torchadmm.problems.two_block.side import Side
from torchadmm.terms.functions import Term
from torchadmm.terms.operators import Linear


@dataclass(frozen=True)
class Lifted(Linear):
    """K above the identity."""

    top: Linear = field(kw_only=True)

    @classmethod
    def of(cls, top: Linear) -> "Lifted":
        height = top.shape.numel()
        return cls(
            lambda x: torch.cat([top.apply(x), x], dim=-1),
            lambda y: top.adjoint(y[..., :height]) + y[..., height:],
            top.source,
            torch.Size([height + len(top.source)]),
            top=top,
        )

    def normal(self, weights: Tensor) -> tuple[Tensor | None, list[tuple[float, Hessian]]]:
        upper, lower = weights.split([self.top.shape.numel(), len(self.source)]) if weights.ndim else (weights, weights)
        diagonal, matrices = self.top.normal(upper)
        return lower if diagonal is None else lower + diagonal, matrices


def lift(earlier: Side, later: Side) -> tuple[Side, Side] | None:
    """The sides of [K; I]·x + [L·z; −copy] = [c; 0], where that gives an x-step which can be solved directly."""
    (smooth, penalty), diagonal = earlier.term, later.linear.diagonal
    if penalty is None or earlier.proximable or diagonal is None:
        return None
    if not (later.proximable and later.takes_weights and earlier.takes_weights):
        return None
    first = Side.of(Term(smooth, None), Lifted.of(earlier.linear), earlier.origin, earlier.step)
    if not first.inner.direct:
        return None
    x, z = earlier.origin.reshape(-1), later.origin.reshape(-1)
    start, both = torch.cat([z, x]), torch.cat([diagonal.expand(len(z)), -torch.ones_like(x)])
    linear = Linear(both.mul, both.mul, torch.zeros_like(start), start.shape, -1.0 if (both == -1).all() else None)
    joined = Joined((later.term.penalty or Zero(), penalty), [len(z), len(x)])
    return first, Side.of(Term(None, joined), linear, start, later.step)
