"""The group lasso with bounds, with its own strength for each coefficient."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.linalg import reproducible
from torchadmm.linalg.iterative import pcg
from torchadmm.linalg.kernels import cholesky_solve, dot, take
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.base import Metric
from torchadmm.metrics.rooted import Rooted
from torchadmm.penalties.regulariser import Regulariser, split_quadratic

_FEW = 50  # entering coordinates; for more, splitting finds the active groups faster than Newton steps do
_STEPS = 100  # a guard against cycling on rounding error: Newton's method needs far fewer
_PINNINGS = 12  # each costs a solve; after that, the step is halved instead
_HALVINGS = 60  # enough to exhaust float64's 53 bits
_PRODUCTS = 60  # conjugate gradients need one more than the rank of the model's corrections
_NEGLIGIBLE = 1e-10  # of what the steps before have gained
_RANGE = 2.0**288  # a group's norm lies within this factor of 1, or counts as zero


@dataclass(frozen=True)
class Grouped(Regulariser):
    """Σ over groups of ‖strength∘x‖₂, subject to bounds[0] ≤ x ≤ bounds[1] if there are bounds.

    `labels` numbers each coordinate's group from 0. A coordinate of strength zero is unpenalised, whatever its label.
    """

    strength: Tensor
    labels: Tensor
    bounds: Tensor | None = None

    def value(self, x: Tensor) -> Tensor:
        return reproducible.total(self._totals((self.strength * x).square()).sqrt())

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        """xᵢ = vᵢ·t / (t + stepᵢ·strengthᵢ²), clipped, where t is the penalty of the group's answer."""
        if self.bounds is None and self._even and not (isinstance(step, Tensor) and step.ndim):
            lengths = self._totals(v.square()).sqrt_()
            kept = (1 - step * self._strengths / lengths).clamp_(min=0).nan_to_num_(nan=1.0)
            return v * kept.index_select(0, self.labels)
        thresholds = step * self.strength.square()

        def point(norm: Tensor) -> Tensor:
            return torch.where(thresholds > 0, v * (norm / (norm + thresholds)), v)

        if self.bounds is not None:
            return self._consistent(point)
        return point(self._shrunk_norms(self.strength * v, thresholds + self.unpenalised))

    @property
    def threshold(self) -> Tensor:
        return self.strength

    @cached_property
    def unpenalised(self) -> Tensor:
        return ~self.kinked

    def restrict(self, indices: Tensor | slice) -> "Grouped":
        labels = self.labels[indices].unique(return_inverse=True)[1]
        return Grouped(self.strength[indices], labels, None if self.bounds is None else self.bounds[:, indices])

    def complete(self, chosen: Tensor) -> Tensor:
        return chosen | (self.kinked & (self.sums((chosen & self.kinked).double()) > 0))

    def promise(self, violation: Tensor) -> Tensor:
        return (self.sums(violation.square()) / self.sums(torch.ones_like(violation))).sqrt_()

    def violation(self, x: Tensor, gradient: Tensor) -> Tensor:
        """In a group at zero, "shortest" is measured in the norm that the strengths define."""
        norm = self.norms(self.strength * x)
        subgradient = self.projected(x, gradient + self.strength * self.direction(x, norm))
        excess = (1 - 1 / self.norms(subgradient * self._inverse)).clamp_(min=0)
        return torch.where(self.kinked & (norm == 0), subgradient * excess, subgradient)

    def dual_scales(self, u: Tensor) -> list[float]:
        endless = u if self.bounds is None else u * torch.where(u > 0, self.bounds[1], self.bounds[0]).isinf()
        if endless[self.unpenalised].any():
            return [0.0]
        longest = (float(self.norms(part * self._inverse).max()) for part in (endless, u))
        return sorted({1 / max(length * (1 + 1e-14), 1.0) for length in longest})

    def conjugate(self, u: Tensor) -> float:
        if self.bounds is None:
            return 0.0
        ascent = torch.where(self.kinked, u * self._inverse**2, u.masked_fill(u != 0, math.inf).copysign(u))
        maximiser = self._consistent(lambda norm: torch.where(self.kinked, ascent * norm, ascent))
        value = reproducible.dot(u, maximiser) - float(self.value(maximiser))
        return math.inf if math.isnan(value) else value

    def minimise(
        self, model: Metric, damping: float, x: Tensor, gradient: Tensor, tolerance: float, deadline: float = math.inf
    ) -> Tensor:
        """A proximal gradient step chooses the active groups, on which g is smooth, and a Newton step follows."""
        search = _Search(self, model, damping, x, gradient)
        subgradient = self.violation(x, gradient)
        if int(((x == 0) & (subgradient != 0)).sum()) > _FEW:
            search.accept(split_quadratic(model, damping, self, x, gradient, subgradient - gradient)[0])
        for _ in range(_STEPS):
            if float(self.violation(search.x, search.gradient).norm()) <= tolerance or time.monotonic() >= deadline:
                break
            if search.proximal_step() + search.newton_step() <= 0:
                break
        return search.x

    def minimise_exactly(self, model: Rooted, x: Tensor, gradient: Tensor, deadline: float) -> Tensor:
        search, gained = _Search(self, model, 0.0, x, gradient), 0.0
        for _ in range(_STEPS):
            gained += (gain := search.proximal_step() + search.newton_step())
            if gain <= _NEGLIGIBLE * gained or time.monotonic() >= deadline:
                break
        return search.x

    @cached_property
    def _count(self) -> int:
        return int(self.labels.max()) + 1 if len(self.labels) else 0

    @cached_property
    def _strengths(self) -> Tensor:
        """One from each group."""
        return self.strength.new_zeros(self._count).scatter_(0, self.labels, self.strength)

    @cached_property
    def _even(self) -> bool:
        """Whether each group has one strength."""
        return torch.equal(self._strengths[self.labels], self.strength)

    @cached_property
    def _inverse(self) -> Tensor:
        return self.strength.reciprocal().masked_fill_(self.unpenalised, 0.0)

    @cached_property
    def _totals(self) -> reproducible.GroupSums:
        return reproducible.GroupSums(self.labels, self._count)

    def sums(self, values: Tensor) -> Tensor:
        """For each coordinate, the sum over its group."""
        return self._totals(values)[self.labels]

    def norms(self, values: Tensor) -> Tensor:
        return self._totals(values.square()).sqrt_()[self.labels]

    def direction(self, x: Tensor, norm: Tensor) -> Tensor:
        return (self.strength * x / norm).masked_fill_(norm == 0, 0.0)

    def _shrunk_norms(self, v: Tensor, thresholds: Tensor) -> Tensor:
        """The roots t of 1/‖v/(t + thresholds)‖ = 1. The left side is concave, so Newton's method climbs to them."""
        norms = v.new_zeros(self._count)
        for _ in range(_STEPS):
            shifted = norms[self.labels] + thresholds
            squares = (v / shifted).square()
            length = self._totals(squares).sqrt()
            unsettled = length > 1 + 8 * torch.finfo(v.dtype).eps
            if not unsettled.any():
                break
            norms = torch.where(unsettled, norms + (length - 1) * length**2 / self._totals(squares / shifted), norms)
        return norms[self.labels]

    def _consistent(self, point: Callable[[Tensor], Tensor]) -> Tensor:
        """clip(point(t)) at the t that is its own group norm. Norm ÷ t never rises with t, so bisect log t."""
        norm, factor = torch.full_like(self.strength, 1 / _RANGE), _RANGE
        for _ in range(_HALVINGS):
            trial = norm * factor
            longer = self.norms((self.strength * self.clip(point(trial))).masked_fill_(self.unpenalised, 0.0)) > trial
            norm, factor = torch.where(longer, trial, norm), math.sqrt(factor)
        return self.clip(point(norm.masked_fill_(norm == 1 / _RANGE, 0.0)))


class _Search:
    """Descent on a damped quadratic model plus the penalty. Each step returns how much it gained."""

    def __init__(self, penalty: Grouped, model: Metric, damping: float, x: Tensor, gradient: Tensor) -> None:
        self.penalty, self.model, self.damping, self.x, self.gradient = penalty, model, damping, x, gradient
        self.diagonal = model.diagonal + damping
        self.length = 1.0

    def proximal_step(self) -> float:
        for _ in range(_HALVINGS):
            steps = self.length / self.diagonal
            target = self.penalty.prox(self.x - steps * self.gradient, steps)
            move = target - self.x
            if dot(move, self._image(move)) <= 1.5 * dot(move, move / steps):
                return self.accept(target)
            self.length /= 2
        return 0.0

    def newton_step(self) -> float:
        """Pin the groups that the step turns round, and what crosses a bound, then solve again for the rest."""
        penalty, x = self.penalty, self.x
        norm = penalty.norms(penalty.strength * x)
        radial = penalty.strength * penalty.direction(x, norm)
        subgradient, free = self.gradient + radial, penalty.inside(x) & (penalty.unpenalised | (norm > 0))
        curvature = norm.reciprocal().masked_fill_(norm == 0, 0.0)
        shift, downdate = penalty.strength.square() * curvature, radial * curvature.sqrt()

        def project(target: Tensor) -> Tensor:
            turned = penalty.kinked & (penalty.sums(radial * target) <= 0)
            return penalty.clip(target.masked_fill(turned, 0.0))

        newton = self._solve(free, shift, downdate, -subgradient)
        ideal, target = -dot(subgradient, newton) / 2, x + newton
        best, most = x, 0.0
        for _ in range(_PINNINGS):
            landed = project(target)
            if (gain := self._gain(landed)) > most:
                best, most = landed, gain
            if most >= ideal / 2 or torch.equal(landed, target):
                break
            free = free & (landed == target)
            pinned = (landed - x).masked_fill_(free, 0.0)
            right = -subgradient - self._curve(pinned, shift, downdate)
            target = torch.where(free, x + self._solve(free, shift, downdate, right), landed)
        length = 0.5
        while most < length * ideal / 4 and length > 1e-9:
            landed = project(x + length * newton)
            if (gain := self._gain(landed)) > most:
                best, most = landed, gain
            length /= 2
        return self.accept(best)

    def _solve(self, free: Tensor, shift: Tensor, downdate: Tensor, right: Tensor) -> Tensor:
        """Newton's equation where `free`. In each group, g's Hessian is diag(shift) − downdate·downdateᵀ."""
        indices, labels = free.nonzero()[:, 0], self.penalty.labels
        if isinstance(self.model, Rooted):  # that Hessian is a scaled projection, and so its own root's square
            root, radial = shift.sqrt().diag(), (downdate * shift.rsqrt()).nan_to_num_(0.0)
            root -= torch.outer(radial, downdate).mul_(labels[:, None] == labels)
            return Rooted(torch.cat([self.model.root, root])).solve_free(free, torch.zeros_like(shift), right)
        if isinstance(self.model, Assembled):
            block = take(take(self.model.matrix, indices, 0), indices, 1).double()
            block -= torch.outer(downdate[indices], downdate[indices]).mul_(labels[indices, None] == labels[indices])
            factor = Assembled(block).factor(None, shift[indices] + self.damping)
            return torch.zeros_like(right).index_copy_(0, indices, cholesky_solve(factor, right[indices]))
        # Conjugate gradients, preconditioned by the Sherman–Morrison inverse of all but the model's low-rank part.
        inverse = free / (self.diagonal + shift)
        scaled = downdate * inverse
        room = (1 - self.penalty.sums(downdate * scaled)).clamp_(min=1e-14)
        enough = 1e-6 * float((right * free).norm())
        return pcg(
            lambda v: self._curve(v, shift, downdate) * free,
            right * free,
            lambda v: inverse * v + scaled * self.penalty.sums(scaled * v) / room,
            lambda residual, products: products >= _PRODUCTS or float(residual.norm()) <= enough,
        ).x

    def _image(self, move: Tensor) -> Tensor:
        return torch.add(self.model.apply(move), move, alpha=self.damping)

    def _curve(self, move: Tensor, shift: Tensor, downdate: Tensor) -> Tensor:
        return self._image(move) + shift * move - downdate * self.penalty.sums(downdate * move)

    def _gain(self, target: Tensor) -> float:
        """The decrease of the objective, with ‖a‖ − ‖b‖ = (a − b)ᵀ(a + b) ÷ (‖a‖ + ‖b‖), which does not cancel."""
        strength, move = self.penalty.strength, target - self.x
        lengths = self.penalty.norms(strength * target) + self.penalty.norms(strength * self.x)
        secant = strength * self.penalty.direction(target + self.x, lengths)
        return -dot(self.gradient + secant + self._image(move) / 2, move)

    def accept(self, target: Tensor) -> float:
        if not (gain := self._gain(target)) > 0:
            return 0.0
        self.x, self.gradient = target, self.gradient + self._image(target - self.x)
        return gain
