"""A Cox model's rows, in shards of whole strata, and the columns that its strata leave something of."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchadmm.linalg.matrix import Matrix
from torchadmm.problems.linear.shard import Shard
from torchadmm.terms.cox import Cox
from torchadmm.terms.risk_sets import FollowUp, dealt

_CANCELLED = 1e-9  # of a product's size: far above its rounding, and only a few more columns are then read
_ENTRIES = 1 << 22  # that are compared at once: 32 MB


def by_strata(whole: Shard, loss: Cox, count: int) -> list[Shard]:
    """So many shards, some of which may be empty. Their columns are centred, and have no column of ones."""
    design, weights, shards = replace(whole.design, constant=0.0, whole=True), whole.weights.cpu().numpy(), []
    device = whole.weights.device
    for rows in dealt(loss.seen.stratum, count):
        picks, own = rows if isinstance(rows, slice) else torch.from_numpy(rows).to(device), weights[rows]
        part = design if len(own) == len(weights) else design.rows(picks)
        vectors = whole.targets[:, picks], whole.weights[picks]
        shards.append(Shard(part, loss.weighted(own, device, rows), *vectors, None, float(own.sum())))
    return shards


def varying(matrix: Matrix, seen: FollowUp, weights: Tensor) -> Tensor:
    """1 for each column that differs between two rows of a risk set, or else 0. The loss depends on no other.

    Random factors that sum to zero in each stratum clear most columns in a product. The rest are compared exactly.
    """
    rows = seen.at_risk(weights.cpu().numpy())
    _, first, strata = np.unique(seen.stratum[rows], return_index=True, return_inverse=True)
    draws, factors = np.random.default_rng(0).standard_normal(len(rows)), np.zeros(matrix.shape[0])
    factors[rows] = draws - (np.bincount(strata, draws) / np.bincount(strata))[strata]
    mixed, own, leaders = (torch.from_numpy(a).to(matrix.device) for a in (factors, rows, rows[first][strata]))
    product, (square,) = matrix.adjoint(mixed), matrix.moments(mixed.square(), first=False)
    found = product.abs() > _CANCELLED * square.sqrt()
    if len(doubtful := (~found & (square != 0)).nonzero()[:, 0]):
        for columns in doubtful.split(max(1, _ENTRIES // len(factors))):
            values = matrix.dense_columns(columns)
            found[columns] = (values[:, own] != values[:, leaders]).any(1)
    return found.double()
