"""The weights P = rho·diag(rows) of the constraints: equilibrated at the start, and then balanced."""

import math
import os

import torch
from torch import Tensor

from torchadmm.linalg.iterative import gaussian
from torchadmm.metrics.measurement import Shares
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.grouped import Grouped
from torchadmm.problems.two_block.lifting import Joined, Lifted
from torchadmm.problems.two_block.optimality import Optimality
from torchadmm.problems.two_block.side import Side
from torchadmm.solvers.admm.coordinator import balance
from torchadmm.solvers.admm.state import State
from torchadmm.terms.operators import Gram, Linear

_PROBES = 16  # they give a row's norm within a factor of about 2, which is all that equilibration needs
_PASSES = 4  # of Sinkhorn's iteration; a dense matrix needs two
_EVEN_ENOUGH = 100  # weights within this ratio may differ by the probes' noise alone
_MARGIN = 100
_REACH = float(os.environ.get("RE", 0.45))
_PROBING_REACH = 0.8
_RHO_REACH = 30  # the ratio ‖y‖/‖z‖ gives only rho's order of magnitude


def equilibrate(earlier: Side, later: Side) -> Tensor:
    """Weights with a geometric mean of 1, under which no constraint's or variable's unit matters."""
    one = earlier.origin.new_ones(())
    rigid = [side.linear.diagonal for side in (later, earlier) if side.proximable and not side.takes_weights]
    if rigid or earlier.inner.convolves:  # a prox that takes one step needs equal weights on its variable
        rows = rigid[0] ** -2 if rigid else one
    else:
        side = later if later.curvature().any() and not earlier.curvature().any() else earlier
        rows = pooled(later, _row_weights(side.linear, side.curvature()))
    return rows / geometric_mean(rows) if rows.max() > _EVEN_ENOUGH * rows.min() or (rigid and rows.ndim) else one


def _row_weights(linear: Linear, curvature: Tensor) -> Tensor:
    """1/Σⱼ(Kᵢⱼ²/hⱼ), the curvature that a constraint meets (Giselsson and Boyd, 2017).

    h is the diagonal of the Hessian. Where that is zero, the column's weighted norm stands in, as in Sinkhorn's method.
    """
    if isinstance(linear, Lifted):
        rows = _row_weights(linear.top, curvature)
        return torch.cat([rows, _columns(linear.top, rows, curvature)])
    if linear.diagonal is not None:
        return _filled(_filled(curvature) / linear.diagonal**2)
    rows, probes = curvature.new_ones(linear.shape.numel()), gaussian((_PROBES, len(curvature)), curvature, seed=0)
    for _ in range(1 if curvature.all() else _PASSES):
        rows = _filled(1 / linear.apply(_columns(linear, rows, curvature).rsqrt() * probes).square().mean(0))
    return rows


def _columns(linear: Linear, rows: Tensor, curvature: Tensor) -> Tensor:
    return curvature if curvature.all() else _filled(curvature.where(curvature > 0, Gram(linear, rows).diagonal()))


def _filled(values: Tensor) -> Tensor:
    """With the typical value in place of any that is zero or not finite."""
    known = (values > 0) & values.isfinite()
    return torch.where(known, values, geometric_mean(values[known]) if known.any() else 1.0)


def geometric_mean(values: Tensor) -> float:
    return math.exp(float(values.log().mean()))


def pooled(side: Side, values: Tensor) -> Tensor:
    """One value for each constraint, averaged over those whose variables form a group of the side's penalty."""

    def average(penalty: Penalty | None, own: Tensor) -> Tensor:
        if isinstance(penalty, Joined):
            return torch.cat(list(map(average, penalty.parts, own.split(penalty.sizes))))
        return penalty.sums(own) / penalty.sums(torch.ones_like(own)) if isinstance(penalty, Grouped) else own

    diagonal = side.linear.diagonal
    return values if diagonal is None else average(side.term.penalty, values * diagonal**2) / diagonal**2


def secants(later: Side, weights: Tensor, y_move: Tensor, z_move: Tensor) -> Tensor:
    """|Δyᵢ/Δzᵢ|, the curvature of g that a constraint met: infinite on a kink or a bound, and zero on a flat piece."""
    ratio = pooled(later, y_move.square() / weights) / pooled(later, z_move.square() * weights)
    return weights * ratio.nan_to_num(nan=1.0).sqrt()


def safe_range(test: Optimality, magnitude: float, probing: bool = False) -> tuple[float, float]:
    """The weights, in units of rho, that neither magnify rounding errors to the residuals' size nor ruin a factor.

    A step that only probes for a flat direction may go lower.
    """
    natural = test.latest.multiplier / magnitude if magnitude else test.latest.rho
    reach = min(max(*test.errors(), test.tol, test.eps**0.5) / (_MARGIN * test.eps), test.eps**-_REACH)
    lowest = max(natural, test.curvature) / (test.eps**-_PROBING_REACH if probing else reach)
    return lowest, max(natural * reach, lowest)


def reweigh(state: State, weights: Tensor) -> None:
    reach = torch.finfo(weights.dtype).max ** 0.5
    weights = weights.clamp(1 / reach, reach)
    state.rho = geometric_mean(weights)
    state.metric = Shares.uniform(weights / state.rho)
    state.forget()


def steer_rho(state: State, test: Optimality, inverse: bool = False) -> None:
    mode = os.environ.get("STEER", "old")
    report = state.report
    if mode == "test":
        errors = test.errors()
        return balance(state, *(errors[::-1] if inverse else errors))
    if mode == "moves":
        return balance(state, report.primal_residual, report.dual_residual)
    size = report.z_norm or 0.01 * (state.control.first_residual or 0.0)
    if not size > 0:
        return
    ratio = report.y_norm / size
    primal, dual = report.primal_residual, ratio * report.dual_residual
    if min(primal, dual) > 1e-6 * max(primal, dual):
        ratio *= min(max(primal / dual, 1 / _RHO_REACH), _RHO_REACH)
    balance(state, ratio, 1.0)
