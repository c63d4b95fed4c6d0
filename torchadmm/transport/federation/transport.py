"""Collectives through a hub: sums are masked, and messages are sealed between the sites."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchadmm.devices import HOST, transferred
from torchadmm.transport.disclosure import Disclosure
from torchadmm.transport.federation.log import Log
from torchadmm.transport.federation.seat import seat_of
from torchadmm.transport.federation.session import Session
from torchadmm.transport.federation.site import Federation, rules_of
from torchadmm.transport.federation.sums import summed

Answer = TypeVar("Answer")


class HubTransport:
    """One call's use of a seat, under that call's timeout, rules and log."""

    def __init__(self, site: Federation, timeout: float) -> None:
        seat, log = seat_of(site.roster, site.key), Log(site.log)
        self.rank, self.size, self.backend = seat.take(timeout, log).line.rank, len(seat.roster.sites), "hub"
        self.link: object = seat
        self.names: Sequence[str] = [seat.roster.named(rank) for rank in range(self.size)]
        self.rules: Disclosure | None = rules_of(site)
        self.extra_rounds = 0
        self._seat, self._timeout, self._log = seat, timeout, log

    def held(self) -> AbstractContextManager[None]:
        return self._seat.held()

    def sum(self, vectors: Sequence[Tensor]) -> list[Tensor]:
        terms = transferred(vectors, [HOST] * len(vectors))
        sums = self._carry(lambda session: summed(terms, self.size, partial(session.add, log=self._log)))
        return transferred(sums, [vector.device for vector in vectors])

    def gather(self, message: bytes) -> list[bytes]:
        return self._carry(lambda session: session.gather(message, self._log))

    def reduce_scatter(self, vector: Tensor, sizes: list[int]) -> Tensor:
        return self.sum([vector])[0].split(sizes)[self.rank]

    def all_gather(self, part: Tensor, sizes: list[int]) -> Tensor:
        parts = [part if rank == self.rank else part.new_zeros(size) for rank, size in enumerate(sizes)]
        return self.sum([torch.cat(parts)])[0]

    def _carry(self, collective: Callable[[Session], Answer]) -> Answer:
        def counted(session: Session) -> Answer:
            before, answer = session.turn, collective(session)
            self.extra_rounds += session.turn - before - 1
            return answer

        return self._seat.carry(counted, self._timeout, self._log)
