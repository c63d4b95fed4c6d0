"""A site's line to the hub."""

import os
import re
import threading
import time
import weakref
from collections.abc import Iterator
from queue import Empty, SimpleQueue

from torchadmm.errors import InputError, PeerError
from torchadmm.transport.federation import extra, wire
from torchadmm.transport.federation.identity import TLS_NAME, Identity, Member
from torchadmm.transport.federation.roster import Roster
from torchadmm.transport.federation.wire import Header, Kind, Malformed

with extra.required():
    import grpc

_REDIAL = 0.05, 1.0  # the least and most seconds between attempts; in between, a tenth of the wait so far
_REBUFFS = 3  # in a row, to conclude that a key is refused; the first may precede the hub's start, and one its end
_PARTING = 0.25  # seconds for gRPC's threads to end, as they should before the interpreter does
_VERDICT = 1.0  # seconds for the hub's word on who is late to arrive, before the hub itself is held to be late
_PREAMBLE = re.compile(r"^failed to connect to all addresses; last error: \w+: (ipv[46]:\S+ )?")  # of gRPC's reasons


class Line:
    """Dials until all sites are at the hub, for up to `timeout` seconds. An error in a round closes the line.

    Each site's `greeting` comes back in `greetings`, as from a `relay` that costs no round trip.
    """

    def __init__(self, roster: Roster, identity: Identity, timeout: float, greeting: bytes = b"") -> None:
        self.rank = roster.rank_of(identity)
        self.timeout = timeout  # of each round
        self._roster, self._hub = roster, f"the hub at {roster.address}"
        self.greetings = self._unpack(self._dial(identity, greeting))

    @property
    def alive(self) -> bool:
        """False once the run is known to have ended. The next one needs a new line."""
        return self._stream.open

    def relay(self, payload: bytes) -> list[bytes]:
        """Every site's payload. Their lengths may differ."""
        return self._unpack(self._round(Kind.RELAY, payload))

    def add(self, words: bytes, width: int) -> bytes:
        """The sites' little-endian integers of `width` bytes, summed modulo 2^(8·width)."""
        total = self._round(Kind.SUM, words, width)
        if len(total) != len(words):
            raise self._broken("a sum of the wrong length")
        return total

    def close(self) -> None:
        self._stream.close()

    def _dial(self, identity: Identity, greeting: bytes) -> bytes:
        start, obstacle, rebuffs = time.monotonic(), f"{self._hub} could not be reached (it did not answer)", 0
        deadline = start + self.timeout
        while time.monotonic() < deadline:
            self._stream, admitted = _Stream(self._roster, identity, trusted=self._roster.hub), False
            try:
                self._stream.send(wire.frames(Kind.HELLO, self._roster.digest + greeting))
                while (reply := self._stream.receive(deadline))[0] is Kind.WAITING:
                    obstacle, admitted = wire.shown(reply[1]), True
                return self._expect(Kind.HELLO, *reply)
            except BaseException as error:
                self.close()
                if isinstance(error, Empty):
                    break
                if not isinstance(error, _Lost):
                    raise
                obstacle = f"{self._hub} could not be reached ({error})"
                if error.is_mistrust:
                    raise InputError(
                        f"{self._hub} does not have the certificate of the roster's hub, {self._roster.hub.name!r}. "
                        "Check the address and that file, and that no firewall decrypts the connection."
                    ) from None
            rebuffs = rebuffs + 1 if not admitted and self._speaks_tls(identity, deadline) else 0
            if rebuffs == _REBUFFS:
                raise InputError(
                    f"{self._hub} refused the key {identity.path}: this certificate of "
                    f"{self._roster.named(self.rank)} is not on the hub's roster."
                )
            now = time.monotonic()
            time.sleep(max(0, min(max(_REDIAL[0], (now - start) / 10), _REDIAL[1], deadline - now)))
        raise PeerError(f"no run began within {self.timeout:g} s: {obstacle}.")

    def _speaks_tls(self, identity: Identity, deadline: float) -> bool:
        """Whether a server is there. A hub hangs up on a strange key without a word, as a tunnel to no hub does.

        Only a server shows a certificate, and gRPC says so if it was told to trust another, such as this site's own.
        """
        probe = _Stream(self._roster, identity, trusted=self._roster.sites[self.rank])
        try:
            probe.receive(deadline)
        except (_Lost, Empty) as error:
            return isinstance(error, _Lost) and error.is_mistrust
        finally:
            probe.close()
        return False

    def _round(self, kind: Kind, payload: bytes, width: int = 0) -> bytes:
        patience = max(self.timeout - _VERDICT, 0.9 * self.timeout)
        try:
            Header(kind, width, patience, len(payload)).check(len(self._roster.sites))
            self._stream.send(wire.frames(kind, payload, width=width, patience=patience))
            return self._expect(kind, *self._stream.receive(time.monotonic() + patience + _VERDICT))
        except BaseException as error:  # after Ctrl-C too, as the next round would get this one's answer
            self.close()
            if isinstance(error, Malformed):
                raise InputError(f"{self._roster.named(self.rank)} cannot send {error}.") from None
            if isinstance(error, Empty):
                raise PeerError(f"{self._hub} did not answer within {self.timeout:g} s.") from None
            if isinstance(error, _Lost):
                raise PeerError(f"the connection to {self._hub} was lost ({error}).") from None
            raise

    def _expect(self, expected: Kind, kind: Kind, payload: bytes) -> bytes:
        if kind in (Kind.INPUT_ERROR, Kind.PEER_ERROR):
            raise (InputError if kind is Kind.INPUT_ERROR else PeerError)(wire.shown(payload))
        if kind is not expected:
            raise self._broken("a message out of turn")
        return payload

    def _unpack(self, packed: bytes) -> list[bytes]:
        try:
            return wire.unpack(packed, len(self._roster.sites))
        except Malformed as error:
            raise self._broken(error) from None

    def _broken(self, what: object) -> PeerError:
        self.close()
        return PeerError(f"{self._hub} sent {what}.")


class _Lost(Exception):
    """The connection failed, or was never made."""

    @property
    def is_mistrust(self) -> bool:
        """Whether the other end showed a certificate that is not the trusted one."""
        return "CERTIFICATE_VERIFY_FAILED" in str(self)


class _Stream:
    """One call to the hub. A thread reads it, so that a wait can time out, and its end is known between rounds."""

    def __init__(self, roster: Roster, identity: Identity, *, trusted: Member) -> None:
        site = roster.sites[roster.rank_of(identity)]
        credentials = grpc.ssl_channel_credentials(trusted.certificate, identity.private_pem(), site.certificate)
        options = [
            *wire.OPTIONS,
            ("grpc.ssl_target_name_override", TLS_NAME),
            ("grpc.use_local_subchannel_pool", 1),  # or it would inherit the back-off of earlier attempts
            ("grpc.enable_retries", 0),  # which keep a copy of what was sent
            ("grpc.enable_http_proxy", int(not roster.is_local)),  # https_proxy may be a site's only way out
        ]
        channel = grpc.secure_channel(f"dns:///{roster.address}", credentials, options)
        self._outbox: SimpleQueue[Iterator[bytes] | None] = SimpleQueue()
        self._inbox: SimpleQueue[tuple[Kind, bytes] | Exception] = SimpleQueue()
        self._ended, self._process = threading.Event(), os.getpid()
        frames = (frame for message in iter(self._outbox.get, None) for frame in message)
        call = channel.stream_stream(f"/{wire.SERVICE}/{wire.METHOD}")(frames)
        reader = threading.Thread(target=_read, args=(channel, call, self._inbox, self._ended), daemon=True)
        reader.start()
        self.close = weakref.finalize(self, _hang_up, call, self._outbox, reader, self._process)  # also at exit

    @property
    def open(self) -> bool:
        return self.close.alive and not self._ended.is_set() and os.getpid() == self._process

    def send(self, frames: Iterator[bytes]) -> None:
        if not self.close.alive or os.getpid() != self._process:
            raise _Lost("this site has closed it")
        self._outbox.put(frames)

    def receive(self, deadline: float) -> tuple[Kind, bytes]:
        """The next message, or `Empty` at the deadline."""
        message = self._inbox.get(timeout=min(max(deadline - time.monotonic(), 0), threading.TIMEOUT_MAX))
        if isinstance(message, Exception):
            raise message
        return message


def _read(channel: grpc.Channel, call: Iterator[bytes], inbox: SimpleQueue, ended: threading.Event) -> None:
    last: tuple[Kind, bytes] | Exception
    try:
        while True:
            header, chunks = wire.receive(call)
            last = header.kind, b"".join(chunks)
            if header.kind in (Kind.INPUT_ERROR, Kind.PEER_ERROR):
                break
            inbox.put(last)
    except grpc.RpcError as error:
        last = _Lost(wire.shown(_PREAMBLE.sub("", error.details() or "").encode()))
    except EOFError:
        last = _Lost("the hub hung up")
    except Malformed as error:
        last = PeerError(f"the hub sent {error}.")
    except MemoryError as error:
        last = error
    ended.set()
    inbox.put(last)
    channel.close()  # here, as it blocks for as long as a stalled hub leaves a write unfinished


def _hang_up(call: grpc.Call, outbox: SimpleQueue, reader: threading.Thread, process: int) -> None:
    if os.getpid() == process:  # a forked child leaves its parent's connection alone
        call.cancel()
        outbox.put(None)
        if reader is not threading.current_thread():
            reader.join(_PARTING)
