"""The hub's bookkeeping: who waits for a run, and what a round still lacks. It has no socket and no thread."""

import math
import time
from collections.abc import Callable
from queue import SimpleQueue

from torchadmm.transport.federation import wire
from torchadmm.transport.federation.modular import Total
from torchadmm.transport.federation.roster import Roster
from torchadmm.transport.federation.wire import Header, Kind, Malformed

_HOLD = 15.0  # seconds for which a differing roster waits, so that sites that were started together all hear of it


class Seat:
    """One connection of a site."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.outbox: SimpleQueue[tuple[Kind, bytes]] = SimpleQueue()
        self.digest = self.greeting = b""
        self.since = time.monotonic()
        self.met: set[int] = set()  # the ranks that have been in the lobby with it
        self.dismissed = False

    def dismiss(self, kind: Kind, reason: str) -> None:
        """The last word goes behind any answer that the site has yet to take."""
        if not self.dismissed:
            self.dismissed = True
            self.outbox.put((kind, reason.encode()))


class _Round:
    """One collective, from the first site's header to the last site's last byte."""

    def __init__(self, first: int, header: Header, sites: int) -> None:
        self.first, self.header = first, header
        self.deadline, self.patience = math.inf, math.inf
        self.received: dict[int, int] = {}  # bytes, by rank
        self.missing = set(range(sites))
        self._total = Total(header.size, header.width) if header.kind is Kind.SUM else None
        self._chunks: list[list[bytes]] = [[] for _ in range(sites)]

    def begin(self, rank: int, header: Header) -> None:
        self.received[rank] = 0
        self.deadline, self.patience = min(
            (self.deadline, self.patience), (time.monotonic() + header.patience, header.patience)
        )

    def take(self, rank: int, chunk: bytes, size: int) -> None:
        if self._total is None:
            self._chunks[rank].append(chunk)
        else:
            self._total.add(chunk, self.received[rank])
        self.received[rank] += len(chunk)
        if self.received[rank] == size:
            self.missing.remove(rank)

    def answer(self) -> bytes:
        return wire.pack([b"".join(each) for each in self._chunks]) if self._total is None else self._total.words()


class Runs:
    """A lobby, and at most one run. A site that dials waits in the lobby, so it disturbs no run until all have."""

    def __init__(self, roster: Roster, log: Callable[[str], None]) -> None:
        self._roster, self._log = roster, log
        self._digest, self._size = roster.digest, len(roster.sites)
        self._lobby: dict[int, Seat] = {}
        self._run: dict[int, Seat] = {}
        self._round: _Round | None = None
        self._runs = self._rounds = 0

    def is_running(self, seat: Seat) -> bool:
        return self._run.get(seat.rank) is seat

    def join(self, seat: Seat, hello: bytes) -> None:
        if seat.dismissed:
            return
        seat.digest, seat.greeting = hello[: len(self._digest)], hello[len(self._digest) :]
        name = self._roster.named(seat.rank)
        if earlier := self._lobby.get(seat.rank):  # it may be dead or stalled, so the newer one wins
            earlier.dismiss(Kind.PEER_ERROR, f"another process with the key of {name} has taken its place at the hub.")
        self._lobby[seat.rank] = seat
        self._log(f"{name} joined{' again' if earlier else ''} ({len(self._lobby)} of {self._size})")
        if len(self._lobby) < self._size:
            self._announce()
        elif self._differing():
            self._refuse_lobby()
        else:
            self._end("every site has joined a new one.")
            self._run, self._lobby = self._lobby, {}
            self._runs, self._rounds = self._runs + 1, 0
            self._log(f"run {self._runs} began")
            self._answer(Kind.HELLO, wire.pack([self._run[rank].greeting for rank in range(self._size)]))

    def begin(self, seat: Seat, header: Header) -> None:
        """A site's term of the round is about to arrive."""
        if seat.dismissed:
            return
        ahead = not seat.outbox.empty() or (self._round is not None and seat.rank in self._round.received)
        if ahead or header.kind is Kind.HELLO or not self.is_running(seat):
            raise Malformed("a message out of turn")
        self._round = self._round or _Round(seat.rank, header, self._size)
        if _shape(header) == _shape(self._round.header):
            self._round.begin(seat.rank, header)
        else:
            self._end(
                f"the sites are out of step: {self._roster.named(seat.rank)} sent {_shape(header)}, and "
                f"{self._roster.named(*self._round.received)} {_shape(self._round.header)}."
            )

    def take(self, seat: Seat, header: Header, chunk: bytes) -> None:
        if self._round is not None and self.is_running(seat):
            self._round.take(seat.rank, chunk, header.size)
            if not self._round.missing:
                self._answer(header.kind, self._round.answer())
                self._round, self._rounds = None, self._rounds + 1

    def leave(self, seat: Seat, how: str) -> None:
        """`how` follows the site's name."""
        reason = f"{self._roster.named(seat.rank)} {how}."
        if self.is_running(seat):
            self._end(reason)
        elif not seat.dismissed:
            self._log(reason)
            seat.dismiss(Kind.PEER_ERROR, reason)
            if self._lobby.get(seat.rank) is seat:
                del self._lobby[seat.rank]
                self._announce()

    def expire(self) -> None:
        """End the waits that have run out."""
        now = time.monotonic()
        if self._round is not None and now > self._round.deadline:
            late = self._roster.named(*self._round.missing)
            self._end(f"{late} did not answer in time ({self._round.patience:.3g} s).")
        if any(now > self._lobby[rank].since + _HOLD for rank in self._differing()):
            self._refuse_lobby()

    def stop(self) -> None:
        """Those in the lobby are told nothing, so they dial again, as they would before the hub had started."""
        self._end("the hub was stopped.")

    def _answer(self, kind: Kind, payload: bytes) -> None:
        for seat in self._run.values():
            seat.outbox.put((kind, payload))

    def _end(self, reason: str) -> None:
        if self._run:
            self._log(f"run {self._runs} ended after {self._rounds:,} round{'s' * (self._rounds != 1)}: {reason}")
        for seat in self._run.values():
            seat.dismiss(Kind.PEER_ERROR, f"the run has ended: {reason}")
        self._run, self._round = {}, None

    def _announce(self) -> None:
        """Tell those who wait whom they wait for. One that gave up before them is blamed only if no other is absent."""
        absent = set(range(self._size)) - set(self._lobby)
        for seat in self._lobby.values():
            seat.met.update(self._lobby)
            never = absent - seat.met
            text = f"{self._roster.named(*never or absent)} {'did not join' if never else 'joined and left again'}"
            text += f", and {self._difference()}" if self._differing() else ""
            seat.outbox.put((Kind.WAITING, text.encode()))

    def _differing(self) -> list[int]:
        return [rank for rank, seat in self._lobby.items() if seat.digest != self._digest]

    def _difference(self) -> str:
        return (
            f"the roster of {self._roster.named(*self._differing())} differs from the hub's. All must list the same "
            f"certificates in the same order, and the hub's has {self._roster.named(*range(self._size))}"
        )

    def _refuse_lobby(self) -> None:
        reason = f"{self._difference()}."
        self._log(f"no run began: {reason}")
        for seat in self._lobby.values():
            seat.dismiss(Kind.INPUT_ERROR, reason)
        self._lobby = {}


def _shape(header: Header) -> str:
    """What all sites must agree on in a round."""
    if header.kind is Kind.RELAY:
        return "a message to relay"
    return f"a sum of {header.size // header.width:,} words of {header.width} bytes"
