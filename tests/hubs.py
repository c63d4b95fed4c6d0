"""Identities and rosters on loopback. `Hub(roster, identity)` serves one inside this process."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from torchadmm.transport.federation.hub import Hub
from torchadmm.transport.federation.identity import Identity
from torchadmm.transport.federation.line import Line
from torchadmm.transport.federation.roster import Roster


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def write_roster(folder, sites, *, address=None, hub="hub", file="roster.toml"):
    """The path of a roster of these names. Each name gets NAME.key and NAME.pem in `folder`, unless it has them."""
    for name in (hub, *sites):
        if not (folder / f"{name}.key").exists():
            Identity.create(folder / name)
    entries = {"address": address or free_address(), "hub": f"{hub}.pem", "sites": [f"{name}.pem" for name in sites]}
    (folder / file).write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in entries.items()))
    return folder / file


def start_hub(roster, log=lambda line: None, name="hub"):
    """A hub for the roster at this path. Close it, or use it in `with`."""
    return Hub(Roster.read(roster), Identity.read(roster.parent / f"{name}.key"), log)


def dial(roster, name, timeout=20, **options):
    return Line(Roster.read(roster), Identity.read(roster.parent / f"{name}.key"), timeout, **options)


def at_once(function, *columns):
    """As `map`, with a thread for each call. A call that raises gives its exception."""
    with ThreadPoolExecutor(len(columns[0])) as pool:
        calls = [pool.submit(function, *row) for row in zip(*columns, strict=True)]
    return [call.exception() or call.result() for call in calls]


def hub_process(roster):
    """`torchadmm hub`, once it listens."""
    command = [sys.executable, "-m", "torchadmm", "hub", roster, "--key", roster.parent / "hub.key"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert "listening on" in process.stdout.readline(), process.communicate()
    return process
