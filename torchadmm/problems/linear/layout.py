"""Where the coordinates of a working set sit in the matrix of coefficients."""

import torch
from torch import Tensor


class Layout:
    """`coordinates` index the flattened outputs × (features + 1) matrix, in ascending order.

    The compact matrix keeps the columns of `features`, and the intercepts. If more than half of the features are in use
    it keeps them all, so that a copy of the data never takes more than half of its memory.
    """

    def __init__(self, coordinates: Tensor, shape: tuple[int, int]) -> None:
        height, width = shape
        self.coordinates = coordinates
        self.outputs, features = coordinates // width, coordinates % width
        used = torch.zeros(width, dtype=torch.bool, device=coordinates.device).index_fill_(0, features, True)
        used |= 2 * used[:-1].sum() > width
        self.features = used[:-1].nonzero()[:, 0]
        self.columns = torch.searchsorted(self.features, features)
        self.shape = (height, len(self.features) + 1)
        self.full = len(coordinates) == height * self.shape[1]
        self._slots = self.outputs * self.shape[1] + self.columns

    def scatter(self, x: Tensor) -> Tensor:
        """From vectors of coordinates to compact matrices."""
        if not self.full:
            x = x.new_zeros((*x.shape[:-1], self.shape[0] * self.shape[1])).index_copy_(-1, self._slots, x)
        return x.unflatten(-1, self.shape)

    def gather(self, matrix: Tensor) -> Tensor:
        flat = matrix.flatten(-2)
        return flat if self.full else flat.index_select(-1, self._slots)
