"""The hub's server: mutual TLS on one port, and a stream for each site."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, Self

from torchadmm.errors import InputError
from torchadmm.transport.federation import extra, wire
from torchadmm.transport.federation.identity import Identity
from torchadmm.transport.federation.roster import Roster
from torchadmm.transport.federation.runs import Runs, Seat
from torchadmm.transport.federation.wire import Kind, Malformed

with extra.required():
    import grpc

_TICK = 0.05  # seconds between looks at the deadlines
_FAREWELL = 0.5  # seconds in which a stopping hub's last words may leave
_STREAMS = 4  # that one site may hold: in a run, in the lobby, and two that are on their way in or out


class _Daemons(Executor):
    """A thread for each stream. A pool's threads are joined at exit, so one stalled site would keep the hub alive."""

    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()

        def run() -> None:
            try:
                work(*args, **kwargs)
            finally:
                future.set_result(None)  # gRPC counts the stream as open until then

        threading.Thread(target=run, daemon=True).start()
        return future


class Hub:
    """Serves run after run, on threads of its own, until it is closed. `log` gets a line for each event."""

    def __init__(self, roster: Roster, identity: Identity, log: Callable[[str], None] = lambda line: None) -> None:
        if identity.public_key != roster.hub.public_key:
            raise InputError(f"the key {identity.path} is not that of the roster's hub, {roster.hub.name!r}.")
        self._ranks = {site.certificate: rank for rank, site in enumerate(roster.sites)}
        self._streams: list[dict[Seat, grpc.ServicerContext]] = [{} for _ in roster.sites]
        self._runs, self._lock, self._closed = Runs(roster, log), threading.Lock(), threading.Event()
        methods = {wire.METHOD: grpc.stream_stream_rpc_method_handler(self._serve)}
        self._server = grpc.server(
            _Daemons(),
            [grpc.method_handlers_generic_handler(wire.SERVICE, methods)],
            options=[*wire.OPTIONS, ("grpc.so_reuseport", 0)],  # or a second hub would take half of the sites
            maximum_concurrent_rpcs=2 * _STREAMS * len(roster.sites),
        )
        credentials = grpc.ssl_server_credentials(
            [(identity.private_pem(), roster.hub.certificate)], b"".join(self._ranks), require_client_auth=True
        )
        try:
            self._server.add_secure_port(roster.address, credentials)
        except RuntimeError as error:
            raise InputError(
                f"cannot listen on {roster.address}: the port is in use or reserved, or the host is not this machine."
            ) from error
        with self._lock:
            self._server.start()
            log(f"listening on {roster.address} for {roster.named(*self._ranks.values())}")
        threading.Thread(target=self._watch, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._runs.stop()
        self._server.stop(_FAREWELL).wait(2 * _FAREWELL)  # a write to a stalled site may never end

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _watch(self) -> None:
        while not self._closed.wait(_TICK):
            with self._lock:
                self._runs.expire()

    def _serve(self, stream: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        """Write to a site, while a second thread reads from it."""
        (certificate,) = context.auth_context()["x509_pem_cert"]
        if certificate not in self._ranks:
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "this certificate is not on the hub's roster")
        seat = Seat(self._ranks[certificate])
        held = self._streams[seat.rank]
        with self._lock:
            held[seat] = context
            if len(held) > _STREAMS:
                held.pop(next(each for each in held if not self._runs.is_running(each))).cancel()
        threading.Thread(target=self._listen, args=(seat, stream), daemon=True).start()
        try:
            kind = Kind.WAITING
            while kind not in (Kind.INPUT_ERROR, Kind.PEER_ERROR):
                kind, payload = seat.outbox.get()
                yield from wire.frames(kind, payload)
        finally:
            with self._lock:
                held.pop(seat, None)

    def _listen(self, seat: Seat, stream: Iterator[bytes]) -> None:
        how, greeted = "made the hub fail", False
        try:
            while not seat.dismissed:
                header, chunks = wire.receive(stream)
                header.check(len(self._ranks))
                if header.kind is Kind.HELLO and not greeted:
                    hello, greeted = b"".join(chunks), True
                    with self._lock:
                        self._runs.join(seat, hello)
                    continue
                with self._lock:
                    self._runs.begin(seat, header)
                for chunk in chunks:
                    with self._lock:
                        self._runs.take(seat, header, chunk)
        except (EOFError, grpc.RpcError):
            how = "left, or lost its connection"
        except Malformed as error:
            how = f"sent {error}"
        except MemoryError:
            how = "sent more than the hub has memory for"
        finally:
            with self._lock:
                self._runs.leave(seat, how)
