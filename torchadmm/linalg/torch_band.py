"""A band of sparse rows in torch, on any device."""

from collections.abc import Sequence
from dataclasses import replace

import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.linalg.band import Band
from torchadmm.linalg.csr import CSR
from torchadmm.linalg.matrix import DEVICE_BYTES
from torchadmm.linalg.threads import unlocked_cache


class TorchBand(Band):
    """It is kept by row and by column, each once it is needed: torch is slow to multiply by a transposed CSR matrix."""

    def __init__(self, stored: CSR, transposed: bool = False) -> None:
        self._stored, self._transposed = stored, transposed
        self.shape = (stored.width, stored.shape[0]) if transposed else stored.shape
        self.device, self.dtype, self.entries = stored.values.device, stored.values.dtype, len(stored.values)

    @unlocked_cache
    def by_row(self) -> CSR:
        return self._stored.transposed() if self._transposed else self._stored

    @unlocked_cache
    def by_column(self) -> CSR:
        return self._stored if self._transposed else self._stored.transposed()

    def block(self, dtype: torch.dtype) -> "_Block":
        return _Block(self._narrowed if dtype.itemsize < self.dtype.itemsize else self, dtype)

    def gram(self, weights: Tensor) -> Tensor:
        """By products with a few dense columns at a time, whose memory, unlike a sparse product's, has a bound."""
        columns, (height, width) = self.by_column, self.shape
        root = replace(columns, values=weights.double().sqrt()[columns.indices].mul_(columns.values))
        edges = [0, *range(count := max(1, DEVICE_BYTES // (8 * height + 1)), width, count), width]
        return torch.cat([root.apply(part.dense()) for part in root.split(edges)])

    def magnitudes(self, columns: Tensor) -> Tensor:
        taken = self.by_column.take(columns)
        sizes = taken.values.double().abs().nan_to_num_(torch.inf, torch.inf)
        return sizes.new_zeros(len(columns)).scatter_reduce_(0, taken.entry_rows().long(), sizes, "amax")

    def columns(self, indices: Tensor, again: bool) -> "TorchBand":
        return TorchBand(self.by_column.take(indices), transposed=True)

    def rows(self, indices: Tensor) -> "TorchBand":
        return TorchBand(self.by_row.take(indices))

    def split(self, edges: Sequence[int]) -> list["TorchBand"]:
        return [self] if len(edges) == 2 else [TorchBand(part) for part in self.by_row.split(edges)]

    def scaled(self, factors: Tensor) -> "TorchBand":
        rows = self.by_row
        return TorchBand(replace(rows, values=factors.double()[rows.indices].mul_(rows.values)))

    def dense(self) -> Tensor:
        return self.by_row.dense()

    def arrays(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.by_row.values, self.by_row.indices, self.by_row.pointers.diff()

    @unlocked_cache
    def values(self) -> sp.csr_array:
        return self.by_row.to_scipy()

    @unlocked_cache
    def _narrowed(self) -> "TorchBand":
        """A copy in float32 is kept, as making it takes longer than a product in float64."""
        return TorchBand(self._stored.cast(torch.float32), self._transposed)


class _Block:
    """Widened values last as long as it does."""

    def __init__(self, band: TorchBand, dtype: torch.dtype) -> None:
        self._band, self._dtype = band, dtype

    def apply(self, x: Tensor) -> Tensor:
        return self._band.by_row.cast(self._dtype).apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._columns.apply(y)

    def squared_adjoint(self, y: Tensor) -> Tensor:
        return replace(self._columns, values=self._columns.values.square()).apply(y)

    @unlocked_cache
    def _columns(self) -> CSR:
        return self._band.by_column.cast(self._dtype)
