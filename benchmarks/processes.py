"""Runs a benchmark's measurements in fresh processes, alone or under torchrun, and reads back what they report."""

import json
import os
import queue
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

_MARK = "@report "


def report(**facts: Any) -> None:
    """In a child: send the parent one record. Only rank 0 speaks."""
    if os.environ.get("RANK", "0") == "0":
        print(_MARK + json.dumps(facts), flush=True)


def reports(module: str, arguments: list[str], *, ranks: int = 0, threads: int = 0) -> Iterator[dict[str, Any]]:
    """Run `module` and yield its records. One with a "limit" allows that many seconds until the next, or ends it."""
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    launcher = []
    if ranks:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = ["--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
        launcher, threads = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", *address], 1
    if threads:
        environment["OMP_NUM_THREADS"] = str(threads)
    command = [sys.executable, *launcher, "-m", module, *arguments]
    lines: queue.Queue[str | None] = queue.Queue()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:

        def read() -> None:
            for line in child.stdout:
                if line.startswith(_MARK):
                    lines.put(line.removeprefix(_MARK))
            lines.put(None)

        reader = threading.Thread(target=read, daemon=True)
        reader.start()
        limit = None
        try:
            while (line := lines.get(timeout=limit)) is not None:
                record = json.loads(line)
                limit = record.pop("limit", None)
                if record:
                    yield record
            if child.wait():
                raise SystemExit(f"{' '.join(command)} failed.")
        except queue.Empty:
            pass
        finally:
            child.terminate()
            reader.join()
