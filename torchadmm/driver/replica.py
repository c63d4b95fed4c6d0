"""A vector that every rank computes for itself, and that their arithmetic may have made differ."""

import torch
from torch import Tensor

from torchadmm.transport.communicator import Communicator

_SHORT = 1 << 12  # numbers; so few add little to a round
_BITS = 16  # of each part of a digest, so that its squares sum exactly in float64 over a million ranks


def rider(vector: Tensor, comm: Communicator) -> Tensor:
    """This rank's term of a sum that `adopted` takes: rank 0's copy of a short vector, or a long one's digest."""
    if comm.size == 1:
        return vector[:0]
    return comm.from_first(vector) if vector.numel() <= _SHORT else digest(vector, comm)


def adopted(vector: Tensor, summed: Tensor, comm: Communicator) -> Tensor:
    """Rank 0's copy. It takes a round of its own if the copies are long, and differ."""
    if comm.size == 1:
        return vector
    if vector.numel() <= _SHORT:
        return summed
    return vector if alike(summed, comm) else comm.first(vector)


def digest(vector: Tensor, comm: Communicator) -> Tensor:
    """48 bits h that depend on every bit of the vector, and their squares, to be summed over the ranks."""
    if comm.size == 1:
        return vector[:0]
    bits = (vector.double() + 0.0).reshape(-1).view(torch.int64)  # adding zero makes −0 into 0
    mixed = (bits ^ (bits >> 32)).add_(torch.arange(len(bits), device=bits.device))
    word = mixed.mul_(mixed | 1).sum()  # integers wrap round, so the order does not matter
    parts = ((word >> _BITS * torch.arange(3, device=bits.device)) & (1 << _BITS) - 1).double()
    return torch.cat([parts, parts * parts])


def alike(digests: Tensor, comm: Communicator) -> bool:
    """From the sum of the digests: all h are equal exactly if N·Σh² = (Σh)²."""
    sums = [round(number) for number in digests.tolist()]
    return all(comm.size * square == first * first for first, square in zip(sums[:3], sums[3:], strict=True))
