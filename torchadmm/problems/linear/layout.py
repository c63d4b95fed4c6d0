"""Where the coordinates of a working set sit in the matrix of coefficients."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.linalg.design import Design


class Indices(NamedTuple):
    features: Tensor
    outputs: Tensor
    columns: Tensor
    slots: Tensor  # each coordinate's place in the flattened compact matrix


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
        self._indices: dict[torch.device, Indices] = {}
        self._uploaded: tuple[Tensor, Tensor] | None = None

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

    def on(self, device: torch.device) -> "Indices":
        """Its indices where the rows are. They take one upload."""
        if device not in self._indices:
            tensors = self.features, self.outputs, self.columns, self._slots
            self._indices[device] = Indices(*moved(tensors, device))
        return self._indices[device]

    def selected(self, design: Design) -> Design:
        """The compact matrix's columns, from all."""
        if len(self.features) == len(design.mean):
            return design
        device = design.mean.device
        near = self.features.device == device or len(self.features) == 0
        return design.columns(moved([self.features], device)[0] if near else self.on(device).features)

    def scatter(self, x: Tensor) -> Tensor:
        """From vectors of coordinates to compact matrices."""
        if not self.full:
            x = x.new_zeros((*x.shape[:-1], self.shape[0] * self.shape[1])).index_copy_(-1, self._slots_of(x), x)
        return x.unflatten(-1, self.shape)

    def placed(self, x: Tensor, device: torch.device) -> Tensor:
        """`scatter`, where the rows are. Shards that are evaluated at one point share its upload."""
        if x.device == device:
            return self.scatter(x)
        if self._uploaded is None or not torch.equal(self._uploaded[0], x):
            self._uploaded = x.clone(), self.scatter(x).to(device)
        return self._uploaded[1]

    def gather(self, matrix: Tensor) -> Tensor:
        flat = matrix.flatten(-2)
        return flat if self.full else flat.index_select(-1, self._slots_of(flat))

    def _slots_of(self, like: Tensor) -> Tensor:
        return self._slots if like.device == self.coordinates.device else self.on(like.device).slots

    @cached_property
    def _slots(self) -> Tensor:
        return self.coordinates if self.shape[1] == self._width else self.outputs * self.shape[1] + self.columns
