"""From a call's `distributed`, `device` and `timeout` to its communicator."""

import os
from typing import Any, TypeAlias

import numpy as np
import torch
import torch.distributed as dist

from torchadmm.devices import HOST
from torchadmm.errors import InputError, require_range
from torchadmm.transport import default_group
from torchadmm.transport.base import Transport
from torchadmm.transport.communicator import DEFAULT_TIMEOUT, Communicator
from torchadmm.transport.federation.site import Federation
from torchadmm.transport.process_group import GroupTransport
from torchadmm.transport.seats import resolve_device, seat, suit_nccl

Distributed: TypeAlias = bool | dist.ProcessGroup | Federation


class LeftBehind:
    """Stands for the group of a pickled estimator, which must not then fit one rank's rows as if they were all."""

    def __repr__(self) -> str:
        return "<a process group that was not pickled>"


def is_group(distributed: object) -> bool:
    return isinstance(distributed, dist.ProcessGroup)


def connect(
    *, distributed: Distributed = False, device: str | torch.device | None = None, timeout: float = DEFAULT_TIMEOUT
) -> Communicator:
    """A fresh communicator: over the caller's process group or one started from torchrun, through a hub, or alone."""
    _check_membership(distributed)
    given = isinstance(distributed, dist.ProcessGroup | Federation)
    starts = bool(distributed) and not given and not dist.is_initialized()
    patience, resolved, place, failure = DEFAULT_TIMEOUT, HOST, None, None
    try:
        require_range("timeout", timeout)
        patience, resolved = float(timeout), resolve_device(device, bool(distributed))
        place = seat(resolved) if starts else None
    except InputError as error:
        if not distributed:
            raise
        failure = error
    if not distributed:
        return Communicator(resolved)
    if starts:
        default_group.start(resolved, patience, {"value": place} if failure is None else {"input": str(failure)})
    link: Any = distributed if given else dist.group.WORLD
    transport = _through_hub(link, patience) if isinstance(link, Federation) else _transport(link, resolved, patience)
    comm = Communicator(resolved, transport)
    if failure is not None:  # the other ranks are about to agree on their input, so tell them
        comm.raise_together(failure)
    return comm


def _check_membership(distributed: object) -> None:
    """A rank that fails this has no group to tell."""
    if isinstance(distributed, dist.ProcessGroup | Federation | None):
        return
    if isinstance(distributed, LeftBehind):
        raise InputError("a process group cannot be pickled: set `distributed` again before fitting this estimator.")
    whole = isinstance(distributed, int | np.integer | np.bool_)
    if whole and distributed == dist.GroupMember.NON_GROUP_MEMBER:
        raise InputError("this rank is not a member of the process group in `distributed`: only its members may call.")
    if not whole or distributed not in (0, 1):
        raise InputError(f"distributed must be True or False, or a ProcessGroup or a Federation; got {distributed!r}.")


def _through_hub(site: Federation, timeout: float) -> Transport:
    from torchadmm.transport.federation.transport import HubTransport  # it needs grpcio and cryptography

    return HubTransport(site, timeout)


def _transport(group: dist.ProcessGroup, device: torch.device, timeout: float) -> GroupTransport:
    """Every rank comes to the same backend, whatever its own device."""
    backends = _backends(group)
    if "cpu" in backends:
        host = GroupTransport(group, backends["cpu"], HOST, timeout)
        if backends.get("cuda") != "nccl" or not suit_nccl(Communicator(HOST, host).agree(lambda: seat(device))):
            return host
    if (started := default_group.owner(group)) is not None:
        started.allow(timeout)
    return GroupTransport(group, backends["cuda"], _gpu(group, device), timeout, started.abort if started else None)


def _backends(group: dist.ProcessGroup) -> dict[str, str]:
    """The backend for each kind of device. `get_backend` says "undefined" of a group that was started without one."""
    try:
        config = dist.get_backend_config(group)
    except (AssertionError, TypeError, ValueError) as error:
        raise InputError("the process group in `distributed` was destroyed, or is unknown to torch.") from error
    backends = dict(pair.split(":") for pair in config.split(","))
    if not backends.keys() & {"cpu", "cuda"}:
        raise InputError(f"the process group carries neither CPU nor CUDA tensors: its backend is {config}.")
    return backends


def _gpu(group: dist.ProcessGroup, device: torch.device) -> torch.device:
    """NCCL carries only CUDA tensors, so a rank that computes on the host sends through a GPU too."""
    if group.bound_device_id is not None:
        return group.bound_device_id
    if device != HOST:
        return device
    local = int(os.environ.get("LOCAL_RANK", 0))  # a program that chose no device is on GPU 0 on every rank
    return torch.device("cuda", torch.cuda.current_device() or (local if local < torch.cuda.device_count() else 0))
