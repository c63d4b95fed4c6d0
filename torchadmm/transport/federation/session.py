"""One run of a site: a line to the hub and fresh keys. Nothing reaches the line unmasked, unsealed or unlogged."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, pairwise

import numpy as np

from torchadmm.errors import PeerError
from torchadmm.transport.federation.fixed_point import balanced, from_words, to_words
from torchadmm.transport.federation.identity import Identity
from torchadmm.transport.federation.keys import Keys, Offer
from torchadmm.transport.federation.line import Line
from torchadmm.transport.federation.log import Log
from torchadmm.transport.federation.roster import Roster


class Session:
    def __init__(self, roster: Roster, identity: Identity, timeout: float, log: Log) -> None:
        """Collective. Waits until all the sites are there."""
        self.turn = 0  # the number of the last round; the keys ride in the greetings, as round 0
        self.answered = 0  # the last that the hub has answered
        self._process, offer = os.getpid(), Offer(roster, identity)
        log.key(self.turn, offer.signed)
        self.line = Line(roster, identity, timeout, offer.signed)
        try:
            self._keys = Keys(roster, offer, self.line.greetings)
        except BaseException:
            self.line.close()
            raise

    def gather(self, message: bytes, log: Log) -> list[bytes]:
        turn = self._next_turn()
        sealed = self._keys.seal(message, turn)
        log.message(turn, len(sealed), message)
        everyone, self.answered = self.line.relay(sealed), turn
        return self._keys.open(everyone, turn)

    def add(
        self, blocks: Iterable[np.ndarray], digits: int, terms: Sequence[np.ndarray], log: Log
    ) -> Iterator[np.ndarray]:
        """The `balanced` digits of each block's sums, in one round. `terms` are the plain numbers, for the log."""
        if not self._keys.introduced:  # no fit starts with a sum
            self.gather(b"", log)
        turn, check = self._next_turn(), np.zeros((digits, 1), np.int64)  # it sums to zero if the masks cancel
        masks, unveiling = self._keys.masks(turn), self._keys.unveiling(turn)
        words = [to_words(masks.apply(block)) for block in chain([check], blocks)]
        edges = list(accumulate(map(len, words), initial=0))
        log.numbers(turn, edges[-1], terms)
        total, self.answered = memoryview(self.line.add(b"".join(words), 4 * digits)), turn
        sums = (balanced(unveiling.apply(from_words(total[start:stop], digits))) for start, stop in pairwise(edges))
        if next(sums).any():
            raise PeerError("the hub's total is not the sum of what the sites sent in this round.")
        return sums

    def _next_turn(self) -> int:
        if os.getpid() != self._process:
            raise PeerError("a forked process cannot go on with its parent's run, as both would use the same masks.")
        self.turn += 1
        return self.turn
