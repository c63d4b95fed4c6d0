"""Transfers between the host and a device. Each makes the host wait for the device, so they go in batches."""

from collections.abc import Sequence

import torch
from torch import Tensor

HOST = torch.device("cpu")
# Coordinates. A step makes about a hundred operations on its vectors. Up to this length, each takes one core about as
# long as a kernel takes to launch and its result to be read.
_SHORT = 1 << 16


def algebra_device(data: torch.device, coordinates: int) -> torch.device:
    """Where a model's own vectors and matrices live, when its rows are on `data`."""
    return HOST if coordinates <= _SHORT else data


def moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """The tensors on `device`. Those that are elsewhere travel in one transfer, each in its own precision."""
    away = [k for k, tensor in enumerate(tensors) if tensor.device != device and tensor.numel()]
    if len(away) < 2:
        return [t.to(device) if t.numel() else t.new_empty(t.shape, device=device) for t in tensors]
    away.sort(key=lambda k: -tensors[k].element_size())  # the widest first, so that all stay aligned
    packed = torch.cat([_bytes(tensors[k]) for k in away]).to(device)
    parts = dict(zip(away, packed.split([tensors[k].nbytes for k in away]), strict=True))
    return [
        parts[k].view(t.dtype).view(t.shape) if k in parts else moved([t], device)[0] for k, t in enumerate(tensors)
    ]


def transferred(tensors: Sequence[Tensor], devices: Sequence[torch.device]) -> list[Tensor]:
    """Each tensor on its device, in one transfer for each pair of devices."""
    arrived = list(tensors)
    routes: dict[tuple[torch.device, torch.device], list[int]] = {}
    for k, (tensor, device) in enumerate(zip(tensors, devices, strict=True)):
        if tensor.device != device:
            routes.setdefault((tensor.device, device), []).append(k)
    for (_, device), picks in routes.items():
        for k, tensor in zip(picks, moved([tensors[k] for k in picks], device), strict=True):
            arrived[k] = tensor
    return arrived


def floats(*scalars: Tensor | float) -> list[float]:
    """The numbers, of which those on a device are read together."""
    if not any(isinstance(scalar, Tensor) and not scalar.is_cpu for scalar in scalars):
        return list(map(float, scalars))
    tensors = iter(moved([scalar for scalar in scalars if isinstance(scalar, Tensor)], HOST))
    return [float(next(tensors) if isinstance(scalar, Tensor) else scalar) for scalar in scalars]


def _bytes(tensor: Tensor) -> Tensor:
    flat = tensor.detach().contiguous().view(-1)
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)  # a lone element may have any stride
