"""One block of variables: its state, and the measures of its errors, which its units leave alone."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime, late
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import gaussian
from torchadmm.problems.two_block.inner import Inner
from torchadmm.solvers.admm.inner.subproblem import (
    EXACT,
    Effort,
    LocalState,
)
from torchadmm.terms.functions import Term
from torchadmm.terms.operators import Gram, Linear


class Weights(NamedTuple):
    """The augmented Lagrangian's metric, P = rho·diag(rows)."""

    rho: float
    rows: Tensor  # one number for each constraint, or a lone 1


class Coupling(NamedTuple):
    """KᵀPK/rho, as a diagonal, if it has one, plus weighted matrices."""

    weights: Weights
    diagonal: Tensor | None
    matrices: list[tuple[float, Hessian]]
    multiple: float | None = None  # the diagonal, if it is one number


@dataclass(kw_only=True)
class SideState(LocalState):
    """`value` and `gradient` are those of the smooth part."""

    image: Tensor  # K·x
    subgradient: Tensor  # of the whole function at x
    effort: Effort = EXACT
    solver: str = "closed_form"
    coupling: Coupling | None = None  # the one that `memory` was built for
    level: float = 0.0  # the model of the smooth part is level·I + eta·curvature
    curvature: Hessian | None = None


@dataclass(frozen=True)
class Block:
    """A function h, which is `term`, and the map K through which its variable enters the constraint."""

    term: Term
    linear: Linear
    origin: Tensor = field(repr=False)  # the starting point, in its own shape
    inner: Inner
    rows: Tensor  # the constraints' equilibration, in which errors are measured

    def error(self, state: SideState, y: Tensor) -> Tensor:
        """∂h(x) + Kᵀy, which is zero at a solution."""
        return state.subgradient + self.linear.adjoint(y)

    def stationarity(self, state: SideState, y: Tensor) -> Tensor:
        """The error's norm, with each entry divided by its column's norm so that it compares with ‖y‖."""
        return self.error(state, y).div_(self._column_norms).norm()

    def terms(self, x: Tensor) -> Tensor:
        """The size of each variable's term in Kx."""
        return x * self._column_norms

    def magnitude(self, x: Tensor) -> float:
        """What ‖Kx‖ would be if none of its terms cancelled. Rounding errors are in proportion to it."""
        return float(self.terms(x).norm())

    def norm(self, image: Tensor) -> float:
        """That of a vector with an entry for each constraint."""
        return math.sqrt(self.square(image))

    def square(self, image: Tensor) -> Tensor:
        """The `norm`'s, left on the device to be read with other scalars."""
        return image.dot(self.rows * image if self.rows.ndim else image)

    def scatter(self, size: float) -> Tensor:
        """A vector of that `norm`, with random signs and equal shares."""
        signs = gaussian((self.linear.shape.numel(),), self.origin, seed=0).sign()
        return size * signs / (len(signs) * self.rows).sqrt()

    def noise(self, state: SideState, y: Tensor, weights: Weights) -> Tensor:
        """One rounding of the terms that make each entry of the error."""
        typical = self.norm(y / self.rows) / math.sqrt(len(y)) if self.linear.diagonal is None else 0.0
        stiffness = torch.add(self._diagonal, self._columns, alpha=weights.rho)
        terms = state.subgradient.abs() + typical * self._column_norms + stiffness * state.x.abs()
        return torch.finfo(y.dtype).eps * terms

    def natural_rho(self, x: Tensor | None = None) -> float:
        """The rho at which the penalty curves as much as the smooth part does, at x or at the start. 0 without one."""
        return float(self.curvature(x).mean() / self._columns.mean())

    def curvature(self, x: Tensor | None = None) -> Tensor:
        """The diagonal of the smooth part's Hessian, at x or at the start."""
        constant = self.term.smooth is None or self.term.smooth.quadratic
        return self._diagonal if x is None or constant else self._diagonal_at(x)

    @cached_property
    def _columns(self) -> Tensor:
        """The diagonal of Kᵀ·diag(rows)·K, in which a column of zeros takes the mean."""
        gram = Gram(self.linear, self.rows if self.rows.ndim else None)
        diagonal = self._diagonal_of(gram)
        return torch.where(diagonal > 0, diagonal, float(diagonal.mean()) or 1.0)

    @cached_property
    def _column_norms(self) -> Tensor:
        return self._columns.sqrt()

    @cached_property
    def _diagonal(self) -> Tensor:
        return self._diagonal_at(self.origin.reshape(-1))

    def _diagonal_at(self, x: Tensor) -> Tensor:
        if self.term.smooth is None or late():
            return torch.zeros_like(x)
        return self._diagonal_of(self.term.smooth.hessian(x)).nan_to_num(nan=0.0, posinf=0.0)

    def _diagonal_of(self, matrix: Hessian) -> Tensor:
        """One product measures that of a diagonal matrix, or the mean, which is all that a convolution has."""
        if not (self.inner.separable or self.inner.convolves):
            try:
                return matrix.diagonal()
            except OutOfTime:  # the test is strictest where it knows of no curvature
                return torch.zeros_like(matrix.at)
        signs = gaussian(matrix.at.shape, matrix.at, seed=0).sign()
        products = signs * matrix.apply(signs)
        return products.abs() if self.inner.separable else products.mean().expand(len(signs))
