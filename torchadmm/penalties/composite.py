"""A quadratic model plus a proximable function, minimised roughly by ADMM on one factorisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchadmm.metrics.curvature import Model

_RHO = 0.2  # times the diagonal, which overstates the curvature of correlated columns in most directions
_RELAXATION = 1.8  # near 2, where the worst-case rate on a strongly convex quadratic is best
_CHECK_EVERY = 4  # the test costs several passes over the vectors, and a read from the device
_ACCURACY, _ITERATIONS = 0.02, 60  # only the support is wanted


def split_quadratic(
    model: Model,
    damping: float,
    prox: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    gradient: Tensor,
    subgradient: Tensor,
) -> Tensor:
    """Approach argmin g(u) + gradientᵀ(u − x) + ½‖u − x‖² in model + damping·I, from x and a subgradient of g there.

    It ends when an iteration moves by less than a small share of the distance from x. Ten to twenty iterations
    usually find the support however correlated the columns are; the last digits are better left to Newton steps.
    """
    diagonal = model.diagonal + damping
    weight = _RHO * diagonal.clamp(min=1e-6 * float(diagonal.max()))
    solve = model.solver(weight + damping, repeated=True)
    step = 1 / weight
    constant = torch.addcmul(gradient, weight, x).neg_()
    u, source = x, torch.addcmul(x, step, subgradient)  # u = prox(source)
    for iteration in range(1, _ITERATIONS + 1):
        gap = solve(torch.addcmul(constant, weight, torch.lerp(source, u, 2.0))).add_(x).sub_(u)
        source = source.add_(gap, alpha=_RELAXATION)
        u = prox(source, step)
        if iteration % _CHECK_EVERY == 0 and gap.square_() @ weight <= _ACCURACY**2 * ((u - x).square_() @ weight):
            break
    return u
