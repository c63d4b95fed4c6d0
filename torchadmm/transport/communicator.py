"""Collectives as the solvers use them: counted, and with one rank's error raised on all."""

import json
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchadmm.devices import HOST
from torchadmm.errors import InputError, PeerError, public_cause
from torchadmm.transport.base import Transport

DEFAULT_TIMEOUT = 600.0  # seconds: long enough for a slow rank to read its data
_SLOT = 2048  # bytes of a gathered message that travel in the first round; an estimator's options fit in it
_BAD_INPUT = ValueError | TypeError | OSError

Own = TypeVar("Own")


class Communicator:
    """Sums and gathers over the ranks of a transport, and counts them. Without a transport there is one rank."""

    def __init__(self, device: torch.device, transport: Transport | None = None) -> None:
        self.device = device
        self.rank = 0 if transport is None else transport.rank
        self.size = 1 if transport is None else transport.size
        self.backend = "none" if transport is None else transport.backend
        self.link = None if transport is None else transport.link
        self.names = ["rank 0"] if transport is None else transport.names
        self.rules = None if transport is None else transport.rules
        self.member = "rank" if self.rules is None else "site"
        self.reports = self.rank == 0 or self.rules is not None  # each site has a user of its own
        self.rounds = 0
        self.bytes_sent = 0
        self.seconds = 0.0
        self.shortest_wait = 0.0  # of the collectives so far
        self._transport = transport

    def held(self) -> AbstractContextManager[None]:
        """Make a call's collectives inside this. If an exception ends it at one site, the others hear at once."""
        return nullcontext() if self._transport is None else self._transport.held()

    def sum(self, *tensors: Tensor) -> list[Tensor]:
        """Sum each tensor over the ranks, in one all-reduce. All get the same bits, on the device of their term."""

        def add(link: Transport) -> list[Tensor]:
            sums = link.sum([tensor.reshape(-1) for tensor in tensors])
            return [total.view(tensor.shape) for total, tensor in zip(sums, tensors, strict=True)]

        return self._round(sum(tensor.nbytes for tensor in tensors), add, alone=list(tensors))

    def total(self, numbers: Any) -> np.ndarray:
        """An array of the host's numbers, summed over the ranks in float64."""
        return self.sum(torch.from_numpy(np.array(numbers, np.float64)))[0].numpy()

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's copy of a tensor."""
        return self.sum(self.from_first(tensor))[0]

    def agreed(self, decision: bool) -> bool:
        """Rank 0's decision."""
        return decision if self.size == 1 else bool(self.first(torch.tensor(float(decision), device=HOST)))

    def reduce_scatter(self, vector: Tensor, sizes: list[int]) -> Tensor:
        """The sum over the ranks of this rank's part of `vector`. The parts have these sizes, in the ranks' order."""
        payload = vector.nbytes - sizes[self.rank] * vector.element_size()
        return self._round(payload, lambda link: link.reduce_scatter(vector, sizes), alone=vector)

    def all_gather(self, part: Tensor, sizes: list[int]) -> Tensor:
        """The ranks' parts, which have these sizes, end to end."""
        return self._round((self.size - 1) * part.nbytes, lambda link: link.all_gather(part, sizes), alone=part)

    def from_first(self, tensor: Tensor) -> Tensor:
        """This rank's term of a sum that comes to rank 0's copy, so that the copy can ride in another all-reduce."""
        return tensor if self.rank == 0 else torch.zeros_like(tensor)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, which travels as JSON. It takes one round, or two if any value is long."""
        text = json.dumps(value).encode()
        if self.rules is not None:  # a hub relays any length in one round, and the padding keeps it from the hub
            return [json.loads(each) for each in self._gather_bytes(text, len(text) + -len(text) % _SLOT)]
        message = len(text).to_bytes(8, "little") + text
        slots = self._gather_bytes(message[:_SLOT], _SLOT)
        lengths = [8 + int.from_bytes(slot[:8], "little") for slot in slots]
        if max(lengths) > _SLOT:
            slots = self._gather_bytes(message, max(lengths))
        return [json.loads(slot[8:length]) for slot, length in zip(slots, lengths, strict=True)]

    def together(self, work: Callable[[], tuple[Own, Any]]) -> tuple[Own, list[Any]]:
        """Run `work`, which returns what stays on this rank and what is gathered. If any rank raises, all do.

        A ValueError, TypeError or OSError arrives as an InputError, and anything else as a PeerError. Other sites get
        only its public cause, as any message may quote the data.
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
        elif self.rules is None:
            self._settle(_report(failure), failure)
        else:
            with suppress(PeerError):  # the site must see its own cause, whoever else is left
                self.gather(_discreet_report(failure, self.names[self.rank]))
            settled([_report(failure)], failure)

    def _settle(self, outcome: dict[str, Any], failure: Exception | None = None) -> list[Any]:
        return settled(self.gather(outcome), failure, signed=self.rules is not None)

    def _gather_bytes(self, message: bytes, width: int) -> list[bytes]:
        return self._round(width, lambda link: link.gather(message.ljust(width)), alone=[message])

    def _round(self, payload: int, collective: Callable[[Transport], Own], alone: Own) -> Own:
        self.rounds += 1
        self.bytes_sent += payload
        if self._transport is None or self.size == 1:
            return alone
        start, extra = time.perf_counter(), self._transport.extra_rounds
        answer = collective(self._transport)
        self.rounds += self._transport.extra_rounds - extra
        waited = time.perf_counter() - start
        self.seconds, self.shortest_wait = self.seconds + waited, min(self.shortest_wait or waited, waited)
        return answer


def _report(failure: Exception) -> dict[str, str]:
    if isinstance(failure, _BAD_INPUT):
        return {"input": str(failure)}
    return {"fault": f"{type(failure).__name__}: {failure}"}


def _discreet_report(failure: Exception, site: str) -> dict[str, str]:
    cause, rest = public_cause(failure), "Only that site sees the details."
    if isinstance(failure, _BAD_INPUT):
        return {"input": f"{site} refused its input{f': {cause}' if cause else ''}. {rest}"}
    return {"fault": f"{site} failed with {type(failure).__name__}. {rest}"}


def settled(outcomes: list[dict[str, Any]], failure: Exception | None = None, *, signed: bool = False) -> list[Any]:
    """Every rank's value, unless one reports a failure in place of it.

    `failure` is this rank's own. A `signed` report names its sender itself.
    """
    for kind, exception in (("input", InputError), ("fault", PeerError)):
        if reports := [(rank, each[kind]) for rank, each in enumerate(outcomes) if kind in each]:
            rank, text = reports[0]
            everywhere = [text for _, text in reports] == [text] * len(outcomes)
            raise exception(text if everywhere or signed else f"rank {rank}: {text}") from failure
    return [each["value"] for each in outcomes]
