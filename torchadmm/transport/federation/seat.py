"""A process's place at a hub. It keeps one session for all its fits with that roster and key."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import RLock
from typing import TypeVar

from torchadmm.errors import InputError, PeerError
from torchadmm.storage import FilePath
from torchadmm.transport.federation.identity import Identity
from torchadmm.transport.federation.log import Log
from torchadmm.transport.federation.roster import Roster
from torchadmm.transport.federation.session import Session

Answer = TypeVar("Answer")


class Seat:
    def __init__(self, roster: Roster, identity: Identity) -> None:
        self.roster, self._identity = roster, identity
        self._session: Session | None = None
        self._lock, self._calls = RLock(), 0  # a command holds the seat, and so does its fit
        self._idle = False  # the session is an earlier call's, and has carried nothing for this one

    def take(self, timeout: float, log: Log) -> Session:
        """The session that is open, or else a new one. Between the parts of one call, a dead line stays dead."""
        with self._alone():
            if self._session is not None and not self._calls:
                self._idle = True
                if not self._session.line.alive:
                    self.hang_up()
            self._session = self._session or Session(self.roster, self._identity, timeout, log)
            return self._session

    @contextmanager
    def held(self) -> Iterator[None]:
        """For the length of a call. Any exception hangs up, which tells the others at once, and leaves none astray."""
        with self._alone():
            self._calls += 1
            try:
                yield
            except BaseException:
                self.hang_up()
                raise
            finally:
                self._calls -= 1

    def carry(self, collective: Callable[[Session], Answer], timeout: float, log: Log) -> Answer:
        """A site that left between two calls may be dialling again, and the news of it may still be on its way.

        So if the first collective of a call finds the line dead, it is made again in a new session.
        """
        with self.held():
            if (session := self._session) is None:
                raise PeerError("this site has left the run, after an earlier failure.")
            idle, self._idle = self._idle, False
            answered, deadline = session.answered, time.monotonic() + timeout
            try:
                session.line.timeout = timeout
                return collective(session)
            except PeerError as lost:
                if not idle or session.answered > answered or (left := deadline - time.monotonic()) <= 0:
                    raise
                self.hang_up()
                try:
                    self.take(left, log)
                except PeerError as error:
                    raise lost from error
            return self.carry(collective, timeout, log)

    def hang_up(self) -> None:
        session, self._session, self._idle = self._session, None, False
        if session is not None:
            session.line.close()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        if not self._lock.acquire(blocking=False):  # a queue would order the fits differently at each site
            raise InputError("another thread is fitting with this key and roster: a site makes one fit at a time.")
        try:
            yield
        finally:
            self._lock.release()


# A line closes itself at exit. A forked child has other seats, as its parent's locks and masks are not its to use.
_seats: dict[tuple[int, str, bytes, bytes], Seat] = {}


def seat_of(roster_path: FilePath, key_path: FilePath) -> Seat:
    forked = any(process != os.getpid() for process, *_ in list(_seats))
    if forked and os.environ.get("GRPC_ENABLE_FORK_SUPPORT") == "0":
        raise InputError(  # gRPC's threads did not come along, so a dial would only wait out its timeout
            "this process was forked from one that had dialled a hub. Start it by 'spawn', or run the program with "
            "GRPC_ENABLE_FORK_SUPPORT=1."
        )
    roster, identity = Roster.read(roster_path), Identity.read(key_path)
    return _seats.setdefault((os.getpid(), roster.address, roster.digest, identity.public_key), Seat(roster, identity))
