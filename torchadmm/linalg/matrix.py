"""A stored matrix, whose products go through it in blocks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Protocol, Self

import torch
from torch import Tensor

from torchadmm.linalg.threads import parallel, parallel_sums

BLOCK_SCORES = 1 << 17  # rows × outputs: a loss makes a dozen passes over them, which should stay in the cache
DEVICE_BYTES = 1 << 28  # of a temporary on a device; a pass over it takes far longer than launching its kernel


def block_scores(device: torch.device) -> int:
    """The most scores of a block. A loss holds a few arrays of them at once, in float64."""
    return BLOCK_SCORES if device.type == "cpu" else DEVICE_BYTES // 32


class Block(Protocol):
    """Some rows, or all. Products act on the last dimension of a vector or a matrix."""

    def apply(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


class StoredBlock(Block, Protocol):
    def squared_adjoint(self, y: Tensor) -> Tensor:
        """`adjoint` with every entry squared. It must be the block's last product, as it may square a copy in place."""


class Matrix(ABC):
    """Products take the precision of the vector, float32 or float64, to which each block is converted in turn.

    Blocks are summed in float64. Every tensor that a method takes or returns is on the matrix's device.
    """

    shape: tuple[int, int]
    device: torch.device
    dtype: torch.dtype  # as stored
    entries: int  # the numbers that a product reads
    sparse: bool
    batch_cost: float  # of one product in a large batch, relative to a product alone

    @abstractmethod
    def cuts(self, outputs: int, dtype: torch.dtype, reread: bool = True) -> list[slice]:
        """The blocks for products with so many vectors. `reread` says that each block takes more than one."""

    @abstractmethod
    def block(self, rows: slice, dtype: torch.dtype) -> StoredBlock:
        """One of the `cuts`."""

    @abstractmethod
    def magnitudes(self, columns: Tensor) -> Tensor:
        """The largest absolute value in each of the given columns. It is not finite if one of them is not."""

    @abstractmethod
    def columns(self, indices: Tensor, again: bool = True) -> "Matrix":
        """`again` says that more selections will follow, which may repay a copy by column."""

    @abstractmethod
    def rows(self, rows: slice | Tensor) -> "Matrix":
        """Indices are in ascending order, and may repeat."""

    @abstractmethod
    def scaled(self, factors: Tensor) -> "Matrix": ...

    @abstractmethod
    def dense_rows(self, indices: Tensor, count: int) -> Iterator[Tensor]:
        """Fresh dense copies of the given rows, which are in ascending order, at most `count` at a time."""

    @abstractmethod
    def arrays(self) -> Iterator[Tensor]:
        """All that is stored, for a checksum."""

    def gram(self, weights: Tensor) -> Tensor:
        """XᵀWX of a sparse matrix. On the CPU it takes the square of each row's entries, so it suits rows with few."""
        raise NotImplementedError

    def dense_columns(self, indices: Tensor) -> Tensor:
        """The given columns in float64, one in each row."""
        rows = torch.arange(self.shape[0], device=indices.device)
        empty = torch.zeros((0, len(indices)), dtype=torch.float64, device=indices.device)
        return torch.cat([empty, *self.columns(indices, again=False).dense_rows(rows, len(rows) or 1)]).T

    def for_outputs(self, outputs: int) -> Self:
        """The same matrix, arranged for products with so many vectors."""
        return self

    def arranged(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Vectors in the precision and the order in memory that every block's product would otherwise copy them to."""
        return x.to(dtype)

    def apply(self, x: Tensor) -> Tensor:
        x, cuts = self.arranged(x, x.dtype), self.cuts(1, x.dtype, reread=False)
        if len(cuts) == 1:
            return self.block(cuts[0], x.dtype).apply(x)
        scores = x.new_empty((*x.shape[:-1], self.shape[0]))  # loose pieces would keep malloc from reusing the blocks

        def fill(rows: slice) -> None:
            scores[..., rows] = self.block(rows, x.dtype).apply(x)

        parallel(fill, cuts)
        return scores

    def adjoint(self, y: Tensor) -> Tensor:
        cuts = self.cuts(1, y.dtype, reread=False)
        (products,) = parallel_sums(lambda rows: [self.block(rows, y.dtype).adjoint(y[..., rows])], cuts)
        return products.to(y.dtype).contiguous()

    def moments(self, weights: Tensor, first: bool = True) -> Sequence[Tensor]:
        """Xᵀw if `first`, and (X∘X)ᵀw, in one pass."""

        def products(rows: slice) -> list[Tensor]:
            block, own = self.block(rows, weights.dtype), weights[..., rows]
            return [*([block.adjoint(own)] if first else []), block.squared_adjoint(own)]

        return parallel_sums(products, self.cuts(len(weights) if weights.ndim > 1 else 1, weights.dtype))
