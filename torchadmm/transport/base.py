"""What a communicator needs of the link between the ranks."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from torch import Tensor

from torchadmm.transport.disclosure import Disclosure


class Transport(Protocol):
    """Carries collectives, each in one round, and raises a `PeerError` if it cannot.

    Every rank makes the same calls with the same sizes and dtypes. A tensor may be on any device, and its answer
    comes back there. The link is up once the object exists, so that the time of a call is the link's own.
    """

    rank: int
    size: int
    backend: str  # its name, for a report
    link: object  # the same object for every call over these ranks, under which a process keeps its measurements
    names: Sequence[str]  # of the ranks, for a message: "rank 1", or "site 'zurich'"
    rules: Disclosure | None  # those of this site in a federation; None among ranks that trust each other
    extra_rounds: int  # so far, of the rare collectives that took more than one

    def held(self) -> AbstractContextManager[None]:
        """The span of one call. If an exception ends it, a transport that can tell the other ranks does so."""

    def sum(self, vectors: Sequence[Tensor]) -> list[Tensor]:
        """Each vector's sum over the ranks, with the same bits on all."""

    def gather(self, message: bytes) -> list[bytes]:
        """Every rank's message. Under `rules`, their lengths may differ."""

    def reduce_scatter(self, vector: Tensor, sizes: list[int]) -> Tensor:
        """The sum over the ranks of this rank's part of `vector`. The parts have these sizes, in the ranks' order."""

    def all_gather(self, part: Tensor, sizes: list[int]) -> Tensor:
        """The ranks' parts, which have these sizes, end to end."""
