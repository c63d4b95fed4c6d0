"""Telling whether a function's gradient is that of its values."""

import math
import time
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime
from torchadmm.errors import ConvergenceWarning
from torchadmm.linalg.iterative import gaussian
from torchadmm.linalg.kernels import dot
from torchadmm.result import Status
from torchadmm.terms.smooth import EXHAUSTED

Evaluate = Callable[[Tensor], tuple[float, Tensor]]

_DETACHED = (
    "The gradient vanishes, but the loss changes in a way that the gradient does not show, as after detach(), item() "
    "or no_grad(), or under a wrong formula. So this point need not be stationary."
)

_DISTANCES = (1e-1, 1e-3, 1e-5)  # in units of the reach; the short ones suit a small or steep domain
_ANY_DISTANCE = (1e-1, 1e3, 1e7, 1e11, 1e-5, 1e-9, 1e-13)  # for coordinates whose units no gradient reveals
_STEPS = (0.25, 0.067, 0.019)  # of the distance; in no whole ratio, so that rounding cannot err alike in all three
_TOLERANCE = 1e-4  # of a derivative; it leaves room for a backward pass that is itself an iterative solve


def is_detached(evaluate: Evaluate, x: Tensor, value: float, gradient: Tensor, deadline: float = math.inf) -> bool:
    """Whether the values near x change otherwise than the gradient says, in whatever units the coordinates are.

    A constant, as of a worker with no rows, does not. After the `deadline` nothing more is evaluated or found.
    """

    def timely(point: Tensor) -> tuple[float, Tensor]:
        return evaluate(point) if time.monotonic() < deadline else (math.nan, point)

    plain, unseen = 1 + x.abs(), gradient == 0
    if not unseen.all():
        even = (abs(value) or 1.0) / len(x) / gradient.abs()  # so that no coordinate's term hides another's
        if contradicts(timely, x, plain) or contradicts(timely, x, even.nan_to_num(posinf=0.0)):
            return True
    if not unseen.any() or _at(timely, x + max(_ANY_DISTANCE) * _direction(plain * unseen, 0))[0] == value:
        return False
    return contradicts(timely, x, plain * unseen, _ANY_DISTANCE)


def contradicts(evaluate: Evaluate, x: Tensor, reach: Tensor, distances: Sequence[float] = _DISTANCES) -> bool:
    """Whether central differences refute the gradient, at points whose distance from x is a multiple of `reach`.

    The error of a difference depends on its step, be it from curvature, kinks or rounding. One that is the same at
    every step, and is found at two points, is the gradient's, unless that has ripples shorter than the steps.
    """
    tolerance, faults = max(_TOLERANCE, 10 * torch.finfo(x.dtype).eps ** 0.5), 0
    for move in (distance * _direction(reach, seed) for distance in distances for seed in range(2)):
        gradient, errors = _at(evaluate, x + move)[1], []
        for step in _STEPS:
            ahead, behind = x + (1 + step) * move, x + (1 - step) * move
            (high, last), (low, first) = _at(evaluate, ahead), _at(evaluate, behind)
            error = high - low - dot(gradient, ahead - behind)
            if high == low or not math.isfinite(error):  # values that rounding has made equal say nothing
                break
            if abs(error) <= tolerance * float((gradient * (ahead - behind)).double().norm()):
                return False
            errors.append(error / step)
            ripple = float(((first + last - 2 * gradient) * (ahead - behind)).double().norm())
        else:
            faults += (
                all(abs(each - errors[-1]) < 0.1 * abs(errors[-1]) for each in errors) and ripple < abs(error) / 10
            )
        if faults == 2:
            return True
    return False


def verdict(contradicted: bool) -> Status:
    """The status of a point whose gradient vanishes, once that has been checked there.

    A term that the gradient lacks may be too small to notice at the start, but not where the others cancel.
    """
    if contradicted:
        warnings.warn(_DETACHED, ConvergenceWarning, stacklevel=2)
    return Status.STALLED if contradicted else Status.CONVERGED


def _direction(reach: Tensor, seed: int) -> Tensor:
    """It is positive, as many domains are."""
    return reach * gaussian(reach.shape, reach, seed).abs()


def _at(evaluate: Evaluate, point: Tensor) -> tuple[float, Tensor]:
    try:
        return evaluate(point)
    except (OutOfTime, *EXHAUSTED):
        raise
    except Exception:  # the point is of our choosing, and may lie outside the function's domain
        return math.nan, point
