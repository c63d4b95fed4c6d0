"""One block's proximal step on the augmented Lagrangian L: lines 4 to 9 of Maia et al.'s Algorithm 2.

With the other blocks held, and q = y + ρ(Ax − b), block t moves by

    d ≈ argmin f(x + d) + qᵀAₜd + ‖Aₜd‖²_ρ/2 + ‖d‖²_D/2λ + hₜ(xₜ + d).

The move d is kept apart from x, whose last digit a large ρ would otherwise magnify into the gradient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg.kernels import dot
from torchadmm.solvers.nonconvex.state import Block, EvaluatedPoint

SIGMA_1, SIGMA_2 = 1 / 8, 1.0  # the relative error allowed to a block; the paper asks σ₁ ≤ 1/8 and σ₂ > 0
MAX_HALVINGS = 80  # of λ, in one visit to a block; a factor of 1e-24 is far below what float64 resolves


class NoDescent(ArithmeticError):
    """No step, however short, lowers the augmented Lagrangian as a smooth f would."""


class Trial(NamedTuple):
    """The subproblem at one move."""

    point: EvaluatedPoint
    move: Tensor  # d
    image: Tensor  # Aₜd
    gradient: Tensor  # of all terms but hₜ


class Update(NamedTuple):
    trial: Trial
    subgradient: Tensor  # of hₜ at the new point
    decrease: float  # of L
    steps: int
    accurate: bool


@dataclass
class BlockStep:
    evaluate: Callable[[Tensor], EvaluatedPoint]
    block: Block
    origin: EvaluatedPoint
    multiplier: Tensor  # q
    rho: Tensor
    accelerated: bool
    floor: float  # a residual too small to matter
    budget: int  # steps for one λ

    def __post_init__(self) -> None:
        self.dual_term = self.block.operator.adjoint(self.multiplier)  # Aₜᵀq

    def solve(self) -> Update:
        """Halve λ until the move lowers L as much as it would if the subproblem were convex (line 6)."""
        steps, curvature = 0, self.block.curvature
        for _ in range(MAX_HALVINGS):
            update = self._composite_gradient()
            steps += update.steps
            image = update.trial.image
            length, stretch = floats(self._square(update.trial.move), image.dot(self.rho * image))
            if (1 + SIGMA_2) * update.decrease >= (length / self.block.step + stretch) / 4:
                return update._replace(steps=steps)
            self.block.step /= 2
            self.block.curvature = max(curvature, 1 / self.block.step)  # forget what the rejected move met
        raise NoDescent

    def _composite_gradient(self) -> Update:
        """Algorithm 1, or its accelerated form, until the residual is small beside the progress (36)."""
        span, step = self.block.span, self.block.step
        gradient = self.origin.gradient[span] + self.dual_term
        start = Trial(self.origin, torch.zeros_like(gradient), torch.zeros_like(self.multiplier), gradient)
        rounding = (100 * torch.finfo(gradient.dtype).eps) ** 2 * float(self._dual_square(gradient))
        current, base, streak = start, start, 0
        for steps in range(1, self.budget + 1):
            previous = current
            current, subgradient = self._proximal_step(base)
            if current is start:
                return Update(start, subgradient, 0.0, steps, True)
            remainder, rise, length, residual, *bounds = self._remainder(
                start.point,
                current.point,
                _trapezoid(start, current),
                self._square(current.move),
                self._dual_square(current.gradient + subgradient),
                *self._penalty_rises(current, subgradient),
            )
            decrease = length / (2 * step) - (rise / 2 + remainder) - min(bounds)
            allowed = (SIGMA_1 * length / step + SIGMA_2 * decrease) / (1 + 2 * step)
            if not math.isfinite(residual + allowed):
                break
            if residual <= max(allowed, self.floor**2, rounding):
                return Update(current, subgradient, decrease, steps, True)
            if self.accelerated:  # momentum restarts when the step turns against it
                against = dot(self.block.metric * (current.move - base.move), current.move - previous.move) < 0
                streak = 0 if against else streak + 1
            base = self._extrapolate(previous, current, (streak - 1) / (streak + 2)) if streak > 1 else current
        # A move that is merely slow is kept. One that is still running down a concave stretch needs a shorter λ.
        convex = 0 < dot(current.gradient - start.gradient, current.move) < math.inf
        return Update(current, subgradient, decrease if convex else -math.inf, steps, False)

    def _proximal_step(self, base: Trial) -> tuple[Trial, Tensor]:
        """Step (15), with M found by backtracking, and the subgradient of hₜ that the prox reveals."""
        block, z = self.block, base.point.x[self.block.span]
        while math.isfinite(curvature := block.curvature):
            weight = curvature * block.metric
            target = z - base.gradient / weight
            landed = block.penalty.prox(target, 1 / weight)
            subgradient = (weight * (z - landed) - base.gradient).masked_fill_(landed == target, 0)
            shift = (base.gradient + subgradient) / -weight
            if (length := float(self._square(shift))) == 0:
                return base, subgradient
            trial = self._trial(landed, base.move + shift)
            remainder, curving = self._remainder(base.point, trial.point, shift.dot(trial.gradient - base.gradient))
            met = (curving + 2 * remainder) / length
            if -math.inf < met <= 1.5 * curvature:  # any factor under 2 ensures descent
                block.curvature = max(met, curvature * (0.9 if self.accelerated else 0.1), 0.1 / block.step)
                return trial, subgradient
            block.curvature = min(met, 100 * curvature) if math.isfinite(met) else 10 * curvature
        raise NoDescent

    def _extrapolate(self, previous: Trial, current: Trial, momentum: float) -> Trial:
        shift = momentum * (current.move - previous.move)
        ahead = self._trial(current.point.x[self.block.span] + shift, current.move + shift)
        rises = self._remainder(current.point, ahead.point, _trapezoid(current, ahead))
        return ahead if math.isfinite(sum(rises)) else current  # f may be undefined outside dom h

    def _trial(self, z: Tensor, move: Tensor) -> Trial:
        block = self.block
        x = self.origin.x.clone()
        x[block.span] = z
        point, image = self.evaluate(x), block.operator.apply(move)
        gradient = (point.gradient[block.span] + self.dual_term).add_(block.operator.adjoint(self.rho * image))
        return Trial(point, move, image, gradient.addcmul_(block.metric, move, value=1 / block.step))

    def _remainder(self, old: EvaluatedPoint, new: EvaluatedPoint, *others: Tensor) -> list[float]:
        """What the trapezoid rule misses of f's change, and then the `others`, which are read with it.

        It is zero for a quadratic, or if f's values cannot resolve it.
        """
        span, epsilon = self.block.span, torch.finfo(old.x.dtype).eps
        shift = new.x[span] - old.x[span]
        slopes, *numbers = floats(shift.dot(old.gradient[span] + new.gradient[span]), *others)
        remainder = new.value - old.value - slopes / 2
        if not math.isfinite(remainder):
            return [math.nan, *numbers]
        if abs(remainder) <= 64 * epsilon * (abs(old.value) + abs(new.value)):
            return [0.0, *numbers]
        # f may be a small difference of large terms; but the remainder is cubic, so a short step has none.
        size, length = floats(self._square(old.x[span] - self.block.centre), self._square(shift))
        return [remainder if length > epsilon ** (2 / 3) * max(size, self.block.least_size) else 0.0, *numbers]

    def _penalty_rises(self, trial: Trial, subgradient: Tensor) -> tuple[Tensor, Tensor]:
        """Convexity's bound on the change in hₜ, which holds even when the values are all rounding, and that change."""
        span, value = self.block.span, self.block.penalty.value
        return subgradient.dot(trial.move), value(trial.point.x[span]) - value(self.origin.x[span])

    def _square(self, move: Tensor) -> Tensor:
        return move.dot(self.block.metric * move)

    def _dual_square(self, gradient: Tensor) -> Tensor:
        return gradient.dot(gradient / self.block.metric)


def _trapezoid(old: Trial, new: Trial) -> Tensor:
    """Twice the change in all terms but hₜ, by the trapezoid rule, which subtracts no large values."""
    return (old.gradient + new.gradient).dot(new.move - old.move)
