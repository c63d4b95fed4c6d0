"""The setting of a linear fit: its context, and its penalty in the solver's coordinates."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchadmm.devices import HOST
from torchadmm.linalg.kernels import without_autocast
from torchadmm.linalg.precision import full_precision
from torchadmm.linalg.threads import one_pool
from torchadmm.penalties.separable import Separable
from torchadmm.problems.linear.data import Data

STRONGEST = 1e150  # its square is still finite


@contextmanager
def fitting(device: torch.device) -> Iterator[None]:
    """The context in which to prepare data and to fit: one pool of threads, and no autograd, autocast or TF32."""
    precision = without_autocast(device) if device == HOST else full_precision(device, layers=False)
    with one_pool(device), torch.inference_mode(), precision:
        yield


def elastic_net(
    data: Data,
    alpha: float,
    l1_ratio: float,
    *,
    factors: Tensor | None = None,
    bounds: Tensor | None = None,
    standardize: bool = False,
) -> Separable:
    """alpha·Σ factorⱼ·(l1_ratio·|wⱼ| + (1 − l1_ratio)·wⱼ²/2), in the solver's coordinates.

    `bounds` is 2 × features. With `standardize`, the penalty is on wⱼ times the deviation of column j.
    """
    column = torch.ones_like(data.deviation) if standardize else torch.where(data.deviation > 0, data.deviation, 1.0)
    strength = torch.full_like(column, alpha) if factors is None else alpha * factors
    # The coordinate is w·deviation ÷ unit, and the objective is divided by unit^degree.
    linear, square = (1 / data.unit, 1.0) if data.loss.degree == 2 else (1.0, data.unit)
    l1 = (strength * l1_ratio / column * linear).clamp_(max=STRONGEST)
    l2 = (strength * (1 - l1_ratio) / column / column * square).clamp_(max=STRONGEST)
    l1 = l1.masked_fill_(l2 == STRONGEST, STRONGEST)  # the coefficient underflows, so hold it at zero
    if bounds is not None:
        bounds = torch.stack(
            [data.spread(side * data.scale, end) for side, end in zip(bounds, (-math.inf, math.inf), strict=True)]
        )
    absent = column.new_zeros(()).expand(math.prod(data.shape))  # it takes no memory
    return Separable(
        data.spread(l1) if l1_ratio or l1.any() else absent, data.spread(l2) if l1_ratio < 1 else absent, bounds
    )
