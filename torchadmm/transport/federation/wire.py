"""What a site and the hub say to each other, on one gRPC stream of raw bytes.

A message is a header and a payload, cut into frames. The first frame holds the header, which declares the payload's
size, and its first `CHUNK` bytes. Each later frame holds the next `CHUNK`. A site sends HELLO, and then one SUM or
RELAY for each round. The hub answers each in kind once all sites have sent theirs, or ends the stream with an error.
"""

import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

from torchadmm.transport.federation.modular import LIMB

SERVICE, METHOD = "torchadmm.Hub", "Line"
VERSION = 1
CHUNK = 1 << 20  # bytes; the hub adds one frame while the next arrives, and holds no site's whole term
MAX_BYTES = 1 << 30  # of a sum, or of all sites' relayed messages together; the hub needs four times as much memory
MAX_NOTE = 1 << 16  # bytes of a greeting or of a text
MAX_WIDTH = 1 << 10  # bytes of a word; 264 would span all of float64

_HEADER = struct.Struct("<BBHdQ")  # the version, and a `Header`
_LENGTH = struct.Struct("<I")

OPTIONS = (
    ("grpc.max_receive_message_length", _HEADER.size + CHUNK),
    ("grpc.compression_enabled_algorithms_bitset", 1),  # none: masked words do not shrink, and no frame may grow
    ("grpc.http2.lookahead_bytes", 1 << 23),  # a window that is open from the start costs no round trips to grow
    ("grpc.keepalive_time_ms", 30_000),  # firewalls forget a connection that is idle for a minute or more
    ("grpc.keepalive_timeout_ms", 600_000),  # long, as it is for the sites' timeouts to say who is late
    ("grpc.http2.ping_timeout_ms", 600_000),
    ("grpc.http2.max_pings_without_data", 0),  # no limit: a site may compute for hours
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
)


class Kind(IntEnum):
    HELLO = 1  # the roster's digest and a greeting; the answer packs every site's greeting
    SUM = 2
    RELAY = 3  # the answer packs every site's payload
    WAITING = 4  # from the hub: why the run has not begun
    INPUT_ERROR = 5  # from the hub, and its last word
    PEER_ERROR = 6


class Malformed(Exception):
    """The bytes break this format or its limits. The text completes "it sent ..."."""


class Header(NamedTuple):
    kind: Kind
    width: int  # of a sum's words
    patience: float  # seconds for which the hub should wait for the other sites
    size: int

    def check(self, sites: int) -> None:
        """Refuse what no site may send."""
        limits = {Kind.HELLO: MAX_NOTE, Kind.SUM: MAX_BYTES, Kind.RELAY: MAX_BYTES // sites - _LENGTH.size}
        if self.kind not in limits or not self.patience >= 0:
            raise Malformed("a malformed header")
        if self.size > limits[self.kind]:
            raise Malformed(f"{self.size:,} bytes, which is over the limit of {limits[self.kind]:,} for one round")
        whole_limbs = 0 < self.width <= MAX_WIDTH and self.width % LIMB == 0
        if self.kind is Kind.SUM and (not whole_limbs or self.size % self.width):
            raise Malformed(f"a malformed sum, of {self.size:,} bytes in words of {self.width}")


def frames(kind: Kind, payload: bytes, *, width: int = 0, patience: float = 0.0) -> Iterator[bytes]:
    yield _HEADER.pack(VERSION, kind, width, patience, len(payload)) + payload[:CHUNK]
    for start in range(CHUNK, len(payload), CHUNK):
        yield payload[start : start + CHUNK]


def receive(stream: Iterator[bytes]) -> tuple[Header, Iterator[bytes]]:
    """The next message's header, and its chunks as they arrive. An EOFError says that the stream has ended."""
    frame = _next(stream)
    if len(frame) < _HEADER.size:
        raise Malformed("a malformed header")
    version, kind, *fields = _HEADER.unpack_from(frame)
    if version != VERSION:
        raise Malformed(f"a malformed message, or one from another release (protocol {version}, not {VERSION})")
    if kind not in set(Kind):
        raise Malformed("a malformed header")
    header = Header(Kind(kind), *fields)
    if header.size > MAX_BYTES:
        raise Malformed(f"{header.size:,} bytes, which is over the limit of {MAX_BYTES:,} for one round")
    return header, _chunks(frame[_HEADER.size :], stream, header.size)


def pack(payloads: Sequence[bytes]) -> bytes:
    return b"".join([*(_LENGTH.pack(len(payload)) for payload in payloads), *payloads])


def unpack(packed: bytes, count: int) -> list[bytes]:
    start = count * _LENGTH.size
    if len(packed) >= start:
        cuts = list(accumulate((length for (length,) in _LENGTH.iter_unpack(packed[:start])), initial=start))
        if cuts[-1] == len(packed):
            return [packed[begin:end] for begin, end in pairwise(cuts)]
    raise Malformed("a malformed list of messages")


def shown(text: bytes) -> str:
    """A peer's words, which cannot steer a terminal or forge a line of a log."""
    return "".join(filter(str.isprintable, text[:MAX_NOTE].decode(errors="replace")))


def _chunks(first: bytes, stream: Iterator[bytes], size: int) -> Iterator[bytes]:
    for start in range(0, max(size, 1), CHUNK):
        chunk = _next(stream) if start else first
        if len(chunk) != min(CHUNK, size - start):
            raise Malformed("a malformed message, whose length is not the one declared")
        yield chunk


def _next(stream: Iterator[bytes]) -> bytes:
    if (frame := next(stream, None)) is None:
        raise EOFError
    return frame
