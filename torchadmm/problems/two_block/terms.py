"""The functions that users pass: a smooth part, a proximable part, or both."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import dot
from torchadmm.linalg.operators import MatrixFree, as_tensor
from torchadmm.penalties.base import Penalty
from torchadmm.problems.consensus import Shaped, checked_penalty
from torchadmm.problems.two_block.maps import as_linear, require_adjoint
from torchadmm.terms.smooth import Autograd, Smooth


@dataclass(frozen=True)
class SmoothFunction:
    """A smooth convex function, with whatever is known of its derivatives.

    Autograd stands in for a missing `gradient`. `hessian(x)` returns a matrix, or a function that multiplies by it.
    `hessian_root(x)` returns a matrix or operator R with Hessian RᵀR, which the Newton sketch needs. `quadratic`
    promises a constant Hessian, so that it is factored or sketched once.
    """

    value: Callable[[Tensor], Any]
    _: KW_ONLY
    gradient: Callable[[Tensor], Any] | None = None
    hessian: Callable[[Tensor], Any] | None = None
    hessian_root: Callable[[Tensor], Any] | None = None
    quadratic: bool = False


@dataclass(frozen=True)
class LeastSquares:
    """‖A·x − b‖²/2, where A is a number, a matrix or an operator."""

    A: Any
    b: Any


class Term(NamedTuple):
    smooth: Smooth | None
    penalty: Shaped | None

    def value(self, x: Tensor) -> float:
        smooth = 0.0 if self.smooth is None else self.smooth.value_and_gradient(x)[0]
        return smooth + (0.0 if self.penalty is None else float(self.penalty.value(x)))


def as_term(name: str, given: Any, variable: Tensor) -> Term:
    """Sort None, a smooth function, a penalty, or a pair of the two, into its parts."""
    parts = [part for part in (given if isinstance(given, tuple | list) else [given]) if part is not None]
    penalties: list[Penalty] = [part for part in parts if hasattr(part, "prox")]
    smooth = [_as_smooth(name, part, variable) for part in parts if not hasattr(part, "prox")]
    if len(penalties) > 1 or len(smooth) > 1:
        raise InputError(f"{name} may hold one smooth function and one penalty, and no more.")
    for function in smooth:
        try:
            value, gradient = function.value_and_gradient(variable.reshape(-1))
        except (RuntimeError, IndexError) as error:
            raise InputError(f"{name} does not fit a variable of shape {tuple(variable.shape)}: {error}") from error
        if gradient.numel() != variable.numel():
            raise InputError(f"{name}'s gradient has {gradient.numel()} entries, and its variable {variable.numel()}.")
        if not (math.isfinite(value) and gradient.isfinite().all()):
            raise InputError(f"{name} or its gradient is NaN or infinite at the starting point.")
    shaped = [Shaped(checked_penalty(penalty, variable), variable.shape) for penalty in penalties]
    return Term(smooth[0] if smooth else None, shaped[0] if shaped else None)


def _as_smooth(name: str, given: Any, variable: Tensor) -> Smooth:
    if isinstance(given, LeastSquares):
        return _Squares(name, given, variable)
    if isinstance(given, SmoothFunction):
        return _Given(given, variable.shape)
    if callable(given):
        return Autograd(given, variable.shape)
    raise InputError(f"{name} must be a torch function, a SmoothFunction, a LeastSquares or a penalty; got {given!r}.")


class _Squares:
    quadratic = True

    def __init__(self, name: str, given: LeastSquares, variable: Tensor) -> None:
        self.linear = as_linear(f"{name}'s A", given.A, variable)
        require_adjoint(f"{name}'s A", self.linear)
        self.target = as_tensor(given.b, variable.device, variable.dtype).reshape(-1)
        if len(self.target) != self.linear.shape.numel():
            raise InputError(f"{name}'s b has {len(self.target)} entries, and A·x has {self.linear.shape.numel()}.")

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        residual = self.linear.apply(x) - self.target
        return dot(residual, residual) / 2, self.linear.adjoint(residual)

    def hessian(self, x: Tensor) -> Hessian:
        return self.linear.gram


class _Given:
    def __init__(self, given: SmoothFunction, shape: torch.Size) -> None:
        self.given, self.shape, self.quadratic = given, shape, given.quadratic
        self.autograd = Autograd(given.value, shape)

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        if self.given.gradient is None:
            return self.autograd.value_and_gradient(x)
        x = x.view(self.shape)
        return float(self.given.value(x)), as_tensor(self.given.gradient(x), x.device, x.dtype).reshape(-1).clone()

    def hessian(self, x: Tensor) -> Hessian:
        variable = x.view(self.shape)
        if self.given.hessian_root is not None:
            return as_linear("hessian_root(x)", self.given.hessian_root(variable), variable).gram
        if self.given.hessian is not None:
            return as_symmetric("hessian(x)", self.given.hessian(variable), variable)
        if self.given.gradient is None:
            return self.autograd.hessian(x)
        gradient, reach = self.value_and_gradient(x)[1], torch.finfo(x.dtype).eps ** (0 if self.quadratic else 0.5)

        def by_differences(v: Tensor) -> Tensor:
            step = reach * float(1 + x.norm()) / (float(v.norm()) or 1.0)
            return (self.value_and_gradient(x + step * v)[1] - gradient) / step

        return Hessian(by_differences, x)


def as_symmetric(name: str, given: Any, variable: Tensor) -> Hessian:
    """A symmetric matrix, given as any map. A function is its own adjoint, so it need not be differentiable."""
    own_adjoint = callable(given) and not hasattr(given, "adjoint")
    linear = as_linear(name, MatrixFree(given, given) if own_adjoint else given, variable)
    if linear.shape.numel() != variable.numel():
        raise InputError(f"{name} must be square.")
    return Hessian(linear.apply, linear.source)
