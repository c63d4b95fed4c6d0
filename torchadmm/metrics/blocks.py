"""One features × features block for each output, without the blocks that couple the outputs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.metrics.assembled import Assembled, solve_factored
from torchadmm.metrics.measurement import Request

LARGEST_BLOCKS = 1 << 27  # numbers in all: 512 MB in float32
_LEVEL = 4.0  # outputs whose curvatures are within this factor share a factorisation
_LEVELS = 8  # at most; a class with less curvature than the last has almost none


@dataclass(frozen=True)
class Blocks:
    """The Cholesky factors of the blocks, and for each the outputs that it serves."""

    factors: list[Tensor]
    outputs: list[Tensor]

    def solve(self, right: Tensor) -> Tensor:
        if not self.factors:
            return right
        rows = right.view(-1, len(self.factors[0]))
        solution = torch.empty_like(rows)
        for factor, served in zip(self.factors, self.outputs, strict=True):
            solution[served] = solve_factored(factor, rows[served].squeeze(0))
        return solution.view(-1)


class BlockMeasurement:
    """Under "blocks", block k is XᵀCₖX + ridge. Under "kronecker", it is aₖ·XᵀCX + ridge, for the mean curvature C.

    `ridge` covers the coordinates of this rank's outputs, of which the first is number `first`.
    """

    def __init__(self, request: Request, hessians: Iterable[Hessian], *, seed: int, ridge: Tensor, first: int) -> None:
        self.request, self.ridge, self.first = request, ridge, first
        self.divisible = request.metric == "blocks"  # each part has its numbers in the order of the coordinates
        self.parts: list[Tensor] = []
        for hessian in hessians:
            blocks = hessian.blocks(request.fraction, seed, request.dtype, shared=not self.divisible)
            measured = [blocks] if self.divisible else [blocks, hessian.levels()]
            own = [part.nan_to_num_(0.0, 0.0, 0.0) for part in measured]
            self.parts = list(map(torch.add, self.parts, own)) if self.parts else own

    def pooled(self, sums: Sequence[Tensor]) -> Blocks:
        width = self.parts[0].shape[-1]
        blocks, ridges = sums[0].view(-1, width, width), self.ridge.view(-1, width)
        numbers = torch.arange(len(ridges), device=ridges.device)
        if self.divisible:
            factors = [block.T.copy_(self._factor(block, ridge)) for block, ridge in zip(blocks, ridges, strict=True)]
            return Blocks(factors, list(numbers[:, None]))
        share = (sums[1] / sums[1].mean()).nan_to_num_(1.0)
        levels = (share.max() / share).log_().div_(torch.log(share.new_tensor(_LEVEL))).floor_().clamp_(max=_LEVELS)
        own, factors, outputs = levels[self.first : self.first + len(ridges)], [], []
        for level in own.unique():
            factors.append(self._factor(blocks[0] * share[levels == level].mean(), ridges[0]))
            outputs.append(numbers[own == level])
        return Blocks(factors, outputs)

    def _factor(self, block: Tensor, ridge: Tensor) -> Tensor:
        return Assembled(block).factor(None, ridge + self.request.rounding(len(block)) * block.diagonal())
