"""Each rank's device, and the backend that suits them all."""

import os
import socket
from collections.abc import Sequence

import torch
import torch.distributed as dist

from torchadmm.devices import HOST
from torchadmm.errors import InputError


def resolve_device(device: str | torch.device | None, distributed: bool) -> torch.device:
    try:
        resolved = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device {device!r} is not a torch device, such as 'cpu', 'cuda' or 'cuda:1'.") from error
    if resolved.type not in ("cpu", "cuda"):
        raise InputError(f"device {device!r} is not supported: use 'cpu' or 'cuda'.")
    if resolved.type == "cpu":
        return HOST
    if not torch.cuda.is_available():
        raise InputError(f"device {device!r} was asked for, but torch finds no CUDA device.")
    if resolved.index is None:
        index = int(os.environ["LOCAL_RANK"]) if distributed and "LOCAL_RANK" in os.environ else None
        resolved = torch.device("cuda", torch.cuda.current_device() if index is None else index)
    if resolved.index >= torch.cuda.device_count():
        raise InputError(f"device {resolved} does not exist: torch finds {torch.cuda.device_count()} CUDA devices.")
    return resolved


def seat(device: torch.device) -> str | None:
    """A name for the GPU that NCCL would use, whatever CUDA_VISIBLE_DEVICES calls it. None if NCCL cannot serve."""
    if device == HOST or not dist.is_nccl_available():
        return None
    try:
        return f"{socket.gethostname()}/{torch.cuda.get_device_properties(device).uuid}"
    except RuntimeError as error:  # this is the first call that needs a working driver
        raise InputError(f"device {device} cannot be used: {error}") from error


def suit_nccl(seats: Sequence[str | None]) -> bool:
    """NCCL needs a GPU of its own for every rank."""
    return None not in seats and len(set(seats)) == len(seats)
