"""Collectives over a torch.distributed process group."""

import atexit
import ctypes
import json
import os
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import reduce
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchadmm.devices import HOST, moved
from torchadmm.errors import InputError, PeerError

DEFAULT_TIMEOUT = 600.0  # seconds: long enough for a slow rank to read its data
_SLOT = 2048  # bytes of a gathered message that travel in the first round; an estimator's options fit in it
_DIRECT_RANKS, _DIRECT_BYTES = 32, 1 << 18  # beyond these, a copy for each peer costs more than a ring's hops
_POLL_SECONDS = 0.005  # several times a small all-reduce on a local link

Own = TypeVar("Own")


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
        """Sum each tensor over the ranks, in one all-reduce. All get the same bits, on the device of their term."""
        if self.size == 1:
            self._count(sum(tensor.nbytes for tensor in tensors))
            return list(tensors)
        flat = [tensor.reshape(-1) for tensor in tensors]
        if self._goes_directly(sum(tensor.nbytes for tensor in tensors)):
            parts = self._sum_directly(flat)
        else:
            assert self._group is not None
            packed = torch.cat(moved(flat, self._wire))
            self._complete(self._group.allreduce, dist.AllreduceOptions(), [packed])
            self._count(packed.nbytes)
            parts = list(packed.split([len(part) for part in flat]))
        return [part.view(like.shape).to(like.device, like.dtype) for part, like in zip(parts, tensors, strict=True)]

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's copy of a tensor."""
        return self.sum(self.from_first(tensor))[0]

    def agreed(self, decision: bool) -> bool:
        """Rank 0's decision."""
        return decision if self.size == 1 else bool(self.first(torch.tensor(float(decision), device=HOST)))

    def reduce_scatter(self, vector: Tensor, sizes: list[int]) -> Tensor:
        """The sum over the ranks of this rank's part of `vector`. The parts have these sizes, in the ranks' order."""
        own = sizes[self.rank]
        terms = self._exchange(vector, sizes, [own] * self.size).view(self.size, own)
        return reduce(torch.add, terms)

    def all_gather(self, part: Tensor, sizes: list[int]) -> Tensor:
        """The ranks' parts, which have these sizes, end to end."""
        return self._exchange(part.repeat(self.size), [len(part)] * self.size, sizes)

    def from_first(self, tensor: Tensor) -> Tensor:
        """This rank's term of a sum that comes to rank 0's copy, so that the copy can ride in another all-reduce."""
        return tensor if self.rank == 0 else torch.zeros_like(tensor)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, which travels as JSON. It takes one round, or two if any value is long."""
        text = json.dumps(value).encode()
        message = len(text).to_bytes(8, "little") + text
        slots = self._gather_bytes(message[:_SLOT], _SLOT)
        lengths = [8 + int.from_bytes(slot[:8], "little") for slot in slots]
        if max(lengths) > _SLOT:
            slots = self._gather_bytes(message, max(lengths))
        return [json.loads(slot[8:length]) for slot, length in zip(slots, lengths, strict=True)]

    def together(self, work: Callable[[], tuple[Own, Any]]) -> tuple[Own, list[Any]]:
        """Run `work`, which returns what stays on this rank and what is gathered. If any rank raises, all do.

        A ValueError, TypeError or OSError arrives as an InputError, and anything else as a PeerError.
        """
        try:
            own, shared = work()
        except Exception as error:
            self.raise_together(error)  # it never returns, as this rank has failed
        return own, self._settle({"value": shared})

    def agree(self, work: Callable[[], Any]) -> list[Any]:
        """As `together`, for work whose whole answer is gathered."""
        return self.together(lambda: (None, work()))[1]

    def raise_together(self, failure: Exception | None) -> None:
        """Raise on every rank what some ranks hold."""
        if failure is None:
            self._settle({"value": None})
        elif self.size == 1:
            raise failure
        elif isinstance(failure, ValueError | TypeError | OSError):
            self._settle({"input": str(failure)}, failure)
        else:
            self._settle({"fault": f"{type(failure).__name__}: {failure}"}, failure)

    def _settle(self, outcome: dict[str, Any], failure: Exception | None = None) -> list[Any]:
        """Every rank's value, unless one reports a failure in place of it."""
        outcomes = self.gather(outcome)
        for kind, exception in (("input", InputError), ("fault", PeerError)):
            if reports := [(rank, each[kind]) for rank, each in enumerate(outcomes) if kind in each]:
                rank, text = reports[0]
                everywhere = [text for _, text in reports] == [text] * self.size
                raise exception(text if everywhere else f"rank {rank}: {text}") from failure
        return [each["value"] for each in outcomes]

    def _gather_bytes(self, message: bytes, width: int) -> list[bytes]:
        if self.size == 1:
            self._count(width)
            return [message]
        mine = torch.frombuffer(bytearray(message.ljust(width)), dtype=torch.uint8).to(self._wire)
        return [slot.cpu().numpy().tobytes() for slot in self._slots(mine)]

    def _sum_directly(self, vectors: list[Tensor]) -> list[Tensor]:
        """Each travels in its own precision, the widest first so that all stay aligned."""
        spans, end = {}, 0
        for k in sorted(range(len(vectors)), key=lambda k: -vectors[k].element_size()):
            spans[k], end = slice(end, end + vectors[k].nbytes), end + vectors[k].nbytes
        mine = torch.zeros(end + -end % 8, dtype=torch.uint8, device=self._wire)
        for k, vector in enumerate(vectors):
            mine[spans[k]].view(vector.dtype).copy_(vector)
        slots = self._slots(mine)  # summed in the order of the ranks, for the same bits on all
        return [reduce(torch.add, (slot[spans[k]].view(v.dtype) for slot in slots)) for k, v in enumerate(vectors)]

    def _exchange(self, parts: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Each rank sends a part of its own to each other."""
        assert self._group is not None
        arrived = parts.new_empty(sum(received), device=self._wire)
        self._complete(self._group.alltoall_base, dist.AllToAllOptions(), arrived, parts.to(self._wire), received, sent)
        self._count(parts.nbytes - sent[self.rank] * parts.element_size())
        return arrived.to(parts.device)

    def _slots(self, mine: Tensor) -> Sequence[Tensor]:
        """Every rank's `mine`."""
        assert self._group is not None
        if self.size == 2 and self._goes_directly(mine.nbytes):  # with no copy for this rank
            theirs, sizes = torch.empty_like(mine), [len(mine) * self.rank, len(mine) * (1 - self.rank)]
            self._complete(self._group.alltoall_base, dist.AllToAllOptions(), theirs, mine, sizes, sizes)
            self._count(mine.nbytes)
            return [theirs, mine] if self.rank else [mine, theirs]
        slots = mine.new_empty((self.size, len(mine)))
        if self._goes_directly(mine.nbytes):
            self._complete(self._group.alltoall_base, dist.AllToAllOptions(), slots, mine.repeat(self.size, 1), [], [])
        else:
            self._complete(self._group.allgather, dist.distributed_c10d.AllgatherOptions(), [list(slots)], [mine])
        self._count(mine.nbytes)
        return list(slots)

    def _goes_directly(self, payload: int) -> bool:
        """Straight to each peer in one hop, where gloo's ring takes 2(N − 1). For two ranks that is no more traffic."""
        short = self.size <= _DIRECT_RANKS and (self.size - 1) * payload <= _DIRECT_BYTES
        return self._wire.type == "cpu" and payload > 0 and (short or self.size == 2)

    def _count(self, payload: int) -> None:
        self.rounds += 1
        self.bytes_sent += payload

    def _complete(self, collective: Callable[..., Any], options: Any, *arguments: Any) -> None:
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
            atexit.unregister(stop_group)
            raise
        finally:
            waited = time.perf_counter() - start
            self.seconds, self.shortest_wait = self.seconds + waited, min(self.shortest_wait or waited, waited)


def _wire_device(group: "dist.ProcessGroup", device: torch.device) -> torch.device:
    """Where a tensor must live to travel: NCCL carries only CUDA tensors, and gloo stages through the CPU."""
    backend = str(dist.get_backend(group))
    if device.type == "cuda" and "nccl" in backend:
        return device
    return torch.device("cuda", torch.cuda.current_device()) if backend == "nccl" else torch.device("cpu")


def stop_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
