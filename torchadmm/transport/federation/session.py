"""One run of a site: a line to the hub and fresh keys. Nothing reaches the line unmasked, unsealed or unlogged."""

import os
from collections.abc import Sequence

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
        return self._keys.open(self.line.relay(sealed), turn)

    def add(self, digits: np.ndarray, terms: Sequence[np.ndarray], log: Log) -> np.ndarray:
        """The `balanced` digits of the sums. One more word, of zero, shows that the masks have cancelled."""
        if not self._keys.introduced:  # no fit starts with a sum
            self.gather(b"", log)
        turn, digits = self._next_turn(), np.concatenate([digits, np.zeros((len(digits), 1), np.int64)], axis=1)
        self._keys.mask(digits, turn)
        words = to_words(digits)
        log.numbers(turn, len(words), terms)
        digits = from_words(self.line.add(words, 4 * len(digits)), len(digits))
        self._keys.unveil(digits, turn)
        if (digits := balanced(digits))[:, -1].any():
            raise PeerError("the hub's total is not the sum of what the sites sent in this round.")
        return digits[:, :-1]

    def _next_turn(self) -> int:
        if os.getpid() != self._process:
            raise PeerError("a forked process cannot go on with its parent's run, as both would use the same masks.")
        self.turn += 1
        return self.turn
