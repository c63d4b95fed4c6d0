"""A checksum of tensors that leaves them where they are."""

import zlib
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

_HOST_ENTRIES = 1 << 20  # made contiguous at once
_DEVICE_ENTRIES = 1 << 23  # hashed at once, with three temporaries of up to 64 MB
_WORDS = {1: torch.int8, 2: torch.int16}
_MIX = 0x45D9F3B  # an odd multiplier that spreads each bit over the higher ones


def checksum(tensors: Iterable[Tensor]) -> int:
    """It depends on the bits and their order. For tensors on the host it is their CRC-32."""
    crc, hashes = 0, []
    for tensor in tensors:
        most = _HOST_ENTRIES if tensor.is_cpu else _DEVICE_ENTRIES
        for block in tensor.split(max(1, most * len(tensor) // tensor.numel())) if tensor.numel() else ():
            flat = block.contiguous().view(-1)
            words = flat.as_strided(flat.shape, (1,)).view(_WORDS.get(flat.element_size(), torch.int32))
            if words.is_cpu:
                crc = zlib.crc32(words.numpy().data, crc)
            else:
                hashes.append(_hash(words))
    return zlib.crc32(np.array(torch.stack(hashes).tolist()).data, crc) if hashes else crc


def _hash(words: Tensor) -> Tensor:
    """The sum of each word mixed with its place. Integers that wrap round give the same sum in any order."""
    mixed = torch.arange(len(words), dtype=torch.int32, device=words.device).mul_(_MIX).bitwise_xor_(words)
    for _ in range(2):
        mixed.bitwise_xor_((mixed >> 16).bitwise_and_(0xFFFF)).mul_(_MIX)
    return mixed.bitwise_xor_((mixed >> 16).bitwise_and_(0xFFFF)).sum(dtype=torch.int32)
