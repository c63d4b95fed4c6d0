"""Elastic nets over a few Gram matrices, a row for each, and their certificates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg.kernels import matmul
from torchadmm.penalties.separable import shrink
from torchadmm.problems.least_squares.moments import Moments
from torchadmm.problems.linear.fit import STRONGEST

# Of an entry of a Gram matrix, relative to the sizes of its two columns. Columns of one repeated value round worst, by
# an eighth of this. The certificate takes the errors of all entries to add up, and never to cancel.
ROUNDING = 5e-14
_NARROW = 32  # features, up to which the detour to a faster BLAS costs more than it saves


class Net(NamedTuple):
    """The penalty at alpha = 1, on each set's standardised coefficients."""

    l1: Tensor  # sets × features
    l2: Tensor
    bounds: Tensor | None  # 2 × sets × features

    @classmethod
    def of(
        cls, moments: Moments, l1_ratio: float, factors: Tensor | None, bounds: Tensor | None, standardize: bool
    ) -> "Net":
        scale = scales(moments)
        column, strength = torch.ones_like(scale) if standardize else scale, 1.0 if factors is None else factors
        l1, l2 = strength * l1_ratio / column, strength * (1 - l1_ratio) / column.square()
        return cls(l1, l2, None if bounds is None else bounds[:, None] * scale)


def scales(moments: Moments) -> Tensor:
    """What each of the user's coefficients is multiplied by."""
    deviation = moments.deviation[:, : moments.gram.shape[-1]]
    return deviation.masked_fill(deviation == 0, 1.0)


@dataclass(frozen=True)
class Quadratics:
    """Each row minimises (zᵀGz − 2·crossᵀz + variance)/2 + l1ᵀ|z| + l2ᵀz²/2 within its bounds."""

    moments: Moments
    net: Net
    sets: Tensor  # each row's set of the data's rows, in ascending order
    targets: Tensor
    alphas: Tensor

    def __getitem__(self, rows: Tensor) -> "Quadratics":
        return Quadratics(self.moments, self.net, self.sets[rows], self.targets[rows], self.alphas[rows])

    @cached_property
    def cross(self) -> Tensor:
        return self.moments.cross[self.sets, self.targets]

    @cached_property
    def l1(self) -> Tensor:
        return (self.net.l1[self.sets] * self.alphas[:, None]).clamp_(max=STRONGEST)

    @cached_property
    def l2(self) -> Tensor:
        return (self.net.l2[self.sets] * self.alphas[:, None]).clamp_(max=STRONGEST)

    @cached_property
    def bounds(self) -> Tensor | None:
        return None if self.net.bounds is None else self.net.bounds[:, self.sets]

    def clip(self, z: Tensor) -> Tensor:
        return z if self.bounds is None else z.clamp(*self.bounds)

    def times(self, z: Tensor, matrices: Tensor) -> Tensor:
        """Each row, times the matrix of its set."""
        product = matmul if z.shape[1] > _NARROW else torch.mm
        if matrices.shape[0] == 1:
            return product(z, matrices[0])
        return torch.cat([product(part, matrix) for part, matrix in zip(z.split(self._counts), matrices, strict=True)])

    @cached_property
    def _counts(self) -> list[int]:
        return self.sets.bincount(minlength=len(self.moments.gram)).tolist()

    def gradient(self, z: Tensor) -> Tensor:
        """Of all but the L1 term."""
        return self.times(z, self.moments.gram).sub_(self.cross).addcmul_(self.l2, z)

    def value(self, z: Tensor, gradient: Tensor) -> Tensor:
        """The objective, less half of the target's variance."""
        return torch.addcmul((gradient - self.cross) * z / 2, self.l1, z.abs()).sum(1)

    def violation(self, z: Tensor, gradient: Tensor) -> Tensor:
        """The shortest subgradient."""
        steepest = torch.where(z == 0, shrink(gradient, self.l1), torch.addcmul(gradient, self.l1, z.sign()))
        if self.bounds is None:
            return steepest
        return steepest.masked_fill_(torch.where(steepest > 0, z <= self.bounds[0], z >= self.bounds[1]), 0.0)

    def certify(self, z: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        """The objective and the relative duality gap, which holds for any Gram matrix within rounding of ours.

        `least` is a lower bound on each Gram matrix's eigenvalues. Moving that much curvature into the penalty makes
        its conjugate finite, which gives one gap. Scaling the residual into the L1 ball gives another.
        """
        width, gradient, l1 = z.shape[1], self.gradient(z), self.l1
        sizes, column = self.moments.size[self.sets, :width], (self.sets, width + self.targets)
        reach = (sizes * z.abs()).sum(1) + self.moments.size[column]
        blur = (ROUNDING * reach[:, None]) * sizes  # of the gradient
        objective = (self.value(z, gradient) + self.moments.deviation[column].square() / 2).clamp_(min=0)
        error = self.violation(z, gradient).abs_().add_(blur)
        gap = (error.square() / (2 * (self.l2 + least[self.sets, None]))).masked_fill_(error == 0, 0.0).sum(1)
        if self.net.l1.any():
            corners, pull = [self.clip(torch.zeros_like(z))], gradient.abs() + blur
            if self.bounds is not None:  # towards a bound, the conjugate is finite, and is attained at a corner
                ends = self.bounds.isfinite()
                pull = (torch.stack([gradient, -gradient]) + blur).masked_fill_(ends, 0.0).amax(0)
                corners += torch.where(ends, self.bounds, corners[0]).unbind()
            scale = torch.where(pull > l1, l1 / pull, 1.0).amin(1, keepdim=True)
            terms = [scale * (gradient * (z - t) + blur * (z - t).abs()) + l1 * (z.abs() - t.abs()) for t in corners]
            gap = gap.fmin(torch.stack(terms).amax(0).sum(1) + (1 - scale[:, 0]).square() * objective)
        return objective, relative(gap.clamp_(min=0) + ROUNDING * (reach.square() + objective), objective)


def relative(excess: Tensor, objective: Tensor) -> Tensor:
    """A bound on objective − optimum, as a share of the optimum. NaN becomes infinity."""
    return (excess / (objective - excess).clamp_(min=1e-300)).nan_to_num_(math.inf, math.inf)
