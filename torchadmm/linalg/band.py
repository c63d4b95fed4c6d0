"""Consecutive rows of a sparse matrix. SciPy holds them on the CPU, and torch on any other device."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self, TypeAlias

import scipy.sparse as sp
import torch
from torch import Tensor

from torchadmm.linalg.matrix import StoredBlock

Compressed: TypeAlias = sp.csr_array | sp.csc_array


class Band(ABC):
    """No position is stored twice. Methods that `Matrix` has too mean the same here."""

    shape: tuple[int, int]
    device: torch.device
    dtype: torch.dtype
    entries: int
    values: Compressed  # for SciPy's own algorithms. From a device it is a download, which no method here needs

    @abstractmethod
    def block(self, dtype: torch.dtype) -> StoredBlock: ...

    @abstractmethod
    def gram(self, weights: Tensor) -> Tensor:
        """XᵀWX, in float64."""

    @abstractmethod
    def magnitudes(self, columns: Tensor) -> Tensor: ...

    @abstractmethod
    def columns(self, indices: Tensor, again: bool) -> Self: ...

    @abstractmethod
    def rows(self, indices: Tensor) -> Self: ...

    @abstractmethod
    def split(self, edges: Sequence[int]) -> list[Self]:
        """The rows between consecutive edges, which run from 0 to the height. They share this band's values."""

    @abstractmethod
    def scaled(self, factors: Tensor) -> Self: ...

    @abstractmethod
    def dense(self) -> Tensor: ...

    @abstractmethod
    def arrays(self) -> tuple[Tensor, Tensor, Tensor]:
        """The values and their columns, row after row; and the length of each row."""

    @classmethod
    def regrouped(cls, bands: list[Self]) -> list[Self]:
        """The same rows, in bands of the size that suits their products."""
        return bands
