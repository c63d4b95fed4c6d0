"""How far one side's function is from its best value, in the objective's own units."""

import math
import time
from dataclasses import replace

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.two_block.block import SideState, Weights
from torchadmm.problems.two_block.side import Side
from torchadmm.solvers.admm.inner.subproblem import Limits
from torchadmm.terms.functions import Term
from torchadmm.terms.gradient_check import contradicts
from torchadmm.terms.smooth import EXHAUSTED

_ROUNDINGS = 16  # of an entry of the error, which is a difference of sums
_SHORT = 1e-6  # of a move; a function that is not finite even there has its point on the edge of its domain
_SHORTER = 1e3  # times; such a step keeps three more digits, and still moves where the function curves sharply
_TRIAL_STEPS = 30  # Newton's method has then made nearly all of its gain


def repair_cost(side: Side, x: Tensor, violation: Tensor, beyond: float = math.inf) -> float:
    """The change in the side's function if its variable alone met the constraint, where it can.

    It is `beyond` if that move leaves the function's domain from inside.
    """
    if side.linear.diagonal is None:
        return 0.0
    move = violation / side.linear.diagonal
    cost = abs(value_or_nan(side.term, x - move) - side.term.value(x))
    if math.isfinite(cost):
        return cost
    return beyond if math.isfinite(value_or_nan(side.term, x - _SHORT * move)) else 0.0


def value_or_nan(term: Term, x: Tensor) -> float:
    try:
        return term.value(x)
    except EXHAUSTED:
        raise
    except Exception:  # the point is of our choosing, and may lie outside the function's domain
        return math.nan


def has_false_gradient(side: Side, x: Tensor, objective: float) -> bool:
    """Whether the smooth part's values refute its gradient near x, where a missing term no longer hides."""
    if (smooth := side.term.smooth) is None or smooth.quadratic:
        return False
    reach = (objective / len(x) / side.curvature(x)).sqrt()
    return contradicts(smooth.value_and_gradient, x, reach.where(reach.isfinite() & (reach > 0), 1 + x.abs()))


def estimated_gain(side: Side, state: SideState, y: Tensor, weights: Weights) -> tuple[float, float]:
    """What removing the error e = ∂h(x) + Kᵀy would gain, as an amount plus a share of the objective.

    The amount is eⱼ²/(2·Hⱼⱼ) where h curves, and elsewhere |eⱼxⱼ|, the entry's term of the duality gap. The share is
    lost by shrinking y until a norm's dual constraint holds, and counts however nearly columns depend on each other.
    """
    error = side.error(state, y).abs_().sub_(side.noise(state, y, weights), alpha=_ROUNDINGS).clamp_(min=0)
    curvature = side.curvature(state.x)
    amount = float(torch.where(curvature > 0, error.square() / (2 * curvature), error * state.x.abs()).sum())
    if not (isinstance(penalty := side.term.penalty, Regulariser) and penalty.kinked.any()):
        return amount, 0.0
    return amount, min(float((error / penalty.threshold)[penalty.kinked].max()), 1.0) ** 2


def prox_gain(side: Side, state: SideState, y: Tensor, rho: float | None) -> float:
    """What a prox step under `rho`, if given, would gain. A step that rounding undoes cannot show the error."""
    if rho is None or not side.proximable:
        return 0.0
    return rho * side.norm(_trial(side, state, y, Weights(rho, side.rows)).image - state.image) ** 2 / 2


def prox_error(side: Side, state: SideState, y: Tensor, weights: Weights) -> float:
    """What a far shorter prox step gains, by the function's values. A user's prox may lose its digits on a long one."""
    if not side.proximable or side.takes_weights:
        return 0.0
    trial = _trial(side, state, y, weights._replace(rho=weights.rho * _SHORTER))
    gain = value_or_nan(side.term, state.x) - value_or_nan(side.term, trial.x) + dot(y, state.image - trial.image)
    return gain if gain > 0 else 0.0


def newton_gain(side: Side, state: SideState, y: Tensor, weights: Weights, deadline: float) -> float:
    """What a step under `weights` would gain. Where they hold only the active constraints, it is Newton's decrement."""
    move = _trial(side, state, y, weights, deadline).x - state.x
    return abs(dot(side.error(state, y), move)) / 2 if time.monotonic() < deadline else math.inf  # it was cut short


def _trial(side: Side, state: SideState, y: Tensor, weights: Weights, deadline: float = math.inf) -> SideState:
    trial = replace(state, coupling=None)
    side.solve(trial, y, state.image, weights, 1, Limits(None, _TRIAL_STEPS, deadline, reduction=1e-3))
    return trial
