"""`torchadmm hub`."""

import signal
import time
from contextlib import suppress
from datetime import UTC, datetime

from torchadmm.cli.console import Exit, printable
from torchadmm.cli.options import Given
from torchadmm.errors import InputError
from torchadmm.transport.federation.hub import Hub
from torchadmm.transport.federation.identity import Identity
from torchadmm.transport.federation.roster import Roster


def run(given: Given) -> int:
    """Serve until Ctrl-C or SIGTERM, which is how a hub is meant to end."""
    if "key" not in given:
        raise InputError("the hub needs its private key, as in --key hub.key.")
    roster, identity = Roster.read(given["roster"]), Identity.read(given["key"])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Hub(roster, identity, _log):
        while True:
            time.sleep(1)  # a signal that lands on one of gRPC's threads is handled when this one wakes
    _log("stopped")
    return Exit.OK


def _log(line: str) -> None:
    with suppress(OSError):  # a full disk or a closed pipe must not end the sites' run
        print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {printable(line)}", flush=True)
