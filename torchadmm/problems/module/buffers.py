"""The consensus of a module's buffers, such as batch norm's running statistics."""

import torch
from torch import Tensor

from torchadmm.comm import Communicator
from torchadmm.problems.module.network import Network


class BufferMean:
    """The weighted mean of the changes that clients make in one iteration.

    Averaging the changes keeps a constant buffer exact, even where it is infinite. Integers are rounded.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._clear()

    def add(self, weight: float) -> None:
        """Count the buffers that the module holds now."""
        for change, new, old in zip(self._changes, self.network.live_buffers(), self.network.buffers, strict=True):
            new, old = _real(new), _real(old)
            change += torch.where(new == old, 0.0, new.double() - old.double()).to(change.device) * weight
        self._weight += weight

    def reduce(self, comm: Communicator) -> list[Tensor]:
        if not self._changes:
            return []
        weight, *changes = comm.sum(self._changes[0].new_tensor(self._weight), *self._changes)
        self._clear()
        buffers = [buffer.clone() for buffer in self.network.buffers]
        for buffer, change in zip(map(_real, buffers), changes, strict=True):
            change = change.to(buffer.device) / (float(weight) or 1.0)
            moved = buffer + (change if buffer.is_floating_point() else change.round().long())
            buffer.copy_(moved)
        return buffers

    def _clear(self) -> None:
        device = self.network.device
        self._changes = [torch.zeros(_real(b).shape, dtype=torch.float64, device=device) for b in self.network.buffers]
        self._weight = 0.0


def _real(buffer: Tensor) -> Tensor:
    return torch.view_as_real(buffer) if buffer.is_complex() else buffer
