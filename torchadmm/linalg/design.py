"""A data matrix, centred and scaled implicitly, so that it is never copied and sparse stays sparse."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.kernels import matmul
from torchadmm.linalg.operators import Matrix

_PIECE = 1 << 17  # entries that are standardised at once, within the cache


@dataclass(frozen=True)
class Design:
    """[(X − mean)·inverse, 1]: the standardised columns, then a column of ones for the intercept.

    Implicit centring cancels badly in a column whose mean dwarfs its spread. Those few columns are `patched`: their
    `inverse` is zero, and the rows of `patch` hold them standardised. Products act on the last dimension.
    """

    matrix: Matrix
    mean: Tensor
    inverse: Tensor
    patched: Tensor
    patch: Tensor
    constant: float = 1.0  # the last column; 0 for a model without an intercept

    def apply(self, coefficients: Tensor) -> Tensor:
        batch = coefficients.flatten(0, -2).squeeze(0)
        raw = batch[..., :-1] * self.inverse
        height = self.matrix.shape[0]
        scores = self.matrix.apply(raw) if raw.any() else raw.new_zeros((*raw.shape[:-1], height))
        scores.add_((self.constant * batch[..., -1] - raw @ self.mean)[..., None])
        if len(self.patched):
            scores += matmul(batch[..., self.patched], self.patch)
        return scores.reshape(*coefficients.shape[:-1], height)

    def adjoint(self, slopes: Tensor) -> Tensor:
        batch = slopes.flatten(0, -2).squeeze(0)
        total = batch.sum(-1, keepdim=True)
        products = torch.addcmul(self.matrix.adjoint(batch), total, self.mean, value=-1).mul_(self.inverse)
        if len(self.patched):
            products[..., self.patched] = matmul(batch, self.patch.T)
        return torch.cat([products, self.constant * total], dim=-1).view(*slopes.shape[:-1], len(self.mean) + 1)

    def squared_adjoint(self, weights: Tensor) -> Tensor:
        """For each row w of `weights`, the diagonal of the Gram matrix weighted by w."""
        total = weights.sum(-1, keepdim=True)
        first, second = self.matrix.moments(weights.squeeze(0)).view(2, len(weights), len(self.mean))
        squares = (second - self.mean * (2 * first - self.mean * total)).clamp_(min=0) * self.inverse**2
        if len(self.patched):
            squares[:, self.patched] = matmul(weights, self.patch.T.square())
        return torch.cat([squares, self.constant * total], dim=-1)

    def columns(self, features: Tensor) -> "Design":
        """The given features, which are in ascending order, and the column of ones."""
        if len(features) == len(self.mean):
            return self
        kept = torch.isin(self.patched, features)
        patched = torch.searchsorted(features, self.patched[kept])
        mean, inverse = self.mean[features], self.inverse[features]
        return Design(self.matrix.columns(features), mean, inverse, patched, self.patch[kept], self.constant)

    def dense_rows(self, rows: Tensor, count: int, dtype: torch.dtype) -> Iterator[Tensor]:
        """The given rows, standardised, at most `count` at a time. Each block overwrites the one before."""
        buffer = self.mean.new_empty((min(count, len(rows)), len(self.mean) + 1), dtype=dtype)
        buffer_rows, filled, start = len(buffer), 0, 0
        shift = -self.mean * self.inverse
        for raw in self.matrix.dense_rows(rows, max(1, min(count, _PIECE // buffer.shape[1]))):
            if filled + len(raw) > buffer_rows:
                yield buffer[:filled]
                filled = 0
            piece, raw = buffer[filled : filled + len(raw)], raw.double()
            piece[:, :-1] = torch.addcmul(shift, raw, self.inverse, out=raw)
            piece[:, -1] = self.constant
            if len(self.patched):
                piece[:, self.patched] = self.patch[:, rows[start : start + len(raw)]].T.to(dtype)
            filled, start = filled + len(raw), start + len(raw)
        if filled:
            yield buffer[:filled]
