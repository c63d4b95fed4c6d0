"""Collectives. This is the only module that imports torch.distributed."""

import atexit
import ctypes
import json
import os
import secrets
import time
from collections.abc import Callable
from datetime import timedelta
from functools import partial, reduce
from numbers import Real
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchadmm.errors import InputError, PeerError

DEFAULT_TIMEOUT = 600.0
_LONGEST_TIMEOUT = 2_000_000  # in milliseconds, it fits the 32 bits of a socket's wait
_SLOT = 1024  # bytes of a gathered message that travel in the first round
_DIRECT_RANKS, _DIRECT_BYTES = 32, 1 << 18
_POLL_SECONDS = 0.005


class Communicator:
    """Sums and gathers over the ranks of a process group, and counts them. Without a group there is one rank."""

    def __init__(
        self, device: torch.device, group: "dist.ProcessGroup | None" = None, timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        self.device = device
        self.rank = 0 if group is None else group.rank()
        self.size = 1 if group is None else group.size()
        self.rounds = 0
        self.bytes_sent = 0
        self.seconds = 0.0
        self.shortest_wait = 0.0  # of the collectives so far
        self._group = group
        self._timeout = timeout
        self._wire = device if group is None else _wire_device(group, device)

    def sum(self, *tensors: Tensor) -> list[Tensor]:
        """Sum each tensor over the ranks, all in one all-reduce. Every rank gets the same bits."""
        if self.size == 1:
            self._count(sum(tensor.nbytes for tensor in tensors))
            return list(tensors)
        packed = torch.cat([tensor.reshape(-1) for tensor in tensors]).to(self._wire)
        parts = self._all_reduce(packed).to(self.device).split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's copy of a tensor."""
        return self.sum(tensor if self.rank == 0 else torch.zeros_like(tensor))[0]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, which travels as JSON. It takes one round, or two if any value is long."""
        text = json.dumps(value).encode()
        message = len(text).to_bytes(8, "little") + text
        slots = self._gather_bytes(message[:_SLOT], _SLOT)
        lengths = [8 + int.from_bytes(slot[:8], "little") for slot in slots]
        if max(lengths) > _SLOT:
            slots = self._gather_bytes(message, max(lengths))
        return [json.loads(slot[8:length]) for slot, length in zip(slots, lengths, strict=True)]

    def agree(self, work: Callable[[], Any]) -> list[Any]:
        """Run `work` here and gather every rank's answer. If it raises on any rank, every rank raises.

        A ValueError, TypeError or OSError arrives as an InputError, and anything else as a PeerError.
        """
        if self.size == 1:
            return self.gather(work())
        failure: Exception | None = None
        try:
            outcome = {"value": work()}
        except (ValueError, TypeError, OSError) as error:
            failure, outcome = error, {"input": str(error)}
        except Exception as error:
            failure, outcome = error, {"fault": f"{type(error).__name__}: {error}"}
        outcomes = self.gather(outcome)
        for kind, exception in (("input", InputError), ("fault", PeerError)):
            reports = [(rank, outcome[kind]) for rank, outcome in enumerate(outcomes) if kind in outcome]
            if reports:
                rank, text = reports[0]
                everywhere = [text for _, text in reports] == [text] * self.size
                raise exception(text if everywhere else f"rank {rank}: {text}") from failure
        return [outcome["value"] for outcome in outcomes]

    def _gather_bytes(self, message: bytes, width: int) -> list[bytes]:
        if self.size == 1:
            self._count(width)
            return [message]
        mine = torch.frombuffer(bytearray(message.ljust(width)), dtype=torch.uint8).to(self._wire)
        return [slot.cpu().numpy().tobytes() for slot in self._all_gather(mine)]

    def _all_reduce(self, tensor: Tensor) -> Tensor:
        assert self._group is not None
        if self._goes_directly(tensor):
            return reduce(torch.add, self._all_gather(tensor))  # in the order of the ranks, for the same bits on all
        self._complete(self._group.allreduce, [tensor], options=dist.AllreduceOptions())
        self._count(tensor.nbytes)
        return tensor

    def _all_gather(self, mine: Tensor) -> list[Tensor]:
        assert self._group is not None
        slots = mine.new_empty((self.size, len(mine)))
        if self._goes_directly(mine):
            self._complete(
                self._group.alltoall_base, slots, mine.repeat(self.size, 1), [], [], options=dist.AllToAllOptions()
            )
        else:
            self._complete(
                self._group.allgather, [list(slots)], [mine], options=dist.distributed_c10d.AllgatherOptions()
            )
        self._count(mine.nbytes)
        return list(slots)

    def _goes_directly(self, tensor: Tensor) -> bool:
        """A short message goes straight to each peer in one hop, where gloo's ring would take 2(N − 1) in a row."""
        return tensor.is_cpu and self.size <= _DIRECT_RANKS and 0 < (self.size - 1) * tensor.nbytes <= _DIRECT_BYTES

    def _count(self, payload: int) -> None:
        self.rounds += 1
        self.bytes_sent += payload

    def _complete(self, collective: Callable[..., Any], *arguments: Any, options: Any) -> None:
        start, options.timeout = time.perf_counter(), timedelta(seconds=self._timeout)
        try:
            work = collective(*arguments, options)
            # Waking a sleeping thread costs more than a small all-reduce, so poll briefly before sleeping. Sleep in
            # Python, where Ctrl-C can be heard, and so briefly that it adds at most a fiftieth to the wait.
            while not work.is_completed():
                waited = time.perf_counter() - start
                if waited < _POLL_SECONDS and hasattr(os, "sched_yield"):
                    os.sched_yield()
                else:
                    time.sleep(min(waited / 50, 0.1))
            work.wait()
        except RuntimeError as error:
            raise PeerError(
                f"rank {self.rank} lost its peers after waiting {time.perf_counter() - start:.0f} s "
                f"(timeout {self._timeout:g} s): another rank died, froze or is unreachable."
            ) from error
        except (KeyboardInterrupt, SystemExit):
            # A group's destructor waits for unfinished collectives, which would hold the process until the timeout.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._group))
            atexit.unregister(_stop_group)
            raise
        finally:
            waited = time.perf_counter() - start
            self.seconds, self.shortest_wait = self.seconds + waited, min(self.shortest_wait or waited, waited)


def connect(
    *, distributed: bool = False, device: str | torch.device | None = None, timeout: float = DEFAULT_TIMEOUT
) -> Communicator:
    """A fresh communicator: over the caller's process group, over one started from torchrun's environment, or alone."""
    try:
        return _connect(distributed, device, timeout)
    except InputError as error:
        if distributed and dist.is_initialized():  # the other ranks are about to agree on their input, so tell them
            Communicator(torch.device("cpu"), dist.group.WORLD).agree(partial(_raise, error))
        raise


def _raise(error: Exception) -> None:
    raise error


def _connect(distributed: bool, device: str | torch.device | None, timeout: float) -> Communicator:
    if isinstance(timeout, bool) or not isinstance(timeout, Real) or not 0 < timeout <= _LONGEST_TIMEOUT:
        raise InputError(
            f"timeout must be a number of seconds above 0 and at most {_LONGEST_TIMEOUT}; got {timeout!r}."
        )
    timeout, resolved = float(timeout), _resolve_device(device, distributed)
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


def _wire_device(group: "dist.ProcessGroup", device: torch.device) -> torch.device:
    """Where a tensor must live to travel: NCCL carries only CUDA tensors, and gloo stages through the CPU."""
    backend = str(dist.get_backend(group))
    if device.type == "cuda" and "nccl" in backend:
        return device
    return torch.device("cuda", torch.cuda.current_device()) if backend == "nccl" else torch.device("cpu")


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
    atexit.register(_stop_group)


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


def _stop_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
