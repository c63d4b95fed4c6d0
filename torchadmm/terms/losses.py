"""Losses of a linear model's scores: value, derivatives and conjugate.

Scores s, targets y and slopes have one row for each output and one column for each sample.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

_LARGEST_SCORE = 300.0  # a trial step that overshoots must stay finite, so that the line search can reject it
_TINY = 1e-300  # it stands for zero under a logarithm, as infinities are slow
_FAR = 50.0  # a mean that is exp(this) times its count is all of the loss
_NARROW = 0.01  # of the targets' deviation; a Huber loss with a smaller delta is as good as kinked


@dataclass(frozen=True)
class Curvature:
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

    def raised(self, floor: float) -> "Curvature":
        """With about this much more. Coupled outputs keep the form diag(p) − ppᵀ ÷ Σp."""
        if self.coupling is None:
            return Curvature(self.diagonal + floor)
        mass = self.coupling + floor
        whole = mass.sum(0)
        return Curvature(mass * (whole - mass) / whole, mass * whole.rsqrt())

    def take(self, samples: Tensor | slice) -> "Curvature":
        return Curvature(self.diagonal[:, samples], None if self.coupling is None else self.coupling[:, samples])


class Loss(ABC):
    """A convex loss that is never negative."""

    quadratic: ClassVar[bool] = False
    attained: ClassVar[bool] = True  # every row's loss is least at finite scores
    #: A row's loss depends on its own scores alone. If not, the methods take a whole shard, and only the weighted
    #: sums of their values mean anything. Slopes and curvatures are still per unit of a row's weight.
    separable: ClassVar[bool] = True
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

    def inward(self, targets: Tensor) -> Tensor:
        """The side from which a slope tends to zero, where it never gets there; and elsewhere 0."""
        return torch.zeros_like(targets)

    def margins(self, slope: Tensor, targets: Tensor) -> Tensor:
        """Linear in the slopes: what tends to zero wherever the loss falls for ever. Elsewhere it is 0."""
        return slope * (self.inward(targets) != 0)

    def unseparated(self, slope: Tensor, targets: Tensor) -> Tensor:
        """Where the loss may not keep falling as all scores grow in proportion."""
        return (self.inward(targets) == 0) | (slope.abs() >= 0.5)

    def on(self, rows: slice) -> "Loss":
        """The loss of some of the rows, which matters to one that has a parameter for each."""
        return self

    def constant_score(self, mean: Tensor) -> Tensor:
        """A good intercept for targets with this mean."""
        return torch.zeros_like(mean)

    def mean_curvature(self, mean: Tensor) -> float:
        """At most this, at the fit of targets with this mean."""
        return 1.0

    def in_units(self, unit: float) -> "Loss":
        """The loss of targets divided by `unit`, which matters to a loss that has a threshold."""
        return self


def plogp(p: Tensor) -> Tensor:
    """p·log(p), and infinity where p is negative by more than rounding."""
    return (p * p.clamp(min=_TINY).log()).masked_fill_(p < -1e-15, math.inf)


class Squared(Loss):
    """(s − y)²/2."""

    quadratic = True
    degree = 2

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residual = scores - targets
        return residual[0].square() / 2, residual

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature(torch.ones_like(scores))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * (dual / 2 + targets))[0]


class Logistic(Loss):
    """log(1 + exp(−y·s)), for y = ±1."""

    attained = False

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

    def inward(self, targets: Tensor) -> Tensor:
        return -targets

    def constant_score(self, mean: Tensor) -> Tensor:
        return 2 * mean.clamp(-1 + 1e-15, 1 - 1e-15).atanh()


class Multinomial(Loss):
    """log Σₖ exp(sₖ) − yᵀs, for one-hot y."""

    attained = False

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        shifted = scores - scores.amax(0)
        own = (shifted * targets).sum(0)
        # Smaller odds are lost in rounding, and their products would be subnormal numbers, which are slow.
        odds = shifted.clamp_(min=math.log(torch.finfo(scores.dtype).tiny) / 2).exp_()
        total = odds.sum(0)
        return total.log().sub_(own), odds.div_(total).sub_(targets)

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        probability = slope + targets
        return Curvature(probability * (1 - probability), probability)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        # The domain also asks that each sample's dual sums to zero. A slope does, and so does a curvature's image.
        return plogp(dual + targets).sum(0)

    def inward(self, targets: Tensor) -> Tensor:
        return 1 - len(targets) * targets.double()

    def constant_score(self, mean: Tensor) -> Tensor:
        scores = mean.clamp(min=1e-15).log()
        return scores - scores.mean()


class Poisson(Loss):
    """Half the Poisson deviance under a log link: exp(s) − y − y·(s − log y), for y ≥ 0."""

    attained = False

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        scores = scores.clamp(max=_LARGEST_SCORE)
        mean, excess = scores.exp(), scores.sub_(targets.clamp(min=_TINY).log_())
        far = excess.sub(_FAR).sign_().clamp_(min=0)  # 1 or 0, which is faster than a mask
        # Near the fit, the terms of the plain formula are about y·log y and cancel.
        near = excess.clamp_(max=_FAR).expm1().sub_(excess).mul_(targets)
        return near.lerp_(mean, far)[0], mean - targets

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature(scores.clamp(max=_LARGEST_SCORE).exp())

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        mean, positive = dual + targets, targets.clamp(min=_TINY)
        change = dual / positive
        near = mean * change.clamp(-0.5, 0.5).log1p_() + dual * positive.log()
        return (torch.where(change.abs() < 0.5, near, plogp(mean) - plogp(targets)) - dual)[0]

    def inward(self, targets: Tensor) -> Tensor:
        return (targets == 0).double()

    def constant_score(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=_TINY).log()

    def mean_curvature(self, mean: Tensor) -> float:
        return float(mean)


class Hinged(Loss):
    """A loss with one kink: max(low·(s − y), high·(s − y)), with low ≤ 0 ≤ high.

    Split the scores off as u = Xw. In the augmented Lagrangian of that constraint, u can be minimised out in closed
    form, which leaves a smooth function of w: the `Augmented` loss. Its slope is the next multiplier. Minimising it and
    updating the multiplier, in turn, converges to the optimum of the kinked loss itself (Rockafellar, 1976).
    """

    @abstractmethod
    def slopes(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """low and high."""

    def augmented(self, multiplier: Tensor, stiffness: float) -> Loss:
        return Augmented(self, multiplier, stiffness)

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
        return targets.new_full((), -self.quantile), targets.new_full((), 1 - self.quantile)


@dataclass(frozen=True)
class Hinge(Hinged):
    """max(0, 1 − y·s), for y = ±1."""

    def slopes(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return (-targets).clamp_(max=0), (-targets).clamp_(min=0)


@dataclass(frozen=True)
class Augmented(Loss):
    """min over u of loss(u) + multiplier·(s − u) + stiffness·(s − u)²/2, for one shard's rows."""

    loss: Hinged
    multiplier: Tensor
    stiffness: float

    def on(self, rows: slice) -> Loss:
        return Augmented(self.loss, self.multiplier[:, rows], self.stiffness)

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residual = scores - targets
        slope = torch.add(self.multiplier, residual, alpha=self.stiffness).clamp_(*self.loss.slopes(targets))
        return (slope * residual).sub_((slope - self.multiplier).square_(), alpha=0.5 / self.stiffness)[0], slope

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        low, high = self.loss.slopes(targets)
        return Curvature(((low < slope) & (slope < high)).to(slope.dtype).mul_(self.stiffness))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return self.loss.conjugate(dual, targets) + (dual - self.multiplier)[0].square() / (2 * self.stiffness)


@dataclass(frozen=True)
class Huber(Loss):
    """r²/2 where the residual r = s − y is within ±delta, and delta·(|r| − delta/2) beyond.

    With a `multiplier` m and a `softness` c: the maximum over |θ| ≤ delta of θ·r − θ²/2 − c·(θ − m)²/2.
    """

    delta: float
    multiplier: Tensor | float = 0.0
    softness: float = 0.0

    degree = 2

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        residual = scores - targets
        slope = ((residual + self.softness * self.multiplier) / (1 + self.softness)).clamp_(-self.delta, self.delta)
        return (slope * residual - self._quadratic_part(slope))[0], slope

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Curvature((slope.abs() < self.delta).to(slope.dtype) / (1 + self.softness))

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * targets + self._quadratic_part(dual)).masked_fill_(
            dual.abs() > self.delta * (1 + 1e-15), math.inf
        )[0]

    def on(self, rows: slice) -> Loss:
        return replace(self, multiplier=self.multiplier[:, rows]) if isinstance(self.multiplier, Tensor) else self

    def in_units(self, unit: float) -> "Huber":
        return (NarrowHuber if self.delta < _NARROW * unit else Huber)(self.delta / unit)

    def _quadratic_part(self, dual: Tensor) -> Tensor:
        squares = dual.square() + self.softness * (dual - self.multiplier).square() if self.softness else dual.square()
        return squares / 2


class NarrowHuber(Huber, Hinged):
    """So few rows fall within delta that Newton steps see a kink, so the loss is split as a hinged one is."""

    def slopes(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return targets.new_full((), -self.delta), targets.new_full((), self.delta)

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> Curvature:
        return Hinged.curvature(self, scores, targets, slope)

    def augmented(self, multiplier: Tensor, stiffness: float) -> Loss:
        return Huber(self.delta, multiplier, 1 / (stiffness * self.delta))
