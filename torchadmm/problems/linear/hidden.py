"""A search for what a small gradient hides, where there are too many unpenalised features for a gap.

Along columns that differ by a share σ, a gradient of σ can stand for any loss. Conjugate gradients find that direction
once they have dealt with the others. They can show that a point is not optimal, and never that it is.
"""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchadmm.linalg.kernels import dot
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.certificate import score_rounding
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.expansion import Expansion, derivatives
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.transport.communicator import Communicator

_PRODUCTS = 100  # about what the fit itself has cost
_SOLVED = 1e-26  # a squared residual, relative to the objective, that is only rounding


def hidden_descent(
    data: Data,
    losses: Sequence[ShardLoss],
    penalty: Regulariser,
    x: Tensor,
    *,
    objective: float,
    margin: float,
    deadline: float,
    comm: Communicator,
) -> Tensor | None:
    """Collective. The end of a Newton step in the free coordinates, if it promises to gain more than `margin`."""
    free = penalty.free(x)
    expansion = Expansion(data, losses, [x] * len(losses), losses[0].layout.coordinates[free], derivatives, comm)
    step, gradient = expansion.iterated(_PRODUCTS, lambda e: e <= _SOLVED * objective or time.monotonic() >= deadline)
    target, gain = penalty.clip(x - torch.zeros_like(x).masked_scatter_(free, step)), dot(step, gradient) / 2
    blur = float(score_rounding(losses[0], target)) * objective**0.5  # exactly collinear columns give a wild step
    return comm.first(target) if comm.agreed(gain > margin > blur) else None
