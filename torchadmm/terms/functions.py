"""The forms in which users give functions, and their checked conversion to what solvers take."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import dot
from torchadmm.linalg.operators import as_tensor
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.standard import as_penalty
from torchadmm.terms.gradient_check import is_detached
from torchadmm.terms.operators import as_linear, as_symmetric, require_adjoint
from torchadmm.terms.smooth import EXHAUSTED, Smooth, finite_differences


@dataclass(frozen=True)
class SmoothFunction:
    """The smooth function `value(x)`, with whatever is known of its derivatives.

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
    """‖A·x − b‖²/2, where `A` is a number, a matrix or an operator, and `b` has as many entries as A·x."""

    A: Any
    b: Any


Function = Callable[[Tensor], Any] | SmoothFunction | LeastSquares


def as_smooth(name: str, given: Function, variable: Tensor, *, start: str = "x0", deadline: float = math.inf) -> Smooth:
    """`given` as a function of the flattened `variable`, where it is checked. Messages call them `name` and `start`.

    The check of its gradient is cut short at the `deadline`, so a run that begins later must not claim convergence.
    """
    given = SmoothFunction(given) if callable(given) else given
    if not isinstance(given, SmoothFunction | LeastSquares):
        raise InputError(f"{name} must be a torch function, a SmoothFunction or a LeastSquares; got {given!r}.")
    function = _Squares(name, given, variable) if isinstance(given, LeastSquares) else _General(given, variable.shape)
    try:
        value, gradient = function.value_and_gradient(variable.reshape(-1))
    except EXHAUSTED:
        raise
    except (RuntimeError, IndexError) as error:
        raise InputError(f"{name} does not fit a variable of shape {tuple(variable.shape)}: {error}") from error
    if len(gradient) != variable.numel():
        raise InputError(f"{name}'s gradient has {len(gradient)} entries; the shape of x is {tuple(variable.shape)}.")
    if not (math.isfinite(value) and gradient.isfinite().all()):
        raise InputError(f"{name} or its gradient is NaN or infinite at {start}.")
    if isinstance(given, LeastSquares):
        return function
    if not is_detached(function.value_and_gradient, variable.reshape(-1), value, gradient, deadline):
        return function
    if given.gradient is not None:
        raise InputError(f"the gradient given for {name} is not that of its values: check it by finite differences.")
    raise InputError(
        f"{name} changes with x in a way that autograd does not see, as after detach(), item() or no_grad(). "
        "Use torch operations on x throughout, or give the gradient in a SmoothFunction."
    )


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


class _General:
    """Each derivative is the given one, or else autograd's, or else a finite difference."""

    def __init__(self, given: SmoothFunction, shape: torch.Size) -> None:
        self.given, self.shape, self.quadratic = given, shape, given.quadratic

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        variable = x.view(self.shape)
        if self.given.gradient is None:
            _, value, gradient = trace(self.given.value, variable)
            return value, torch.zeros_like(x) if gradient is None else gradient
        number, gradient = self.given.value(variable), as_tensor(self.given.gradient(variable), x.device, x.dtype)
        if math.prod(np.shape(number)) != 1:
            raise InputError(f"the loss must return one number; it returned shape {tuple(np.shape(number))}.")
        return float(number), gradient.reshape(-1).clone()  # the caller may reuse its buffer

    def hessian(self, x: Tensor) -> Hessian:
        variable = x.view(self.shape)
        if self.given.hessian_root is not None:
            return as_linear("hessian_root(x)", self.given.hessian_root(variable), variable).gram
        if self.given.hessian is not None:
            return as_symmetric("hessian(x)", self.given.hessian(variable), variable)
        if self.given.gradient is None:
            leaf, _, gradient = trace(self.given.value, variable, twice=True)

            def product(v: Tensor) -> Tensor:
                assert gradient is not None
                return torch.autograd.grad(gradient, leaf, v, retain_graph=True, materialize_grads=True)[0]

            with suppress(RuntimeError):  # a constant gradient, or an operation with no second derivative
                if gradient is not None and product(torch.ones_like(x)).isfinite().all():
                    return Hessian(product, x)
        return Hessian(finite_differences(self, x), x)


def trace(function: Callable[[Tensor], Tensor], x: Tensor, twice: bool = False) -> tuple[Tensor, float, Tensor | None]:
    """A flat leaf that holds x, the value there, and the gradient, which is None if no path leads back to the leaf."""
    leaf = x.detach().reshape(-1).requires_grad_()
    with torch.enable_grad():
        value = function(leaf.view(x.shape))
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"the loss must return a tensor that holds one number; it returned {found}.")
        if not value.requires_grad:
            return leaf, float(value), None
        gradient = torch.autograd.grad(value, leaf, create_graph=twice, allow_unused=True)[0]
        return leaf, float(value.detach()), gradient  # read last, so that a device is never left without work


class Term(NamedTuple):
    """A smooth part, a proximable part, or both."""

    smooth: Smooth | None
    penalty: Penalty | None

    def value(self, x: Tensor) -> float:
        smooth = 0.0 if self.smooth is None else self.smooth.value_and_gradient(x)[0]
        return smooth + (0.0 if self.penalty is None else float(self.penalty.value(x)))


def as_term(name: str, given: Any, variable: Tensor, *, deadline: float = math.inf) -> Term:
    """Sort None, a smooth function, a penalty, or a pair of the two, into its parts."""
    parts = [part for part in (given if isinstance(given, tuple | list) else [given]) if part is not None]
    penalties = [as_penalty(part, variable) for part in parts if hasattr(part, "prox")]
    functions = [part for part in parts if not hasattr(part, "prox")]
    smooth = [as_smooth(name, each, variable, start="the starting point", deadline=deadline) for each in functions]
    if len(penalties) > 1 or len(smooth) > 1:
        raise InputError(f"{name} may hold one smooth function and one penalty, and no more.")
    return Term(smooth[0] if smooth else None, penalties[0] if penalties else None)
