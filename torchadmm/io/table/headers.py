"""The headers that the ranks compare. A site's go without their paths, and only once they are known not to be rows."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchadmm.errors import listed, refusal
from torchadmm.io.table.columns import name_key
from torchadmm.io.table.source import Header, Source
from torchadmm.transport.communicator import Communicator
from torchadmm.transport.disclosure import may_be_a_row

_CHECK = 1 << 16  # values of a checksum: enough to tell two headers apart, and too few to tell a row by


def distinct(headers: Iterable[Header]) -> list[Header]:
    first: dict[str, Header] = {}
    for header in headers:
        first.setdefault(repr(replace(header, path="")), header)
    return list(first.values())


def anonymous(path: str, comm: Communicator) -> str:
    """What the other ranks may call this file."""
    return path if comm.rules is None else f"a file of {comm.names[comm.rank]}"


def checksum(sources: Sequence[Source]) -> int:
    names = sorted({name_key(name) for source in sources for name in source.names})
    return zlib.crc32(ascii(names).encode()) % _CHECK


def require_names(sources: Sequence[Source], everywhere: bool) -> None:
    """Refuse a header that may be a row of data, unless the sites have the same names `everywhere`."""
    for source in () if everywhere else sources:
        if not source.header.positional and (source.names_recur or may_be_a_row(source.names)):
            raise refusal(
                f"the column names of {source.part.path} may be a row of data, so they were not sent: "
                f"{listed(source.names)}. Give the file a header, with just the names that the other sites have.",
                "its column names are not those of all sites, and may be a row of data",
            )
