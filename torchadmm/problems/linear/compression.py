"""A least-squares shard of many rows as one of features + 2 rows with the same loss, for solving many times over."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchadmm.linalg import reproducible
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.design import Design
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.measurement import Request
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.gram import weighted_gram
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import Shard
from torchadmm.terms.losses import Curvature

_MOST_FEATURES = 4000  # the Gram matrix and its eigenvectors take 128 MB each
_ITERATIONS = 3  # of one solve along a path
_ROUNDING = 4e-16  # of each entry of a Gram matrix of standardised columns


def compressed(data: Data, solves: int) -> Data:
    """The data with short shards, if that saves time over so many solves. It needs no communication."""
    costs, width = data.costs, data.shape[1]
    rows = costs.ranks * len(data.shards) * (width + 1)
    short = replace(costs, rows=rows, entries=rows * costs.features, sparse=False)
    saved = solves * _ITERATIONS * (costs.iteration(width) - short.iteration(width))
    price = 2 * costs.measurement(width, Request(metric="full"))  # in float64
    if not data.loss.quadratic or width > _MOST_FEATURES or saved <= price:
        return data
    return replace(data, shards=[_compress(shard, width) for shard in data.shards], costs=short)


def rounding(z: Tensor) -> float:
    """About how far the loss of compressed data may be from the true one, at z."""
    return _ROUNDING * len(z) * (1 + reproducible.dot(z, z))


def _compress(shard: Shard, width: int) -> Shard:
    """Rows of equal weight with the shard's total weight, and its mean and covariance of [X, y]."""
    design, weights, targets = shard.design, shard.weights, shard.targets
    rows = weights.nonzero()[:, 0]
    mass, count = shard.share, width + 1
    if mass == 0:
        return shard
    layout = Layout(torch.arange(width, device=weights.device), (1, width))
    gram = weighted_gram(design, layout, rows, Curvature(weights[None, rows] / mass), torch.float64)
    products = design.adjoint(targets * weights / mass)[0]
    # The target takes the place of the column of ones, whose products are the means (or zero, without an intercept).
    mean = torch.cat([gram[-1, :-1], products[-1:]])
    gram[-1], gram[:, -1], gram[-1, -1] = products, products, dot(targets * weights / mass, targets)
    values, vectors = torch.linalg.eigh(gram.sub_(torch.outer(mean, mean)))
    root = (vectors * values.clamp_(min=0).sqrt_()).T
    # These combinations of the root's rows are orthonormal, and orthogonal to the vector of ones.
    shares = root.new_full((count,), 1 / (count + math.sqrt(count)))
    shares[-1] = 1 / math.sqrt(count)
    spread = torch.nn.functional.pad(root, (0, 0, 0, 1)) - torch.outer(shares, root.sum(0))
    table = spread.mul_(math.sqrt(count)).add_(mean)
    varies = (design.inverse > 0).index_fill_(0, design.patched, True).double()
    matrix, patch = DenseMatrix(table[:, :-1].contiguous()), table.new_zeros((0, count))
    short = Design(matrix, torch.zeros_like(varies), varies, design.patched[:0], patch, design.constant)
    return Shard(short, shard.loss, table[:, -1].contiguous()[None], table.new_full((count,), mass / count), None, mass)
