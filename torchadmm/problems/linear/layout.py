"""Where the coordinates of a working set sit in the matrix of coefficients."""

from functools import cached_property

import torch
from torch import Tensor


class Layout:
    """`coordinates` index the flattened outputs × (features + 1) matrix, in ascending order.

    The compact matrix keeps the columns of `features`, and the intercepts. If more than half of the features are in use
    it keeps them all, so that a copy of the data never takes more than half of its memory.
    """

    def __init__(self, coordinates: Tensor, shape: tuple[int, int]) -> None:
        height, width = shape
        self.coordinates, self._width = coordinates, width
        used = torch.zeros(shape, dtype=torch.bool, device=coordinates.device)
        used.view(-1).index_fill_(0, coordinates, True)
        used = used[:, :-1].any(0)
        every = 2 * int(used.count_nonzero()) > width
        self.features = torch.arange(width - 1, device=used.device) if every else used.nonzero()[:, 0]
        self.shape = (height, len(self.features) + 1)
        self.full = len(coordinates) == height * self.shape[1]

    @property
    def outputs(self) -> Tensor:
        """Each coordinate's row in the compact matrix."""
        return self.coordinates // self._width

    @cached_property
    def columns(self) -> Tensor:
        """And its column."""
        columns = self.coordinates % self._width
        return columns if self.shape[1] == self._width else torch.searchsorted(self.features, columns)

    @property
    def first_output(self) -> "Layout":
        """That of one output, where all have the same features."""
        return Layout(self.coordinates[: len(self.coordinates) // self.shape[0]], (1, self._width))

    def scatter(self, x: Tensor) -> Tensor:
        """From vectors of coordinates to compact matrices."""
        if not self.full:
            x = x.new_zeros((*x.shape[:-1], self.shape[0] * self.shape[1])).index_copy_(-1, self._slots, x)
        return x.unflatten(-1, self.shape)

    def gather(self, matrix: Tensor) -> Tensor:
        flat = matrix.flatten(-2)
        return flat if self.full else flat.index_select(-1, self._slots)

    @cached_property
    def _slots(self) -> Tensor:
        return self.coordinates if self.shape[1] == self._width else self.outputs * self.shape[1] + self.columns
