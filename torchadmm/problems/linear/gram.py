"""The Hessian of a shard's loss as a matrix, from all its rows or from a sample of them."""

from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchadmm.linalg.design import Design
from torchadmm.linalg.kernels import gram, take, total
from torchadmm.linalg.matrix import Matrix, block_scores
from torchadmm.linalg.threads import parallel, shares
from torchadmm.problems.linear.layout import Layout
from torchadmm.terms.losses import Curvature

_FEWEST_ROWS = 64
_KEY = 0x548C9DECBCE65297  # odd, with irregular digits
SPARSE_PAIR = 400  # flops of a dense product that take as long as one pair of entries in a sparse one


def sample_rows(curvature: Curvature, fraction: float, seed: int) -> tuple[Tensor, Curvature]:
    """About `fraction` of the rows, drawn in proportion to their curvature, and reweighted to stay unbiased."""
    size = curvature.diagonal.sum(0)
    wanted = max(fraction * len(size), _FEWEST_ROWS)
    if len(size) <= wanted:
        return (rows := size.nonzero()[:, 0]), curvature.take(rows)
    chance = torch.where(size.count_nonzero() <= wanted, size.sign(), (size * (wanted / size.sum())).clamp_(max=1))
    rows = (_uniform(len(size), seed, size.device) < chance).nonzero()[:, 0]
    return rows, curvature.take(rows).weighted(1 / chance[rows])


def _uniform(count: int, seed: int, device: torch.device) -> Tensor:
    """By squaring a counter twice, after Widynski (2020). Every device draws the same numbers."""
    start = torch.arange(seed << 32, (seed << 32) + count, device=device).mul_(_KEY)
    mixed = torch.addcmul(start, start, start)
    mixed = (mixed << 32).bitwise_or_((mixed >> 32).bitwise_and_(0xFFFFFFFF))
    return (torch.addcmul(start, mixed, mixed) >> 40).float().mul_(2.0**-24).add_(0.5)


def weighted_gram(design: Design, layout: Layout, rows: Tensor, curvature: Curvature, dtype: torch.dtype) -> Tensor:
    """XᵀCX over the given rows. Blocks of rows are centred first, as subtracting means afterwards would cancel."""
    size, stored = len(layout.coordinates), design.matrix
    thin = (
        dtype == torch.float32
        and curvature.coupling is None
        and not len(design.patched)
        and stored.device.type == "cpu"
    )
    if thin and stored.sparse and SPARSE_PAIR * (stored.entries / max(stored.shape[0], 1)) ** 2 < size**2:
        return _sparse_gram(design, stored.rows(rows), curvature.diagonal[0].double(), layout).to(dtype)
    # float32 would flush small curvatures to slow subnormal numbers, so work at a largest curvature of 1.
    largest = curvature.diagonal.max() if len(rows) else 1.0
    root = (curvature.diagonal / largest).sqrt_().clamp_(min=1e-12).to(dtype).T
    coupling = None if curvature.coupling is None else (curvature.coupling / largest**0.5).clamp_(min=1e-12).to(dtype).T
    edges = [0, *torch.bincount(layout.outputs, minlength=layout.shape[0]).cumsum(0).tolist()]

    def block_gram(block: Tensor, span: slice) -> Tensor:
        block = block if layout.full and coupling is None else take(block, layout.on(block.device).columns, 1)
        if coupling is None:
            return gram(block.mul_(root[span]))
        within = []
        for output, (first, last) in enumerate(pairwise(edges)):
            within.append(gram(block[:, first:last] * root[span, output, None]))
            block[:, first:last] *= coupling[span, output, None]
        matrix = gram(block).neg_()
        for (first, last), part in zip(pairwise(edges), within, strict=True):
            matrix[first:last, first:last] = part
        return matrix

    def share_gram(share: slice) -> Tensor:
        matrix, start = root.new_zeros((size, size)), share.start
        height = max(min(4 * size, (1 << 22) // size), 2 * block_scores(stored.device) // size)
        for block in design.dense_rows(rows[share], height, dtype):
            matrix += block_gram(block, slice(start, start + len(block)))
            start += len(block)
        return matrix

    return total(parallel(share_gram, shares(len(rows), len(rows) * size * (4 + size / 40)))).mul_(largest)


def _sparse_gram(design: Design, rows: Matrix, weights: Tensor, layout: Layout) -> Tensor:
    """It is centred afterwards, in float64, which cancels less than float32 rounds."""
    mean, mass = pad(design.mean, (0, 1), value=0.0), weights.sum()
    sums = torch.cat([rows.adjoint(weights), mass[None]])
    matrix = pad(rows.gram(weights), (0, 1, 0, 1))
    matrix[-1], matrix[:, -1], half = sums, sums, sums - mean * (mass / 2)
    scale = pad(design.inverse, (0, 1), value=design.constant)
    matrix.addmm_(torch.stack([mean, half]).T, torch.stack([half, mean]), alpha=-1).mul_(scale).mul_(scale[:, None])
    return matrix if layout.full else take(take(matrix, layout.columns, 0), layout.columns, 1)
