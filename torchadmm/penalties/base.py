"""The proximable function."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.operators import as_tensor, to_host

Numbers = float | Tensor | np.ndarray  # one number, or one for each coordinate


class Penalty(ABC):
    """A convex function g with a cheap proximal map. Subclass it to supply your own.

    `takes_step_vector` says whether `prox` accepts one step for each coordinate, which the diagonal metric needs.
    """

    takes_step_vector = False

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """g(x). The indicator of a set is 0, as it is only ever evaluated at an output of `prox`."""

    @abstractmethod
    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        """argmin over x of g(x) + ‖x − v‖² / (2·step)."""


class Indicator(Penalty):
    """That of a convex set, whose prox is the projection on it."""

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())


class Zero(Indicator):
    takes_step_vector = True

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        return v


def like(numbers: Numbers, x: Tensor) -> Tensor:
    """A penalty's parameter on the device, and in the precision, of its argument."""
    return as_tensor(numbers, x.device, x.dtype)


def as_array(numbers: Any) -> np.ndarray:
    return np.asarray(to_host(numbers), dtype=float)


def require_strength(name: str, numbers: Numbers) -> None:
    values = as_array(numbers)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must be finite and not negative; got {numbers}.")
