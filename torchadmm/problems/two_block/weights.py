"""The weights P = rho·diag(rows) of the constraints: equilibrated at the start, and then balanced."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime
from torchadmm.linalg.iterative import gaussian
from torchadmm.metrics.measurement import Shares
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.joined import Joined
from torchadmm.problems.two_block.gap import value_or_nan
from torchadmm.problems.two_block.lifting import Lifted
from torchadmm.problems.two_block.optimality import Optimality
from torchadmm.problems.two_block.side import Side
from torchadmm.solvers.admm.coordinator import balance
from torchadmm.solvers.admm.state import State
from torchadmm.terms.operators import Gram, Linear

_PROBES = 16  # they give a row's norm within a factor of about 2, which is all that equilibration needs
_PASSES = 4  # of Sinkhorn's iteration; a dense matrix needs two
_EVEN_ENOUGH = 100  # weights within this ratio may differ by the probes' noise alone
_MARGIN = 100  # between the rounding error that a weight magnifies and the error that is left
_REACH = 0.45  # weights span ε^(±this), so that a factor under the whole span still has a correct digit or two
_PROBING_REACH = 0.8  # a trial step needs only its order of magnitude
_MOST_CHANGES = 100  # then rho stays, and the theory for a fixed rho applies
_LEAST_STEP = 1.3  # of rho; a smaller one would not repay the product that it costs
_LARGEST_STEP = 10.0  # the ratio of the errors is only a rough guide
_SLOWING = 0.25  # a prox that cannot be equilibrated needs rho to sweep over all of its scales, many times
_PRIMAL_BIAS = 6.0  # the objective's error is linear in the primal error, and quadratic in the dual one


def equilibrate(earlier: Side, later: Side) -> Tensor:
    """Weights with a geometric mean of 1, under which no constraint's or variable's unit matters."""
    one = earlier.origin.new_ones(())
    diagonals = (side.linear.diagonal for side in (later, earlier) if side.proximable and not side.takes_weights)
    rigid = [diagonal for diagonal in diagonals if diagonal is not None]
    if rigid or earlier.inner.convolves:  # a prox that takes one step needs equal weights on its variable
        rows = rigid[0] ** -2 if rigid else one
    else:
        side = later if later.curvature().any() and not earlier.curvature().any() else earlier
        try:
            rows = pooled(later, _row_weights(side.linear, side.curvature()))
        except OutOfTime:
            return one
    return rows / geometric_mean(rows) if rigid and rows.ndim else _unless_even(rows)


def compliances(side: Side) -> Tensor:
    """A block's share of the inverse weights of a sum of images."""
    even = side.origin.new_ones(side.linear.shape.numel())
    try:
        return _compliances(side.linear, _columns(side.linear, even, side.curvature()))
    except OutOfTime:
        return even


def equilibrate_sum(shared: Side, compliance: Tensor) -> Tensor:
    """The weights of z = ΣAᵢxᵢ: the curvature of a least-squares g(z), or else that which the blocks offer."""
    smooth, curvature = shared.term.smooth, shared.curvature()
    if not shared.takes_weights:
        return shared.rows
    return _unless_even(pooled(shared, _filled(curvature if smooth and smooth.quadratic else 1 / compliance)))


def _unless_even(rows: Tensor) -> Tensor:
    return rows / geometric_mean(rows) if rows.max() > _EVEN_ENOUGH * rows.min() else rows.new_ones(())


def _row_weights(linear: Linear, curvature: Tensor) -> Tensor:
    """1/Σⱼ(Kᵢⱼ²/hⱼ), the curvature that a constraint meets (Giselsson and Boyd, 2017).

    h is the diagonal of the Hessian. Where that is zero, the column's weighted norm stands in, as in Sinkhorn's method.
    """
    if isinstance(linear, Lifted):
        rows = _row_weights(linear.top, curvature)
        return torch.cat([rows, _columns(linear.top, rows, curvature)])
    if linear.diagonal is not None:
        return _filled(_filled(curvature) / linear.diagonal**2)
    rows = curvature.new_ones(linear.shape.numel())
    for _ in range(1 if curvature.all() else _PASSES):
        rows = _filled(1 / _compliances(linear, _columns(linear, rows, curvature)))
    return rows


def _compliances(linear: Linear, columns: Tensor) -> Tensor:
    """Σⱼ(Kᵢⱼ²/columnsⱼ), from random products."""
    return linear.apply(columns.rsqrt() * gaussian((_PROBES, len(columns)), columns, seed=0)).square().mean(0)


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


def follow_errors(state: State, test: Optimality) -> None:
    """Residual balancing without a wait, for a step that has neither a factor nor an accelerator to lose."""
    primal, dual = test.expected_errors()
    if not (0 < primal < math.inf and 0 < dual < math.inf) or state.control.rho_changes >= _MOST_CHANGES:
        return
    change = min(max((_PRIMAL_BIAS * primal / dual) ** 0.5, 1 / _LARGEST_STEP), _LARGEST_STEP)
    if max(change, 1 / change) >= _LEAST_STEP:
        state.rho *= change
        state.control.rho_changes += 1
        state.forget()


def follow_moves(state: State, test: Optimality) -> None:
    """Balance the moves of y and z, or else the errors, once the moves would only help one that meets `tol`."""
    errors, moves = test.expected_errors(), (state.report.primal_residual, state.report.dual_residual)
    balance(state, *(errors if errors[moves[0] <= moves[1]] <= test.tol else moves), _SLOWING)


def secant_rho(sides: Sequence[Side]) -> float:
    """The curvature of a parabola through the origin and the functions' values at the start, or 0 if there is none."""
    starts = [(side, side.origin.reshape(-1)) for side in sides]
    values = [abs(value_or_nan(side.term, x)) for side, x in starts]
    size = max(side.norm(side.linear.apply(x)) for side, x in starts)
    return sum(filter(math.isfinite, values)) / size**2 if size else 0.0
