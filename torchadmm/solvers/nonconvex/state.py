"""A problem in blocks, and what its solver keeps between sweeps."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torchadmm.devices import floats
from torchadmm.driver.stall import Stall
from torchadmm.linalg.iterative import Map
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.terms.operators import Operator
from torchadmm.terms.smooth import EXHAUSTED, REFUSALS, Smooth


class EvaluatedPoint(NamedTuple):
    """A point, with f and its gradient there."""

    x: Tensor
    value: float
    gradient: Tensor


@dataclass
class Block:
    span: slice
    operator: Operator
    penalty: Penalty
    step: float  # λ, which only ever halves while the metric stands
    metric: Tensor  # D, the diagonal in which its moves are measured; the paper's is 1
    centre: Tensor  # the distance from here is taken for the block's size
    least_size: float = 1.0  # squared, in D
    curvature: float = 1.0  # M, as last met along a step of the composite gradient method


@dataclass(frozen=True)
class Problem:
    function: Smooth
    blocks: list[Block]
    A: Operator
    b: Tensor
    start: Tensor

    @property
    def regularisers(self) -> list[tuple[slice, Regulariser]]:
        """The penalties whose subgradients and faces are known."""
        return [(block.span, block.penalty) for block in self.blocks if isinstance(block.penalty, Regulariser)]

    @property
    def prox_only(self) -> list[Block]:
        return [block for block in self.blocks if not isinstance(block.penalty, Regulariser)]

    def evaluate(self, x: Tensor) -> EvaluatedPoint:
        return EvaluatedPoint(x, *self.function.value_and_gradient(x))

    def probe(self, x: Tensor) -> EvaluatedPoint:
        """The value is NaN if f refuses x, which a long step may have chosen."""
        try:
            return self.evaluate(x)
        except EXHAUSTED:
            raise
        except REFUSALS:
            return EvaluatedPoint(x, math.nan, x)

    def hessian(self, x: Tensor) -> Map:
        """A product is NaN if its finite difference leaves f's domain."""
        hessian = self.function.hessian(x)

        def product(v: Tensor) -> Tensor:
            try:
                return hessian.apply(v)
            except EXHAUSTED:
                raise
            except REFUSALS:
                return v * math.nan

        return product

    def penalty(self, x: Tensor) -> float:
        return sum(floats(*self.penalties(x)))

    def penalties(self, x: Tensor) -> list[Tensor]:
        return [block.penalty.value(x[block.span]) for block in self.blocks]

    def residual(self, point: EvaluatedPoint, multiplier: Tensor, subgradient: Tensor) -> Tensor:
        """v ∈ ∇f(x) + ∂h(x) + Aᵀq (46), summed from those terms, so that no error builds up in it."""
        return point.gradient + self.A.adjoint(multiplier) + subgradient

    def shortest(self, point: EvaluatedPoint, multiplier: Tensor, subgradient: Tensor) -> Tensor:
        """The subgradient that makes v shortest. A penalty that is known by its prox keeps the given one."""
        slope, subgradient = point.gradient + self.A.adjoint(multiplier), subgradient.clone()
        for span, penalty in self.regularisers:
            subgradient[span] = penalty.violation(point.x[span], slope[span]) - slope[span]
        return subgradient


class Units(NamedTuple):
    """Weights under which a squared move or violation is an amount of the objective."""

    curvature: Tensor  # the size of the Hessian's diagonal
    diagonal: Tensor  # D: the same, with a stand-in where it is too flat
    rows: Tensor  # 1 ÷ the diagonal of A·D⁻¹·Aᵀ


@dataclass
class StaticPhase:
    """One call of S-ADMM: the sweeps between two stationary points."""

    sweeps: int = 0  # i
    epoch: int = 1  # k
    decrease: float = 0.0  # T, the sum of the sweeps' decreases in the augmented Lagrangian


@dataclass(kw_only=True)
class SweepState:
    point: EvaluatedPoint
    multiplier: Tensor  # q = y + ρ(Ax − b): what y would become if it were updated now
    subgradient: Tensor  # in ∂h(x)
    violation: Tensor  # Ax − b
    earlier: Tensor  # the violation when ρ was last considered
    extent: Tensor  # the largest |x| so far
    rho: Tensor  # the paper's c, for each constraint
    units: Units
    lowest: float  # a value of f below this counts as unbounded
    phase: StaticPhase = field(default_factory=StaticPhase)
    idle: int = 0  # sweeps in a row that left x unchanged
    stall: Stall = field(default_factory=Stall)  # of the residuals, since the augmented Lagrangian last fell
    decrease: float = 0.0  # of the augmented Lagrangian, in the last iteration
    damping: float = 1e-3  # of Newton's steps, as a share of D
    close: bool = False  # the residuals were small, and the next iteration is to confirm that
