"""What an inner solver is given, what it keeps between calls, and what it reports."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.terms.smooth import Smooth

_FIRST_REDUCTION = 0.1


@dataclass
class LocalState:
    """A worker's x, with f and ∇f there once they are known. The next solve starts from it."""

    x: Tensor
    value: float = 0.0
    gradient: Tensor | None = None
    memory: Any = None  # the solver's own: curvature pairs, or a preconditioner


class Point(NamedTuple):
    x: Tensor
    value: float  # of f alone
    gradient: Tensor  # of f alone
    slope: Tensor  # the gradient of the whole subproblem


@dataclass(frozen=True)
class Subproblem:
    """Minimise f(x) + linearᵀx + ½‖x − center‖²_P, where P = rho·diag(scale).

    `scale` is positive. `rho` may be zero, and then `scale` only preconditions.
    """

    function: Smooth
    linear: Tensor
    center: Tensor
    scale: Tensor
    rho: float

    @cached_property
    def weight(self) -> Tensor:
        return self.rho * self.scale

    def point(self, x: Tensor, value: float, gradient: Tensor) -> Point:
        return Point(x, value, gradient, torch.addcmul(gradient + self.linear, self.weight, x - self.center))

    def evaluate(self, x: Tensor) -> Point:
        return self.point(x, *self.function.value_and_gradient(x))

    def start(self, state: LocalState) -> Point:
        return self.evaluate(state.x) if state.gradient is None else self.point(state.x, state.value, state.gradient)

    def norm(self, slope: Tensor) -> float:
        """‖slope‖ in P⁻¹. For a convex f it bounds ‖x − x*‖_P, and half its square bounds the objective's error."""
        return math.sqrt(dot(slope, slope / self.scale) / (self.rho or 1.0))

    def rounding(self, point: Point) -> float:
        """The norm below which a slope is only the rounding error of its terms."""
        terms = torch.addcmul(point.gradient.abs(), self.weight, point.x.abs())
        return 4 * torch.finfo(terms.dtype).eps * self.norm(terms)


class Effort(NamedTuple):
    tolerance: float
    accuracy: float
    steps: int  # gradients or Hessian products, which cost about the same


@dataclass(frozen=True)
class Limits:
    """When a solve ends. It takes at least one step, so that a loose tolerance cannot freeze a worker."""

    tolerance: float | None  # on `Subproblem.norm`; None asks for a tenth of the norm at the start
    budget: int
    deadline: float = math.inf  # on this rank's time.monotonic()

    def target(self, initial_norm: float, rounding: float = 0.0) -> float:
        if self.tolerance == 0:  # a fixed number of steps
            return 0.0
        return max(_FIRST_REDUCTION * initial_norm if self.tolerance is None else self.tolerance, rounding)

    def exhausted(self, steps: int) -> bool:
        return steps >= self.budget or time.monotonic() >= self.deadline


class InnerSolver(Protocol):
    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        """Move `state` towards the minimiser."""
