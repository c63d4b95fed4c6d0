"""Choosing a device, and meeting the other ranks."""

import atexit
import os
import secrets
import time
from datetime import timedelta

import torch
import torch.distributed as dist

from torchadmm.errors import InputError, PeerError, require_number
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator, stop_group

_LONGEST_TIMEOUT = 2_000_000  # in milliseconds, it fits the 32 bits of a socket's wait
_POLL_SECONDS = 0.005  # short beside the seconds that a rank takes to start


def connect(
    *, distributed: bool = False, device: str | torch.device | None = None, timeout: float = DEFAULT_TIMEOUT
) -> Communicator:
    """A fresh communicator: over the caller's process group, over one started from torchrun's environment, or alone."""
    try:
        require_number("timeout", timeout, above=0, at_most=_LONGEST_TIMEOUT)
        timeout, resolved = float(timeout), _resolve_device(device, distributed)
    except InputError as error:
        if distributed and dist.is_initialized():  # the other ranks are about to agree on their input, so tell them
            Communicator(torch.device("cpu"), dist.group.WORLD).raise_together(error)
        raise
    if not distributed:
        return Communicator(resolved)
    if not dist.is_initialized():
        _start_group(resolved, timeout)
    return Communicator(resolved, dist.group.WORLD, timeout)


def _resolve_device(device: str | torch.device | None, distributed: bool) -> torch.device:
    try:
        resolved = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device {device!r} is not a torch device, such as 'cpu', 'cuda' or 'cuda:1'.") from error
    if resolved.type not in ("cpu", "cuda"):
        raise InputError(f"device {device!r} is not supported: use 'cpu' or 'cuda'.")
    if resolved.type == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(f"device {device!r} was asked for, but torch finds no CUDA device.")
    if resolved.index is None:
        index = int(os.environ["LOCAL_RANK"]) if distributed and "LOCAL_RANK" in os.environ else None
        resolved = torch.device("cuda", torch.cuda.current_device() if index is None else index)
    if resolved.index >= torch.cuda.device_count():
        raise InputError(f"device {resolved} does not exist: torch finds {torch.cuda.device_count()} CUDA devices.")
    return resolved


def _start_group(device: torch.device, timeout: float) -> None:
    missing = [name for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT") if name not in os.environ]
    if missing:
        raise InputError(
            f"distributed=True needs a process group, and {missing[0]} is not set: "
            "start the program with torchrun, or call torch.distributed.init_process_group first."
        )
    if device.type == "cuda":
        torch.cuda.set_device(device)
    patience = timedelta(seconds=timeout)
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=patience))
        name = _name_attempt(dist.PrefixStore("torchadmm", store), rank, size, timeout)
        attempt = dist.PrefixStore(f"torchadmm/{name}", store)
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, store=attempt, rank=rank, world_size=size, timeout=patience)
    except (RuntimeError, TimeoutError) as error:
        raise PeerError(f"the ranks did not all meet within {timeout:g} s: {error}") from error
    atexit.register(stop_group)


def _name_attempt(store: "dist.Store", rank: int, size: int, timeout: float) -> str:
    """A fresh name that all living ranks share.

    torchrun's store outlives a restart, with the dead workers' addresses still in it, and its restart count differs
    between nodes. So each rank asks rank 0 for the name, with a token that no stale answer can match.
    """
    token = secrets.token_hex(8)
    if rank > 0:
        store.set(f"ask/{rank}", token)
        name = store.get(f"answer/{token}").decode()
        store.set(f"heard/{name}/{rank}", "yes")
        return name
    absent, end = list(range(1, size)), time.monotonic() + timeout
    while absent := [peer for peer in absent if not store.check([f"heard/{token}/{peer}"])]:
        if time.monotonic() > end:
            raise TimeoutError(f"rank {absent[0]} did not come.")
        for peer in absent:
            if store.check([f"ask/{peer}"]):
                store.set(f"answer/{store.get(f'ask/{peer}').decode()}", token)
        time.sleep(_POLL_SECONDS)
    return token
