"""A regulariser in other units, for its solver, which measures in the Euclidean norm."""

from dataclasses import replace

import torch
from torch import Tensor

from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.separable import Separable


def power_of_two(values: Tensor) -> Tensor:
    """The nearest unit that rounds nothing, and so keeps a coordinate exactly on its bound."""
    return values.log2().round().exp2()


def rescaled(penalty: Separable | Grouped, unit: Tensor, height: float) -> Separable | Grouped:
    """u ↦ g(unit·u)/height"""
    factor, bounds = unit / height, None if penalty.bounds is None else torch.div(penalty.bounds, unit)
    if isinstance(penalty, Grouped):
        return replace(penalty, strength=penalty.strength * factor, bounds=bounds)
    return Separable(penalty.l1 * factor, penalty.l2 * factor * unit, bounds)
