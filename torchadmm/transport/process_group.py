"""Collectives over a process group of torch.distributed: by gloo on the host, or by NCCL between GPUs."""

import ctypes
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from functools import reduce
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchadmm.devices import HOST, moved, transferred
from torchadmm.errors import InputError, PeerError
from torchadmm.transport.disclosure import Disclosure

_DIRECT_RANKS, _DIRECT_BYTES = 32, 1 << 18  # beyond these, a copy for each peer costs more than a ring's hops
_POLL_SECONDS = 0.005  # several times a small all-reduce on a local link
_LATE_SECONDS = 1.0  # past the timeout, so that a backend which keeps it, as gloo does, can end the collective itself
_LOST = re.compile(r"timed out|timeout|connection (closed|reset|refused)|broken pipe|remote process exited", re.I)


class GroupTransport:
    """`wire` is where a tensor must be to travel. `abort` ends the group after a failure, if it is ours to end."""

    def __init__(
        self,
        group: dist.ProcessGroup,
        backend: str,
        wire: torch.device,
        timeout: float,
        abort: Callable[[], None] | None = None,
    ) -> None:
        self.rank, self.size, self.backend = group.rank(), group.size(), backend
        self.link: object = group
        self.names: Sequence[str] = [f"rank {rank}" for rank in range(self.size)]
        self.rules: Disclosure | None = None
        self.extra_rounds = 0
        self._group, self._wire, self._timeout, self._abort = group, wire, timeout, abort
        if wire != HOST and self.size > 1:  # NCCL connects during the first collective of each kind, for seconds
            self._slots(torch.zeros(8, dtype=torch.uint8, device=wire))
            self._all_reduce([torch.zeros(1, device=wire)], torch.float32)

    def held(self) -> AbstractContextManager[None]:
        return nullcontext()  # a group is its owner's to end

    def sum(self, vectors: Sequence[Tensor]) -> list[Tensor]:
        if self._goes_directly(sum(vector.nbytes for vector in vectors)):
            return self._sum_directly(vectors)
        counts = Counter[torch.dtype]()
        for vector in vectors:
            counts[vector.dtype] += len(vector)
        main = max(counts, key=counts.__getitem__)
        wide = main if len(counts) == 1 else torch.float64
        riding = counts[main] + self.size * sum(vector.nbytes for vector in vectors if vector.dtype != main)
        if not main.is_floating_point or riding * main.itemsize >= counts.total() * wide.itemsize:
            return self._all_reduce(vectors, wide)
        # An all-reduce has one dtype. A few numbers of another ride in it exactly, as bytes in a row for each rank.
        sums = self._all_reduce([v if v.dtype == main else self._in_own_row(v, main) for v in vectors], main)
        return [
            total if v.dtype == main else self._add_rows(total.to(torch.uint8), v)
            for total, v in zip(sums, vectors, strict=True)
        ]

    def gather(self, message: bytes) -> list[bytes]:
        slots = self._slots(torch.frombuffer(bytearray(message), dtype=torch.uint8).to(self._wire))
        return [slot.numpy().tobytes() for slot in moved(slots, HOST)]

    def reduce_scatter(self, vector: Tensor, sizes: list[int]) -> Tensor:
        own = sizes[self.rank]
        return reduce(torch.add, self._exchange(vector, sizes, [own] * self.size).view(self.size, own))

    def all_gather(self, part: Tensor, sizes: list[int]) -> Tensor:
        return self._exchange(part.repeat(self.size), [len(part)] * self.size, sizes)

    def _all_reduce(self, vectors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
        packed = torch.cat([vector.to(dtype) for vector in self._on_wire(vectors)])
        self._complete(self._group.allreduce, dist.AllreduceOptions(), [packed])
        parts = packed.split([len(vector) for vector in vectors])
        return _brought_home([part.to(vector.dtype) for part, vector in zip(parts, vectors, strict=True)], vectors)

    def _in_own_row(self, vector: Tensor, dtype: torch.dtype) -> Tensor:
        rows = vector.new_zeros((self.size, vector.nbytes), dtype=dtype)
        if len(vector):  # even bfloat16 holds every whole number up to 256
            rows[self.rank] = vector.clone(memory_format=torch.contiguous_format).view(torch.uint8).to(dtype)
        return rows.view(-1)

    def _add_rows(self, rows: Tensor, like: Tensor) -> Tensor:
        return reduce(torch.add, rows.view(like.dtype).view(self.size, -1)) if len(like) else like

    def _sum_directly(self, terms: Sequence[Tensor]) -> list[Tensor]:
        """Each travels in its own precision, the widest first so that all stay aligned."""
        vectors, spans, end = self._on_wire(terms), {}, 0
        for k in sorted(range(len(vectors)), key=lambda k: -vectors[k].element_size()):
            spans[k], end = slice(end, end + vectors[k].nbytes), end + vectors[k].nbytes
        mine = torch.zeros(end + -end % 8, dtype=torch.uint8, device=HOST)
        for k, vector in enumerate(vectors):
            mine[spans[k]].view(vector.dtype).copy_(vector)
        slots = self._slots(mine)  # summed in the order of the ranks, for the same bits on all
        sums = [reduce(torch.add, (slot[spans[k]].view(v.dtype) for slot in slots)) for k, v in enumerate(vectors)]
        return _brought_home(sums, terms)

    def _on_wire(self, vectors: Sequence[Tensor]) -> Sequence[Tensor]:
        return transferred(vectors, [self._wire] * len(vectors))

    def _exchange(self, parts: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Each rank sends a part of its own to each other."""
        arrived = parts.new_empty(sum(received), device=self._wire)
        self._complete(self._group.alltoall_base, dist.AllToAllOptions(), arrived, parts.to(self._wire), received, sent)
        return arrived.to(parts.device)

    def _slots(self, mine: Tensor) -> Sequence[Tensor]:
        """Every rank's `mine`."""
        if self.size == 2 and self._goes_directly(mine.nbytes):  # with no copy for this rank
            theirs, sizes = torch.empty_like(mine), [len(mine) * self.rank, len(mine) * (1 - self.rank)]
            self._complete(self._group.alltoall_base, dist.AllToAllOptions(), theirs, mine, sizes, sizes)
            return [theirs, mine] if self.rank else [mine, theirs]
        slots = mine.new_empty((self.size, len(mine)))
        if self._goes_directly(mine.nbytes):
            self._complete(self._group.alltoall_base, dist.AllToAllOptions(), slots, mine.repeat(self.size, 1), [], [])
        else:
            self._complete(self._group.allgather, dist.distributed_c10d.AllgatherOptions(), [list(slots)], [mine])
        return list(slots)

    def _goes_directly(self, payload: int) -> bool:
        """Straight to each peer in one hop, where gloo's ring takes 2(N − 1). For two ranks that is no more traffic."""
        short = self.size <= _DIRECT_RANKS and (self.size - 1) * payload <= _DIRECT_BYTES
        return self._wire == HOST and payload > 0 and (short or self.size == 2)

    def _complete(self, collective: Callable[..., Any], options: Any, *arguments: Any) -> None:
        start, options.timeout, pending = time.perf_counter(), timedelta(seconds=self._timeout), False
        try:
            work, pending = collective(*arguments, options), True
            # Waking a sleeping thread costs more than a small all-reduce, so poll briefly before sleeping. Sleep in
            # Python, where Ctrl-C can be heard, and so briefly that it adds at most a fiftieth to the wait.
            while not work.is_completed():
                waited = time.perf_counter() - start
                if waited > self._timeout + _LATE_SECONDS:  # NCCL ignores the timeout of a single collective
                    raise TimeoutError("the collective timed out")
                if waited < _POLL_SECONDS and hasattr(os, "sched_yield"):
                    os.sched_yield()
                else:
                    time.sleep(min(waited / 50, 0.1))
            pending = False
            work.wait()
        except BaseException as error:
            waited = time.perf_counter() - start
            if pending:  # a group's destructor waits for unfinished collectives, which would hold the process
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._group))
            if self._abort is not None:
                self._abort()
            if isinstance(error, RuntimeError | TimeoutError):
                raise self._explained(error, waited) from error
            raise

    def _explained(self, error: Exception, waited: float) -> Exception:
        cause = " ".join(str(error).partition("\nException raised from")[0].split())
        if "Duplicate GPU" in cause:
            return InputError(f"NCCL needs a GPU for each rank of the process group, and two share one: {cause}")
        if _LOST.search(cause):
            return PeerError(
                f"rank {self.rank} lost its peers after waiting {waited:.0f} s (timeout {self._timeout:g} s): "
                f"another rank died, froze or is unreachable. Cause: {cause}"
            )
        return PeerError(f"a collective over {self.backend} failed on rank {self.rank}: {cause}")


def _brought_home(sums: Sequence[Tensor], terms: Sequence[Tensor]) -> list[Tensor]:
    return transferred(sums, [term.device for term in terms])
