"""What a solver may need of a penalty, beyond the prox: optimality, duality and Newton steps."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.metrics.base import Metric
from torchadmm.penalties.base import Penalty


class Regulariser(Penalty):
    """A penalty on a flat vector of coefficients, with its own parameters for each."""

    takes_step_vector = True
    bounds: Tensor | None  # the constraint bounds[0] ≤ x ≤ bounds[1]

    @property
    @abstractmethod
    def threshold(self) -> Tensor:
        """The gradient that moves a coordinate from zero, if it acts alone."""

    @cached_property
    def kinked(self) -> Tensor:
        """Which coordinates can rest at exactly zero, and so may stay out of a working set."""
        return self.threshold > 0

    @property
    @abstractmethod
    def unpenalised(self) -> Tensor:
        """Which coordinates have no strength."""

    @property
    def curvature(self) -> Tensor:
        """The second derivative that g has everywhere, in each coordinate."""
        return torch.zeros_like(self.threshold)

    @abstractmethod
    def restrict(self, indices: Tensor) -> "Regulariser":
        """The penalty on these coordinates, the others being zero."""

    def complete(self, chosen: Tensor) -> Tensor:
        """Extend a mask of coordinates to those that must enter a working set with them."""
        return chosen

    @abstractmethod
    def violation(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The shortest vector in gradient + ∂g(x). It is zero exactly at a minimiser."""

    def free(self, x: Tensor) -> Tensor:
        """The coordinates in which g is flat at x. A dual point must be orthogonal to their columns."""
        return self.unpenalised if self.bounds is None else self.unpenalised & self.inside(x)

    def promise(self, violation: Tensor) -> Tensor:
        """How much each coordinate deserves a place in a working set."""
        return violation.abs()

    def weak(self, x: Tensor) -> Tensor:
        """A few non-zero coordinates whose penalty is far weaker than the rest's, and would dictate the dual scale."""
        return x.new_zeros(len(x), dtype=torch.bool)

    @abstractmethod
    def dual_scales(self, u: Tensor) -> list[float]:
        """Factors s in [0, 1] that make g*(s·u) finite and small. `u` is zero in the free coordinates."""

    @abstractmethod
    def conjugate(self, u: Tensor) -> float:
        """g*(u), for a u that has been scaled by one of `dual_scales`."""

    @abstractmethod
    def minimise(self, model: Metric, damping: float, x: Tensor, gradient: Tensor, tolerance: float) -> Tensor:
        """argmin over u of g(u) + gradientᵀ(u − x) + ½‖u − x‖² in the metric model + damping·I.

        It ends once the norm of the violation is within `tolerance`, and is never worse than x.
        """

    def clip(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(self.bounds[0], self.bounds[1])

    def inside(self, x: Tensor) -> Tensor:
        return x.isfinite() if self.bounds is None else (self.bounds[0] < x) & (x < self.bounds[1])

    def projected(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The projected gradient, in place: zero where a bound blocks descent."""
        if self.bounds is None:
            return gradient
        return gradient.masked_fill_(torch.where(gradient > 0, x <= self.bounds[0], x >= self.bounds[1]), 0.0)
