"""The default process group, when it falls to us to start it from torchrun's environment, and so to end it."""

import atexit
import json
import os
import secrets
import time
import weakref
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchadmm.errors import InputError, PeerError
from torchadmm.transport.communicator import settled
from torchadmm.transport.seats import suit_nccl

_POLL_SECONDS = 0.005  # short beside the seconds that a rank takes to start
_WATCHDOG_SECONDS = 60  # past our timeout. NCCL's watchdog kills the process, so it must come too late
_DRAIN_SECONDS = 1.0  # for NCCL's last message to leave this node: ample on any link between GPUs

_stores: list[dist.Store] = []  # rank 0 may be their server, which must outlast a refusal or a destroyed group


@dataclass
class Started:
    """A group of our own making."""

    reference: "weakref.ref[dist.ProcessGroup]"  # the caller may destroy the group, and start another
    nccl: bool
    aborted: bool = False

    def allow(self, timeout: float) -> None:
        if (group := self.reference()) is not None:
            group.set_timeout(timedelta(seconds=timeout + _WATCHDOG_SECONDS))

    def abort(self) -> None:
        """Free the GPU from a collective that cannot end. It does not wait for any peer."""
        if not self.aborted and (group := self.reference()) is not None:
            self.aborted = True
            group.abort()

    def leave(self) -> None:
        """Under NCCL, destroying waits for the peers, who wait for us if the program has failed. So always abort."""
        if self.aborted or owner(dist.group.WORLD) is not self:
            return
        if self.nccl:
            time.sleep(_DRAIN_SECONDS)
            self.abort()
        else:
            dist.destroy_process_group()


_started: list[Started] = []


def owner(group: dist.ProcessGroup | None) -> Started | None:
    """None for a group of the caller's."""
    return next((each for each in _started if group is not None and each.reference() is group), None)


def start(device: torch.device, timeout: float, outcome: dict[str, Any]) -> None:
    """Meet the other ranks, whose `outcome` holds a seat or an error. After any error all raise, and start no group."""
    missing = [name for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT") if name not in os.environ]
    if missing:
        settled([outcome])
        raise InputError(
            f"distributed=True needs a process group, and {missing[0]} is not set: "
            "start the program with torchrun, or call torch.distributed.init_process_group first."
        )
    try:
        if listener := os.environ.pop("TORCHADMM_STORE_FD", None):  # from `--workers`, to rank 0
            host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
            _stores.append(dist.TCPStore(host, port, is_master=True, master_listen_fd=int(listener)))
        store, rank, size = next(dist.rendezvous("env://", timeout=timedelta(seconds=timeout)))
        _stores.append(store)
        name = _name_attempt(dist.PrefixStore("torchadmm", store), rank, size, timeout)
        if rank == 0:
            # The dead workers' NCCL watchdog leaves this outside every prefix, and the new ones would abort on it.
            store.delete_key("exception_dump")
        attempt = dist.PrefixStore(f"torchadmm/{name}", store)
        outcomes = _gather(attempt, rank, size, outcome)
    except (RuntimeError, TimeoutError) as error:
        raise PeerError(f"the ranks did not all meet within {timeout:g} s: {error}") from error
    nccl = suit_nccl(settled(outcomes))
    backend, patience = "nccl" if nccl else "gloo", timedelta(seconds=timeout + _WATCHDOG_SECONDS * nccl)
    try:  # `device_id` binds the group to its GPU, and leaves the current device as it is
        dist.init_process_group(
            backend, store=attempt, rank=rank, world_size=size, timeout=patience, device_id=device if nccl else None
        )
    except RuntimeError as error:
        raise PeerError(f"the ranks met, but {backend} did not start on rank {rank}: {error}") from error
    assert dist.group.WORLD is not None
    _started.append(Started(weakref.ref(dist.group.WORLD), nccl))
    atexit.register(_started[-1].leave)


def _gather(store: dist.Store, rank: int, size: int, value: Any) -> list[Any]:
    """Every rank's value. Rank 0 returns last, as the store may end with its process."""
    store.set(f"value/{rank}", json.dumps(value))
    values = [json.loads(text) for text in store.multi_get([f"value/{peer}" for peer in range(size)])]
    store.set(f"read/{rank}", "yes")
    if rank == 0:
        store.wait([f"read/{peer}" for peer in range(size)])
    return values


def _name_attempt(store: dist.Store, rank: int, size: int, timeout: float) -> str:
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
