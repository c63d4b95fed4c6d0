"""The nuclear norm."""

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.base import Penalty, require_strength


class NuclearNorm(Penalty):
    """`strength`·(the sum of a matrix's singular values)."""

    def __init__(self, strength: float) -> None:
        require_strength("the nuclear norm's strength", strength)
        self.strength = float(strength)

    def value(self, x: Tensor) -> Tensor:
        return self.strength * torch.linalg.svdvals(x).sum() if x.isfinite().all() else x.abs().sum()

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        if v.ndim < 2:
            raise InputError(f"the nuclear norm needs a matrix, and the variable has the shape {tuple(v.shape)}.")
        if not v.isfinite().all():  # the SVD would raise, and the run should end as diverged
            return v
        left, values, right = torch.linalg.svd(v, full_matrices=False)
        return (left * (values - step * self.strength).clamp(min=0).unsqueeze(-2)) @ right
