"""The penalties that become a `Regulariser` once their variable is known, and `as_penalty`, which flattens any."""

import math
from abc import abstractmethod
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.operators import as_tensor
from torchadmm.penalties.base import Numbers, Penalty, as_array, like, require_strength
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.prox_only import L2Ball
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.separable import Separable


class Standard(Penalty):
    takes_step_vector = True

    def value(self, x: Tensor) -> Tensor:
        return self._flat(x).value(x.reshape(-1))

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        steps = _spread(step, v) if isinstance(step, Tensor) and step.ndim else step
        return self._flat(v).prox(v.reshape(-1).clone(), steps).view(v.shape)  # a penalty of zero returns its argument

    @abstractmethod
    def _flat(self, variable: Tensor) -> Regulariser:
        """The same function of the flattened variable, on its device and in its precision."""


class ElasticNet(Standard):
    """`l1`·‖x‖₁ + `l2`·‖x‖²/2. Each strength is a number, or one for each coordinate."""

    def __init__(self, l1: Numbers, l2: Numbers) -> None:
        require_strength("the L1 strength", l1)
        require_strength("the L2 strength", l2)
        self.l1, self.l2 = l1, l2

    def _flat(self, variable: Tensor) -> Separable:
        return Separable(_spread(self.l1, variable), _spread(self.l2, variable))


class L1(ElasticNet):
    """`strength`·‖x‖₁. The strength is a number, or one for each coordinate."""

    def __init__(self, strength: Numbers) -> None:
        super().__init__(strength, 0.0)


class L2(ElasticNet):
    """`strength`·‖x‖²/2. The strength is a number, or one for each coordinate."""

    def __init__(self, strength: Numbers) -> None:
        super().__init__(0.0, strength)


class Box(Standard):
    """The constraint `lower` ≤ x ≤ `upper`. Each bound is a number, or one for each coordinate, and may be infinite."""

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        if not (as_array(lower) <= as_array(upper)).all():
            raise InputError("a lower bound is above its upper bound, or one of them is NaN.")
        self.lower, self.upper = lower, upper

    def _flat(self, variable: Tensor) -> Separable:
        zero, ends = _spread(0.0, variable), [_spread(self.lower, variable), _spread(self.upper, variable)]
        if not any(end.stride(0) for end in ends):
            ends = [end[:1] for end in ends]
        return Separable(zero, zero, torch.stack(ends).expand(2, len(zero)))


class NonNegative(Box):
    """The constraint x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


class GroupL2(Standard):
    """Σ strength_g·‖x_g‖₂.

    `groups` numbers each coordinate's group from 0. It broadcasts against x, so that one number for each column of a
    matrix groups whole columns. `strength` is a number, or one for each group.
    """

    def __init__(self, strength: Numbers, groups: Any) -> None:
        require_strength("the group strength", strength)
        labels = as_array(groups)
        if not (np.isfinite(labels) & (labels >= 0) & (labels == np.floor(labels))).all():
            raise InputError("groups must hold a whole number, from 0, for each coordinate.")
        strengths, self.count = as_array(strength), int(labels.max(initial=-1)) + 1
        if strengths.ndim == 0:
            distinct, dense = np.unique(labels, return_inverse=True)
            labels, self.count = dense.reshape(labels.shape), len(distinct)
        elif strengths.ndim == 1 and len(strengths) >= self.count:
            self.count = len(strengths)
        else:
            raise InputError(f"{self.count} groups need one strength, or one each; got the shape {strengths.shape}.")
        self.strength, self.groups = strength, labels.astype(np.int64)

    def _flat(self, variable: Tensor) -> Grouped:
        labels = as_tensor(self.groups, variable.device, torch.int64).expand(variable.shape).reshape(-1)
        return Grouped(like(self.strength, variable).expand(self.count)[labels], labels)


def _spread(numbers: Numbers, variable: Tensor) -> Tensor:
    """One for each entry of the flattened variable. A lone number is repeated by a stride of 0, and not copied."""
    return like(numbers, variable).expand(variable.shape).reshape(-1)


class Shaped(Penalty):
    """Any penalty, which is shown the flat vector in its variable's shape."""

    def __init__(self, penalty: Penalty, shape: torch.Size) -> None:
        self.penalty, self.shape = penalty, shape
        self.takes_step_vector = getattr(penalty, "takes_step_vector", False)

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(x.view(self.shape))

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        if isinstance(step, Tensor):
            step = step.view(self.shape) if step.ndim else float(step)
        return self.penalty.prox(v.view(self.shape), step).reshape(-1)


def as_penalty(given: Penalty | None, variable: Tensor) -> Penalty:
    """A `Regulariser` for None and the standard penalties. Their subclasses may have another prox, so they are not."""
    penalty = L1(0.0) if given is None else given
    if not (hasattr(penalty, "prox") and hasattr(penalty, "value")):
        raise InputError(f"penalty must have the methods value and prox, as torchadmm.penalties.L1 has; got {given!r}.")
    try:
        if type(penalty) in (L1, L2, ElasticNet, Box, NonNegative, GroupL2):
            return penalty._flat(variable)  # type: ignore[attr-defined]
        if type(penalty) is L2Ball:  # its center goes to the device once, and not in every prox
            penalty = copy(penalty)
            penalty.center = like(penalty.center, variable)
        shape = penalty.prox(variable, 1.0).shape
    except RuntimeError as error:
        raise InputError(f"the penalty does not fit an x0 of shape {tuple(variable.shape)}: {error}") from error
    if shape != variable.shape:
        raise InputError(f"the penalty's prox turns the shape {tuple(variable.shape)} into {tuple(shape)}.")
    return Shaped(penalty, variable.shape)
