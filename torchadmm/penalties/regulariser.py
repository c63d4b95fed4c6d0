"""What a solver may need of a penalty, beyond the prox: optimality, duality and Newton steps."""

import math
from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.metrics.base import Metric
from torchadmm.metrics.rooted import Rooted
from torchadmm.penalties.base import Penalty

_RHO = 0.2  # times the diagonal, which overstates the curvature of correlated columns in most directions
_RELAXATION = 1.8  # near 2, where the worst-case rate on a strongly convex quadratic is best
_CHECK_EVERY = 4  # the test costs several passes over the vectors, and a read from the device
_ACCURACY, _ITERATIONS = 0.02, 60  # only the support is wanted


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

    @cached_property
    def smooth(self) -> bool:
        """Whether g is its `curvature` and nothing else."""
        return self.bounds is None and not self.threshold.count_nonzero()

    @cached_property
    def absent(self) -> bool:
        return bool(self.unpenalised.all())

    @property
    @abstractmethod
    def unpenalised(self) -> Tensor:
        """Which coordinates have no strength."""

    @property
    def curvature(self) -> Tensor:
        """The second derivative that g has everywhere, in each coordinate."""
        return torch.zeros_like(self.threshold)

    @cached_property
    def inverse_curvature(self) -> Tensor:
        """Zero where there is no curvature."""
        return self.curvature.reciprocal().nan_to_num_(posinf=0.0)

    @abstractmethod
    def restrict(self, indices: Tensor | slice) -> "Regulariser":
        """The penalty on these coordinates, which are in ascending order, the others being zero."""

    def complete(self, chosen: Tensor) -> Tensor:
        """Extend a mask of coordinates to those that must enter a working set with them."""
        return chosen

    @abstractmethod
    def violation(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The shortest vector in gradient + ∂g(x). It is zero exactly at a minimiser."""

    def free(self, x: Tensor) -> Tensor:
        """The coordinates in which g is flat at x. A dual point must be orthogonal to their columns."""
        return self.unpenalised if self.bounds is None else self.unpenalised & self.inside(x)

    def settled(self, x: Tensor, weak: bool) -> Tensor:
        """The coordinates that a dual point makes optimal: the free ones, and if asked the weak ones."""
        return self.free(x) | self.weak(x) if weak else self.free(x)

    def settles_by_point(self, weak: bool) -> bool:
        """Whether `settled` can differ from one x to another."""
        return self.bounds is not None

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
    def minimise(
        self, model: Metric, damping: float, x: Tensor, gradient: Tensor, tolerance: float, deadline: float = math.inf
    ) -> Tensor:
        """argmin over u of g(u) + gradientᵀ(u − x) + ½‖u − x‖² in the metric model + damping·I.

        It ends once the norm of the violation is within `tolerance`, or at the `deadline`. It is never worse than x.
        """

    @abstractmethod
    def minimise_exactly(self, model: Rooted, x: Tensor, gradient: Tensor, deadline: float) -> Tensor:
        """`minimise` without damping, and to the end, as a small violation can hide much in a weak direction.

        At the `deadline`, on time.monotonic(), it returns what it has.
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
