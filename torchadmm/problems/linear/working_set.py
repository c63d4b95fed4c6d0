"""Which coordinates the iterations work on: the support, and the worst violators of optimality."""

from functools import cached_property

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import probe
from torchadmm.linalg import reproducible
from torchadmm.penalties.regulariser import Regulariser

_INFLATION = 1.1  # of the gradient: it brings in the coordinates that nearly violate, which spares later surveys
_LONG = 1 << 14  # coordinates; among so many, carrying the idle ones costs less than picking out the others
_JITTER = 3  # the worst violators among correlated columns are near copies, so a random factor to this power mixes them


def choose(
    penalty: Regulariser, usable: Tensor, z: Tensor, gradient: Tensor, smallest: int, correlated: bool
) -> Tensor:
    """The support of z, those that cannot rest at zero, and as many again of the most promising."""
    if penalty.smooth and len(z) > _LONG and 2 * int(usable.count_nonzero()) > len(z):
        return torch.arange(len(z), device=z.device)
    chosen = (z != 0) | (usable & ~penalty.kinked)
    room = max(smallest - int(chosen.sum()), int(chosen.sum()))
    if int((usable & ~chosen).sum()) <= 2 * room:
        chosen |= usable
    else:
        promise = penalty.promise(penalty.violation(z, _INFLATION * gradient)).masked_fill_(chosen | ~usable, 0.0)
        candidates = promise.nonzero()[:, 0]
        if len(candidates) > room:
            urgent = penalty.promise(penalty.violation(z, gradient))[candidates]  # true violators come first
            if correlated:
                urgent = urgent * (probe(urgent) - 1) ** _JITTER
            promise = torch.where(urgent > 0, urgent, promise[candidates] - promise.max())
            candidates = candidates[promise >= promise.topk(room, sorted=False).values.min()][: 2 * room]
        chosen.index_fill_(0, candidates, True)
    chosen[0] |= ~chosen.any()  # the step needs a variable
    return penalty.complete(chosen).nonzero()[:, 0]


def within(values: Tensor, coordinates: Tensor) -> Tensor:
    """A vector over all coordinates, on a working set. It may be `values` itself."""
    return values if len(coordinates) == len(values) else values[coordinates]


def beyond(values: Tensor, coordinates: Tensor) -> float:
    """The norm of what lies outside a working set."""
    return 0.0 if len(coordinates) == len(values) else reproducible.norm(values.index_fill(0, coordinates, 0.0))


def expanded(x: Tensor, coordinates: Tensor, size: int) -> Tensor:
    """A vector on a working set, over all coordinates. It may be `x` itself."""
    return x if len(x) == size else x.new_zeros(size).index_copy_(0, coordinates, x)


class Move:
    """Carries vectors from one working set to the next. New coordinates start at zero."""

    def __init__(self, old: Tensor, new: Tensor) -> None:
        self.old, self.new, self.identity = old, new, old is new or torch.equal(old, new)

    def __call__(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self._sources).masked_fill_(self.fresh, 0.0)

    @cached_property
    def fresh(self) -> Tensor:
        return self.old[self._sources] != self.new

    @cached_property
    def _sources(self) -> Tensor:
        return torch.searchsorted(self.old, self.new).clamp_(max=len(self.old) - 1)
