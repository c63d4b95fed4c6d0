"""Who is at risk at each event. Within a stratum these sets are nested, so sums over them are running sums."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.linalg.recurrence import running


class FollowUp(NamedTuple):
    """What was seen of each row, on the host."""

    time: np.ndarray
    event: np.ndarray  # False where the row is censored
    stratum: np.ndarray  # numbers from 0

    def take(self, rows: slice | np.ndarray) -> "FollowUp":
        return FollowUp(self.time[rows], self.event[rows], self.stratum[rows])

    def at_risk(self, weights: np.ndarray) -> np.ndarray:
        """The rows that have weight, and last until an event of their stratum."""
        counted, first = weights > 0, np.full(self.stratum.max(initial=0) + 1, np.inf)
        np.minimum.at(first, self.stratum[counted & self.event], self.time[counted & self.event])
        return np.flatnonzero(counted & (self.time >= first[self.stratum]))

    def order(self) -> np.ndarray:
        """By stratum, and from the latest time back. At one time, the censored rows come before the events."""
        return np.lexsort((self.event, -self.time, self.stratum))

    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        """For rows in that order: which begin a stratum, and which a tie. A censored row is a tie of its own."""
        stratum, tie = np.ones((2, len(self.time)), dtype=bool)
        stratum[1:] = self.stratum[1:] != self.stratum[:-1]
        tie[1:] = stratum[1:] | (self.time[1:] != self.time[:-1]) | ~self.event[:-1]
        return stratum, tie


def dealt(strata: np.ndarray, hands: int) -> list[slice | np.ndarray]:
    """The rows in about equal shares of whole strata. Sorted strata give slices, which need no copy."""
    sizes = np.bincount(strata)
    hand = ((sizes.cumsum() - sizes / 2) * hands // max(len(strata), 1))[strata]
    if (np.diff(hand) >= 0).all():
        return [slice(*ends) for ends in pairwise(hand.searchsorted(range(hands + 1)).tolist())]
    return [np.flatnonzero(hand == k) for k in range(hands)]


@dataclass(frozen=True)
class RiskSets:
    """The rows that are ever at risk, in `FollowUp.order`, and their ties.

    At the events of a tie, that tie and those before it in its stratum are at risk.
    """

    size: int  # of all rows
    edges: np.ndarray  # the first row of each tie, and the end
    # For each row.
    order: Tensor  # its place among all rows
    tie: Tensor
    tied: Tensor  # 1 if it is in the tie of the row before, else 0
    stratum: Tensor
    weights: Tensor
    event: Tensor
    count: Tensor  # the mean weight of its tie's events
    present: Tensor  # Efron's share of the tie that is still at risk: 1, 1 − 1/d, …, 1/d for d events
    # For each tie.
    last: Tensor  # its last row
    sizes: Tensor
    linked: Tensor  # 1 if it is in the stratum of the tie before, else 0

    @classmethod
    def of(cls, seen: FollowUp, weights: np.ndarray, device: torch.device) -> "RiskSets":
        order = seen.at_risk(weights)
        order = order[seen.take(order).order()]
        seen, own = seen.take(order), weights[order]
        new_stratum, new_tie = seen.starts()
        edges, tie = np.append(np.flatnonzero(new_tie), len(order)), new_tie.cumsum() - 1
        sizes = np.diff(edges)[tie]
        count, present = np.bincount(tie, own)[tie] * seen.event / sizes, (edges[tie + 1] - np.arange(len(tie))) / sizes
        numbers = (a.astype(float) for a in (~new_tie, new_stratum.cumsum() - 1, own, seen.event, count, present))
        arrays = order, tie, *numbers, edges[1:] - 1, np.diff(edges).astype(float), 1.0 - new_stratum[new_tie]
        return cls(len(weights), edges, *moved(list(map(torch.from_numpy, arrays)), device))

    @property
    def has_ties(self) -> bool:
        return len(self.last) < len(self.tie)

    def part(self, ties: slice) -> "RiskSets":
        """Some consecutive ties."""
        edges = self.edges[ties.start : ties.stop + 1]
        rows = slice(int(edges[0]), int(edges[-1]))
        same = (a[rows] for a in (self.tied, self.stratum, self.weights, self.event, self.count, self.present))
        indices, last = (self.order[rows], self.tie[rows] - ties.start), self.last[ties] - rows.start
        return RiskSets(self.size, edges - rows.start, *(*indices, *same, last, self.sizes[ties], self.linked[ties]))

    def ordered(self, values: Tensor) -> Tensor:
        """From a value for each of all rows, along the last dimension."""
        return _picked(values, self.order).double()

    def restored(self, values: Tensor) -> Tensor:
        """To a value for each of all rows. It is zero for one that is never at risk."""
        return values.new_zeros((*values.shape[:-1], self.size)).scatter_(-1, self.order.expand_as(values), values)

    def spread(self, per_tie: Tensor) -> Tensor:
        return _picked(per_tie, self.tie) if self.has_ties else per_tie

    def lasts(self, per_row: Tensor) -> Tensor:
        return _picked(per_row, self.last) if self.has_ties else per_row

    def sums(self, per_row: Tensor) -> Tensor:
        """Over each tie. Unlike a scattered sum, it has the same bits in every run on a device."""
        return self.lasts(running(self.tied, per_row)) if self.has_ties else per_row

    def totals(self, per_row: Tensor) -> Tensor:
        """Over each tie and those before it in its stratum."""
        return running(self.linked, self.sums(per_row))


def _picked(values: Tensor, indices: Tensor) -> Tensor:
    return values.gather(-1, indices.expand(*values.shape[:-1], -1))
