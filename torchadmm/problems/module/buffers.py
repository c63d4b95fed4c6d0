"""The consensus of a module's buffers, such as batch norm's running statistics."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.problems.module.network import Network
from torchadmm.transport.communicator import Communicator


@dataclass
class Buffers:
    """Their agreed values, and the weighted sum of the changes that this rank's clients have made since.

    Averaging the changes keeps a constant buffer exact, even where it is infinite. Integers are rounded.
    """

    values: list[Tensor]
    changes: list[Tensor]
    weight: float = 0.0

    @classmethod
    def of(cls, network: Network) -> "Buffers":
        return cls(network.buffers, [network.x.new_zeros(real(b).shape, dtype=torch.float64) for b in network.buffers])

    def add(self, changed: list[Tensor], weight: float) -> None:
        for change, new, old in zip(self.changes, map(real, changed), map(real, self.values), strict=True):
            change += torch.where(new == old, 0.0, new.double() - old.double()).to(change.device) * weight
        self.weight += weight

    def average(self, comm: Communicator) -> None:
        if not self.values:
            return
        weight, *changes = comm.sum(self.changes[0].new_tensor(self.weight), *self.changes)
        self.values = [buffer.clone() for buffer in self.values]
        for buffer, change in zip(map(real, self.values), changes, strict=True):
            mean = change.to(buffer.device) / (float(weight) or 1.0)
            buffer.copy_(buffer + (mean if buffer.is_floating_point() else mean.round().long()))
        self.changes, self.weight = [torch.zeros_like(change) for change in changes], 0.0


def real(buffer: Tensor) -> Tensor:
    return torch.view_as_real(buffer) if buffer.is_complex() else buffer
