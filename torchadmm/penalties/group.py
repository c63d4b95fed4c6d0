"""The sum of the norms of groups of coordinates."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.operators import as_tensor
from torchadmm.penalties.base import Numbers, Penalty, as_array, like, require_strength

_NEWTON_STEPS = 50


class GroupL2(Penalty):
    """Σ strength_g·‖x_g‖₂.

    `groups` numbers each coordinate's group from 0. It broadcasts against x, so that one number for each column of a
    matrix groups whole columns. `strength` is a number, or one for each group.
    """

    takes_step_vector = True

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

    def norms(self, x: Tensor) -> Tensor:
        """‖x_g‖₂ for each group."""
        return self._sums(x * x).sqrt()

    def value(self, x: Tensor) -> Tensor:
        return (like(self.strength, x) * self.norms(x)).sum()

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        """xᵢ = vᵢ·t / (t + strength·stepᵢ), where t is the norm of the group's answer."""
        labels, strength = self._labels(v), like(self.strength, v).expand(self.count)
        thresholds = step * strength[labels]
        if isinstance(step, Tensor) and step.ndim:
            norms = self._weighted_norms(v, thresholds, strength > 0)[labels]
        else:
            norms = (self.norms(v) - step * strength).clamp(min=0)[labels]
        return torch.where(thresholds > 0, v * (norms / (norms + thresholds)), v)

    def _weighted_norms(self, v: Tensor, thresholds: Tensor, penalised: Tensor) -> Tensor:
        """The roots t of 1/‖v/(t + thresholds)‖ = 1. The left side is concave, so Newton's method climbs to them."""
        labels, norms = self._labels(v), v.new_zeros(self.count)
        for _ in range(_NEWTON_STEPS):
            shifted = norms[labels] + thresholds
            squares = (v / shifted).square()
            length = self._sums(squares).sqrt()
            unsettled = penalised & (length > 1 + 8 * torch.finfo(v.dtype).eps)
            if not unsettled.any():
                break
            norms = torch.where(unsettled, norms + (length - 1) * length**2 / self._sums(squares / shifted), norms)
        return norms

    def _labels(self, x: Tensor) -> Tensor:
        return as_tensor(self.groups, x.device, torch.int64)

    def _sums(self, x: Tensor) -> Tensor:
        return x.new_zeros(self.count).index_add_(0, self._labels(x).expand(x.shape).reshape(-1), x.reshape(-1))
