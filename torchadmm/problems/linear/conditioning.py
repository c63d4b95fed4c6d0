"""The signs that a linear fit is too ill-conditioned for its Gram matrix, and needs the Hessian's square root."""

import math
from typing import Any

from torchadmm.problems.linear.expansion import LARGEST_EXPANSION
from torchadmm.problems.linear.newton import NewtonStrategy
from torchadmm.problems.linear.state import LinearState
from torchadmm.problems.linear.strategy import Strategy
from torchadmm.result import Iteration

# An error of the first share of the first slopes leaves only rounding in the objective; a gap beyond the second then
# comes from the certificate, and not from the point.
_FAINT, _FAR = 1e-8, 1e-3
_FEW_STEPS = 8  # each should gain two digits or more


def faint(state: LinearState[Any], strategy: Strategy[Any], certify: bool) -> bool:
    """Whether the penalty is lost in the gradient's rounding, so that only a thorough survey can find a gap."""
    forecast = state.stage.forecast
    if state.thorough or state.noise or state.multipliers is not None or not certify:
        return False
    return (
        forecast.error <= _FAINT * state.slope_size
        and _FAR < forecast.gap < math.inf
        and may_take_root(state, strategy, certify)
    )


def misled(state: LinearState[Any], strategy: Strategy[Any], row: Iteration) -> bool:
    """Whether Newton steps on least squares' own Gram matrix have failed to finish, which rounding explains."""
    model, costs = state.stage.curvature, strategy.data.costs
    exact = costs.quadratic and model.metric == "full" and model.fraction == 1 and model.precise
    if not (exact and isinstance(strategy, NewtonStrategy) and state.unsurveyed == _FEW_STEPS):
        return False
    return row.iteration * costs.iteration(len(state.coordinates)) >= costs.rooted_step(len(state.coordinates))


def may_take_root(state: LinearState[Any], strategy: Strategy[Any], certify: bool) -> bool:
    """Whether the working set's Gram matrix may be formed and shared."""
    kept = strategy.options.private or (strategy.options.keeps_curvature and certify)
    return not kept and strategy.data.features_among(state.coordinates) <= LARGEST_EXPANSION
