"""A problem's own units, and the accuracy of a point in them. No scaling of x, f or a constraint changes that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map, gaussian
from torchadmm.linalg.kernels import dot
from torchadmm.solvers.accuracy import FLAT, Scale
from torchadmm.solvers.nonconvex.state import EvaluatedPoint, Problem, SweepState, Units

_PROBES = 8  # they give the length of a row within a factor of about two, which is all that a unit needs
_LINKS = 3  # the most constraints through which a variable that f ignores inherits its unit


def measure(problem: Problem, point: EvaluatedPoint) -> Units:
    """D is the curvature, or a slope ÷ the width of its box. Failing those, it is slope²/|F|, or comes through A."""
    x, slope = point.x, point.gradient.abs()
    curvature, width = Hessian(problem.hessian(x), x).diagonal().nan_to_num(0.0, 0.0), torch.full_like(x, math.inf)
    for span, penalty in problem.regularisers:
        curvature[span] += penalty.curvature
        slope[span] += penalty.threshold
        width[span] = math.inf if penalty.bounds is None else penalty.bounds[1] - penalty.bounds[0]
    height = abs(point.value) + abs(problem.penalty(x)) + dot(slope, (x - problem.start).abs())
    linear = (slope / height * slope).nan_to_num(0.0, 0.0)
    diagonal = curvature.maximum((slope / width).nan_to_num(0.0, 0.0))
    diagonal = torch.where((diagonal > FLAT * linear) & (width > 0), diagonal, linear)

    def rows() -> Tensor:
        return _lengths(problem.A.apply, diagonal.rsqrt().nan_to_num(posinf=0.0)).pow(-2).nan_to_num(posinf=0.0)

    for _ in range(0 if diagonal.all() else _LINKS):
        diagonal = torch.where(diagonal > 0, diagonal, _lengths(problem.A.adjoint, rows().sqrt()).square())
    diagonal = diagonal.masked_fill(diagonal == 0, float(diagonal.mean()) or 1.0)
    weights = rows()
    return Units(curvature, diagonal, weights.masked_fill(weights == 0, 1.0))


class Accuracy(NamedTuple):
    """Both errors are in units of √F."""

    stationarity: float
    infeasibility: float
    scale: Scale
    x_rounding: float

    @classmethod
    def of(cls, problem: Problem, state: SweepState) -> "Accuracy":
        point, (curvature, diagonal, rows) = state.point, state.units
        eps, x = torch.finfo(point.x.dtype).eps, point.x
        slopes = point.gradient.abs() + problem.A.adjoint(state.multiplier).abs()
        residual = problem.residual(point, state.multiplier, state.subgradient)
        length, start, force, blur, error, violation, work, *penalties = floats(
            *norms(diagonal, x, problem.start),
            *norms(1 / diagonal, point.gradient, curvature * x.abs() + slopes, residual),
            *norms(rows, state.violation),
            slopes.dot(x.abs()),
            *problem.penalties(x),
        )
        magnitude = abs(point.value) + abs(sum(penalties))
        # A constant may cancel F, but not the forces that balance at x. And x may be zero, but for its start.
        size = max(min(length, max(math.sqrt(magnitude), force)), eps ** (2 / 3) * start)
        noise = eps ** (2 / 3) * magnitude + eps * (work + length * size)
        return cls(error, violation, Scale(size, eps * blur, noise, eps), eps * length)

    def stationary(self, tol: float, slack: float = 1.0) -> bool:
        return self.stationarity <= max(tol * self.scale.size, slack * self.scale.rounding) < math.inf

    def feasible(self, problem: Problem, state: SweepState, tol: float, slack: float = 1.0) -> bool:
        """A flat variable makes its rows weigh next to nothing, so each must also be met beside its own terms."""
        if not self.infeasibility <= max(tol * self.scale.size, slack * self.x_rounding) < math.inf:
            return False
        return bool((state.violation.abs() <= tol * (_lengths(problem.A.apply, state.extent) + problem.b.abs())).all())


def norms(weight: Tensor, *vectors: Tensor) -> list[Tensor]:
    """Each ‖v‖ in the diagonal `weight`, in float64, left on the device to be read with other scalars."""
    root = weight.double().sqrt()
    return [(v * root).norm() for v in vectors]


def _lengths(product: Map, scaling: Tensor) -> Tensor:
    """Those of the rows of K·diag(scaling), from random products with K."""
    images = [product(scaling * probe) for probe in gaussian((_PROBES, len(scaling)), scaling, 0)]
    return torch.stack(images).double().square().mean(0).sqrt().to(scaling.dtype)
