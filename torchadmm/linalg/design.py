"""A data matrix, centred and scaled implicitly, so that it is never copied and sparse stays sparse."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchadmm.linalg.kernels import matmul
from torchadmm.linalg.matrix import BLOCK_SCORES, Block, Matrix, block_scores
from torchadmm.linalg.threads import parallel, parallel_sums

_CACHED = 1 << 22  # dense entries; a smaller matrix gains nothing from being read once
_DIGIT = 5.0  # mean ÷ deviation

Answer = TypeVar("Answer")
Rowwise = Callable[[slice, Tensor], Answer]  # from some rows and their scores, which it may overwrite


@dataclass(frozen=True)
class Design:
    """[(X − mean)·inverse, 1]: the standardised columns, then a column of ones for the intercept.

    Implicit centring cancels badly in a column whose mean dwarfs its spread. Those few columns are `patched`: their
    `inverse` is zero, and the rows of `patch` hold them standardised. Products take a matrix, with a row for each
    output. They run in `dtype`, which scores keep; sums over the rows are in float64. All is on the matrix's device.
    """

    matrix: Matrix
    mean: Tensor
    inverse: Tensor
    patched: Tensor
    patch: Tensor
    constant: float = 1.0  # the last column; 0 for a model without an intercept
    dtype: torch.dtype = torch.float64
    whole: bool = False  # `scan` and `sweep` hand over all rows as one block

    def apply(self, coefficients: Tensor) -> Tensor:
        return self._scorer(coefficients)(slice(0, self.matrix.shape[0]), self.matrix)

    def adjoint(self, slopes: Tensor) -> Tensor:
        return self._standardised(*self._products(slice(0, self.matrix.shape[0]), self.matrix, slopes))

    def scan(self, coefficients: Tensor, rowwise: Rowwise[Answer]) -> list[Answer]:
        """`rowwise` of each block's scores."""
        scores, matrix = self._scorer(coefficients), self.matrix
        if self.whole or len(coefficients) * matrix.shape[0] <= BLOCK_SCORES:
            return [rowwise(rows := slice(0, matrix.shape[0]), scores(rows, matrix))]
        cuts = matrix.cuts(len(coefficients), self.dtype)
        return parallel(lambda rows: rowwise(rows, scores(rows, matrix.block(rows, self.dtype))), cuts)

    def sweep(self, coefficients: Tensor, rowwise: Rowwise[Tensor], light: bool = False) -> Tensor:
        """adjoint(rowwise(apply(coefficients))), a block at a time: the data is read once, and no scores are kept.

        `light` says that `rowwise` takes so few operations that threads will not queue for the interpreter.
        """
        matrix = self.matrix
        few = len(coefficients) * matrix.shape[0] <= BLOCK_SCORES
        cached = matrix.sparse or (matrix.entries <= _CACHED and matrix.dtype == self.dtype)
        if self.whole or (few and cached and not light):
            return self.adjoint(self.scan(coefficients, rowwise)[0])
        scores = self._scorer(coefficients)

        def products(rows: slice) -> tuple[Tensor, Tensor]:
            block = matrix.block(rows, self.dtype)
            return self._products(rows, block, rowwise(rows, scores(rows, block)))

        return self._standardised(*parallel_sums(products, matrix.cuts(len(coefficients), self.dtype)))

    def squared_adjoint(self, weights: Tensor, rough: bool = False) -> Tensor:
        """For each row w of `weights`, the diagonal of the Gram matrix weighted by w.

        `rough` takes half the work, by a mean of w over each uncentred column. It is near the truth for small means,
        and once summed over all the rows that the columns were standardised on.
        """
        total = weights.sum(-1, keepdim=True).double()
        moments = self.matrix.moments(weights.squeeze(0).to(self.dtype), first=not rough)
        *first, squares = (
            torch.atleast_2d(m).to(torch.float64, memory_format=torch.contiguous_format) for m in moments
        )
        if rough:
            squares = squares * (self.inverse**2 / (1 + (self.mean * self.inverse) ** 2))
        else:
            squares = (squares - self.mean * (2 * first[0] - self.mean * total)).clamp_(min=0).mul_(self.inverse**2)
        if len(self.patched):
            squares[:, self.patched] = matmul(weights.double(), self.patch.T.square())
        return torch.cat([squares, self.constant * total], dim=-1)

    def columns(self, features: Tensor, again: bool = True) -> "Design":
        """The given features, which are in ascending order, and the column of ones."""
        if len(features) == len(self.mean):
            return self
        patched, patch = self.patched[:0], self.patch[:0]
        if len(self.patched) and len(features):
            kept = torch.isin(self.patched, features).nonzero()[:, 0]
            patched, patch = torch.searchsorted(features, self.patched[kept]), self.patch[kept]
        matrix, mean, inverse = self.matrix.columns(features, again), self.mean[features], self.inverse[features]
        return replace(self, matrix=matrix, mean=mean, inverse=inverse, patched=patched, patch=patch)

    def centred(self) -> "Design":
        """With every column patched whose implicit centring loses a digit."""
        far = ((self.mean * self.inverse).abs() > _DIGIT).nonzero()[:, 0]
        if len(far) == 0:
            return self
        patch = (self.matrix.dense_columns(far) - self.mean[far, None]).mul_(self.inverse[far, None])
        patched, inverse = torch.cat([self.patched, far]), self.inverse.index_fill(0, far, 0.0)
        return replace(self, inverse=inverse, patched=patched, patch=torch.cat([self.patch, patch]))

    def rows(self, rows: slice | Tensor) -> "Design":
        return replace(self, matrix=self.matrix.rows(rows), patch=self.patch[:, rows])

    def dense_rows(self, rows: Tensor, count: int, dtype: torch.dtype) -> Iterator[Tensor]:
        """The given rows, standardised, at most `count` at a time. Each block overwrites the one before."""
        buffer = self.mean.new_empty((min(count, len(rows)), len(self.mean) + 1), dtype=dtype)
        buffer_rows, filled, start = len(buffer), 0, 0
        working = torch.promote_types(self.dtype, dtype)
        shift, inverse = (-self.mean * self.inverse).to(working), self.inverse.to(working)
        for raw in self.matrix.dense_rows(rows, max(1, min(count, block_scores(buffer.device) // buffer.shape[1]))):
            if filled + len(raw) > buffer_rows:
                yield buffer[:filled]
                filled = 0
            piece, raw = buffer[filled : filled + len(raw)], raw.to(working)
            torch.addcmul(shift, raw, inverse, out=piece[:, :-1])
            piece[:, -1] = self.constant
            if len(self.patched):
                piece[:, self.patched] = self.patch[:, rows[start : start + len(raw)]].T.to(dtype)
            filled, start = filled + len(raw), start + len(raw)
        if filled:
            yield buffer[:filled]

    def _scorer(self, coefficients: Tensor) -> Callable[[slice, Block], Tensor]:
        raw = coefficients[:, :-1] * self.inverse
        offset = (self.constant * coefficients[:, -1] - matmul(raw, self.mean)).to(self.dtype)[:, None]
        idle = raw.is_cpu and not raw.count_nonzero()  # on a device, to ask would take longer than the product
        raw = self.matrix.arranged(raw.squeeze(0), self.dtype)

        def scores(rows: slice, block: Block) -> Tensor:
            found = offset.repeat(1, rows.stop - rows.start) if idle else block.apply(raw) + offset
            if len(self.patched):
                found += matmul(coefficients[:, self.patched], self.patch[:, rows])
            return found

        return scores

    def _products(self, rows: slice, block: Block, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """With the stored columns; and with the patched ones and the column of ones."""
        rest = slopes.sum(-1, keepdim=True).double()
        if len(self.patched):
            rest = torch.cat([matmul(slopes.double(), self.patch[:, rows].T), rest], dim=-1)
        return block.adjoint(slopes.squeeze(0).to(self.dtype)), rest

    def _standardised(self, products: Tensor, rest: Tensor) -> Tensor:
        result = rest.new_empty((len(rest), len(self.mean) + 1))
        result[:, :-1].copy_(products).addcmul_(rest[:, -1:], self.mean, value=-1).mul_(self.inverse)
        torch.mul(rest[:, -1], self.constant, out=result[:, -1])
        if len(self.patched):
            result[:, self.patched] = rest[:, :-1]
        return result
