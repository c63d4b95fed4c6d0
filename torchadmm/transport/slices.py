"""A long vector, divided among the ranks, so that each does the algebra of its own slice."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from torch import Tensor

from torchadmm.transport.communicator import Communicator


class Slices:
    """Every rank holds the whole vector, and nothing is sent."""

    own = slice(None)

    def total(self, terms: Tensor) -> Tensor:
        """Sums over the whole vector, from this rank's terms of them."""
        return terms

    def gather(self, part: Tensor) -> Tensor:
        """The whole vector, from this rank's slice."""
        return part


WHOLE = Slices()


@dataclass(frozen=True)
class Divided(Slices):
    comm: Communicator
    edges: Sequence[int]  # rank r holds edges[r] to edges[r + 1]

    @property
    def own(self) -> slice:  # type: ignore[override]
        return slice(self.edges[self.comm.rank], self.edges[self.comm.rank + 1])

    def total(self, terms: Tensor) -> Tensor:
        return self.comm.sum(terms)[0]

    def gather(self, part: Tensor) -> Tensor:
        return self.comm.all_gather(part, self._sizes)

    def scatter(self, terms: Tensor) -> Tensor:
        """This rank's slice of a sum over the ranks. `terms` may hold several numbers for each coordinate."""
        each = terms.numel() // self.edges[-1]
        return self.comm.reduce_scatter(terms.reshape(-1), [each * size for size in self._sizes])

    @property
    def _sizes(self) -> list[int]:
        return [stop - start for start, stop in pairwise(self.edges)]
