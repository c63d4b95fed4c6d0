"""The penalties that solvers know by their prox and value alone."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.kernels import gram, matmul
from torchadmm.penalties.base import Indicator, Numbers, Penalty, as_array, like, require_strength

_GRAM_THRESHOLD = 1e-3  # of the matrix's norm; squaring then leaves the subgradient an error under 1e-10


class Simplex(Indicator):
    """The constraints x ≥ 0 and Σx = `total`."""

    takes_step_vector = True

    def __init__(self, total: float = 1.0) -> None:
        require_strength("the simplex's total", total)
        self.total = float(total)

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        """max(v − θ·step, 0). Coordinates turn positive in the order of v/step, and the best such prefix gives θ."""
        steps = (like(step, v) if np.ndim(step) else v.new_ones(())).expand(v.shape)  # a lone step cancels
        order = (v / steps).reshape(-1).argsort(descending=True)
        levels = (v.reshape(-1)[order].cumsum(0) - self.total) / steps.reshape(-1)[order].cumsum(0)
        return (v - levels.max() * steps).clamp(min=0)


class L2Ball(Indicator):
    """The constraint ‖x − `center`‖₂ ≤ `radius`."""

    def __init__(self, radius: float = 1.0, *, center: Numbers = 0.0) -> None:
        if not np.isfinite(as_array(center)).all():
            raise InputError("the ball's center must be finite.")
        require_strength("the ball's radius", radius)
        self.radius, self.center = float(radius), center

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        center = like(self.center, v)
        distance = (v - center).norm()
        return torch.where(distance <= self.radius, v, center + (v - center) * (self.radius / distance))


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
        size = float(v.norm())
        if not (math.isfinite(size) or v.isfinite().all()):  # the SVD would raise, and the run should end as diverged
            return v
        threshold, tall = step * self.strength, v.shape[-2] >= v.shape[-1]
        if v.ndim == 2 and 0 < _GRAM_THRESHOLD * size < threshold:
            shrunk = _shrink_by_gram(v if tall else v.T, float(threshold))
            return shrunk if tall else shrunk.T
        left, values, right = torch.linalg.svd(v, full_matrices=False)
        return (left * (values - threshold).clamp(min=0).unsqueeze(-2)) @ right


def _shrink_by_gram(tall: Tensor, threshold: float) -> Tensor:
    """Singular value thresholding from the eigenvectors of VᵀV, at a third of the SVD's cost."""
    scaled = tall.double() / threshold
    squares, vectors = torch.linalg.eigh(gram(scaled))
    kept = (squares > 1).nonzero()[:, 0]
    vectors, shares = vectors[:, kept], 1 - squares[kept].rsqrt()
    return matmul(matmul(scaled, vectors) * (threshold * shares), vectors.T).to(tall.dtype)


class Custom(Penalty):
    """g given by `prox(v, step)`, which is argmin g(x) + ‖x − v‖²/(2·step), and `value(x)`.

    Without `value`, g counts as 0 in the objective, as the indicator of a set does.
    """

    def __init__(self, prox: Callable[[Tensor, float], Tensor], *, value: Callable[[Tensor], Tensor] | None = None):
        if not callable(prox) or not (value is None or callable(value)):
            raise InputError("Custom takes the functions prox(v, step) and, optionally, value(x).")
        self._prox, self._value = prox, value

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(()) if self._value is None else like(self._value(x), x)

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        return like(self._prox(v.clone(), float(step)), v)  # the copy lets the function work in place
