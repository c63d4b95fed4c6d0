"""Which coordinates the iterations work on: the support, and the worst violators of optimality."""

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import probe
from torchadmm.penalties.regulariser import Regulariser

_INFLATION = 1.1  # of the gradient: it brings in the coordinates that nearly violate, which spares later surveys
_JITTER = 3  # the worst violators among correlated columns are near copies, so a random factor to this power mixes them


def choose(
    penalty: Regulariser, usable: Tensor, z: Tensor, gradient: Tensor, smallest: int, correlated: bool
) -> Tensor:
    """The support of z, those that cannot rest at zero, and as many again of the most promising."""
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


class Move:
    """Carries vectors from one working set to the next. New coordinates start at zero."""

    def __init__(self, old: Tensor, new: Tensor) -> None:
        self.sources = torch.searchsorted(old, new).clamp_(max=len(old) - 1)
        self.fresh = old[self.sources] != new
        self.identity = len(old) == len(new) and not self.fresh.any()

    def __call__(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.sources).masked_fill_(self.fresh, 0.0)
