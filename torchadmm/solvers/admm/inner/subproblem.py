"""What an inner solver is given, what it keeps between calls, and what it reports."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.base import Metric
from torchadmm.terms.smooth import Smooth


class Memory:
    """What a solver reuses in its next solve: curvature pairs, or a preconditioner."""


@dataclass
class Penalised(Memory):
    """That of a solver which takes a penalty into the subproblem."""

    subgradient: Tensor  # of the penalty, at the last answer


Recalled = TypeVar("Recalled", bound=Memory)


class Candidate(NamedTuple):
    x: Tensor
    value: float  # of f alone
    gradient: Tensor  # of f alone
    residual: Tensor  # the gradient of the whole subproblem
    measures: Sequence[float] = ()  # what a line search was asked to read of it, if it did


@dataclass
class LocalState:
    """A worker's x, with f and ∇f there once they are known. The next solve starts from it."""

    x: Tensor
    value: float = 0.0
    gradient: Tensor | None = None
    memory: Memory | None = None

    def recall(self, kind: type[Recalled]) -> Recalled | None:
        return self.memory if isinstance(self.memory, kind) else None

    def keep(self, point: Candidate, memory: Memory | None) -> None:
        self.x, self.value, self.gradient, self.memory = point.x, point.value, point.gradient, memory


@dataclass(frozen=True)
class Subproblem:
    """Minimise f(x) + linearᵀx + ½‖x − center‖²_P, where P = rho·metric.

    The metric is about as large as f's Hessian. `rho` may be zero, and then the metric only preconditions.
    """

    function: Smooth
    linear: Tensor
    center: Tensor
    metric: Metric
    rho: float

    @cached_property
    def scale(self) -> Tensor:
        return self.metric.diagonal

    @cached_property
    def weight(self) -> Tensor:
        """P's diagonal."""
        return self.rho * self.scale

    def proximal(self, v: Tensor) -> Tensor:
        """P·v"""
        return self.rho * self.metric.apply(v)

    def point(self, x: Tensor, value: float, gradient: Tensor) -> Candidate:
        residual = torch.add(gradient + self.linear, self.metric.apply(x - self.center), alpha=self.rho)
        return Candidate(x, value, gradient, residual)

    def evaluate(self, x: Tensor) -> Candidate:
        return self.point(x, *self.function.value_and_gradient(x))

    def start(self, state: LocalState) -> Candidate:
        return self.evaluate(state.x) if state.gradient is None else self.point(state.x, state.value, state.gradient)

    def lower(self, one: Candidate, other: Candidate) -> Candidate:
        """The better of two points, by the trapezoid rule for the terms added to f, which is exact."""
        added = dot(one.residual - one.gradient + other.residual - other.gradient, other.x - one.x) / 2
        return other if other.value - one.value + added <= 1e-13 * abs(one.value) else one

    def norm(self, residual: Tensor) -> float:
        """The norm in P⁻¹. For a convex f it bounds ‖x − x*‖_P, and half its square bounds the objective's error."""
        return self.root(float(self.square(residual)))

    def square(self, residual: Tensor) -> Tensor:
        """`norm` in two halves, so that a solver can read this with its other scalars, and then take the `root`."""
        return residual.dot(self.metric.solve(residual))

    def root(self, square: float) -> float:
        return math.sqrt(abs(square) / (self.rho or 1.0))

    def aim(self, point: Candidate, limits: "Limits", residual: Tensor | None = None) -> tuple[float, float]:
        """The norm of the first `residual`, by default the point's, and the norm to reach.

        That is never below the rounding error of the residual's terms.
        """
        terms = torch.addcmul(point.gradient.abs(), self.weight, point.x.abs())
        squares = floats(self.square(point.residual if residual is None else residual), self.square(terms))
        accuracy, size = map(self.root, squares)
        return accuracy, limits.target(accuracy, 4 * torch.finfo(terms.dtype).eps * size)


def same(one: Tensor, other: Tensor) -> bool:
    """torch.equal, which waits for the device only if they are two tensors."""
    return one is other or torch.equal(one, other)


class Effort(NamedTuple):
    tolerance: float
    accuracy: float
    steps: int  # gradients or Hessian products, which cost about the same
    rest: Tensor | None = None  # the step that the solver would have tried next, if it was asked to look ahead


EXACT = Effort(tolerance=0.0, accuracy=0.0, steps=0)


class Limits(NamedTuple):
    """When a solve ends. It takes at least one step, so that a loose tolerance cannot freeze a worker."""

    tolerance: float | None  # on `Subproblem.norm`; None asks for `reduction` times the norm at the start
    budget: int
    deadline: float = math.inf  # on this rank's time.monotonic()
    reduction: float = 0.1
    look_ahead: bool = False
    guess: Candidate | None = None  # a first step, which is already evaluated

    def target(self, initial_norm: float, rounding: float = 0.0) -> float:
        if self.tolerance == 0:  # a fixed number of steps
            return 0.0
        return max(self.reduction * initial_norm if self.tolerance is None else self.tolerance, rounding)

    def exhausted(self, steps: int) -> bool:
        return steps >= self.budget or time.monotonic() >= self.deadline


class InnerSolver(Protocol):
    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        """Move `state` towards the minimiser."""
