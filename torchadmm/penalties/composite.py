"""A quadratic model plus a proximable function, minimised roughly by ADMM on one factorisation."""

import torch
from torch import Tensor

from torchadmm.metrics.base import Metric
from torchadmm.penalties.base import Penalty

_RHO = 0.2  # times the diagonal, which overstates the curvature of correlated columns in most directions
_RELAXATION = 1.8  # near 2, where the worst-case rate on a strongly convex quadratic is best
_CHECK_EVERY = 4  # the test costs several passes over the vectors, and a read from the device
_ACCURACY, _ITERATIONS = 0.02, 60  # only the support is wanted


def split_quadratic(
    model: Metric,
    damping: float,
    penalty: Penalty,
    x: Tensor,
    gradient: Tensor,
    subgradient: Tensor,
) -> tuple[Tensor, Tensor]:
    """Approach argmin g(u) + gradientᵀ(u − x) + ½‖u − x‖² in model + damping·I, from x and a subgradient of g there.

    Returns u and a subgradient there, once an iteration moves by a small share of the distance from x. Ten to twenty
    usually find the support however correlated the columns are; the last digits are better left to Newton steps.
    """
    diagonal = model.diagonal + damping
    weight = _RHO * diagonal.clamp(min=1e-6 * float(diagonal.max())).to(x.dtype)
    step = 1 / weight
    if not penalty.takes_step_vector:
        weight, step = weight.mean().expand(len(x)), 1 / weight.mean()
    solve = model.solver(weight + damping, repeated=True)
    constant = torch.addcmul(gradient, weight, x).neg_()
    source = torch.addcmul(x, step, subgradient)
    u = penalty.prox(source, step)
    for iteration in range(1, _ITERATIONS + 1):
        gap = solve(torch.addcmul(constant, weight, torch.lerp(source, u, 2.0))).add_(x).sub_(u)
        source = source.add(gap, alpha=_RELAXATION)
        u = penalty.prox(source, step)
        if iteration % _CHECK_EVERY == 0 and gap.square_() @ weight <= _ACCURACY**2 * ((u - x).square_() @ weight):
            break
    return u, weight * (source - u)
