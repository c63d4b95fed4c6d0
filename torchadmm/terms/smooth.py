"""Smooth functions of a flat vector, and their Hessians."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian


class Smooth(Protocol):
    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]: ...

    def hessian(self, x: Tensor) -> Hessian: ...


class Autograd:
    """A torch function of a tensor of the given shape, differentiated by autograd."""

    quadratic = False

    def __init__(self, function: Callable[[Tensor], Tensor], shape: torch.Size) -> None:
        self.function = function
        self.shape = shape

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        _, value, gradient = self._differentiate(x, twice=False)
        return float(value.detach()), gradient

    def hessian(self, x: Tensor) -> Hessian:
        leaf, _, gradient = self._differentiate(x, twice=True)

        def by_autograd(v: Tensor) -> Tensor:
            return torch.autograd.grad(gradient, leaf, v, retain_graph=True, materialize_grads=True)[0]

        def by_differences(v: Tensor) -> Tensor:
            step = (
                torch.finfo(x.dtype).eps ** 0.5 * (1 + x.norm()) / v.norm().clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
            )
            return (self.value_and_gradient(x + step * v)[1] - gradient.detach()) / step

        try:
            twice_differentiable = bool(by_autograd(torch.ones_like(x)).isfinite().all())
        except RuntimeError:  # a constant gradient, or an operation with no second derivative
            twice_differentiable = False
        return Hessian(by_autograd if twice_differentiable else by_differences, x)

    def _differentiate(self, x: Tensor, twice: bool) -> tuple[Tensor, Tensor, Tensor]:
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            value = self.function(leaf.view(self.shape))
            if not isinstance(value, Tensor) or value.numel() != 1:
                found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
                raise InputError(f"the loss must return a tensor that holds one number; it returned {found}.")
            if not value.requires_grad:  # a worker with no rows may return a constant
                return leaf, value, torch.zeros_like(x)
            return leaf, value, torch.autograd.grad(value, leaf, create_graph=twice, materialize_grads=True)[0]
