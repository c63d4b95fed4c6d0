"""A fit through the hub beside the same fit over gloo: on loopback, and over a link with a real delay.

    python -m benchmarks.federation [--data DIR] [--sites 4 20] [--features 10 100000] [--delays 50]

A delay needs root, iproute2, vde-switch and vde-wirefilter. It lies between the two ranks of gloo, and between each of
the two sites and the hub.
"""

import argparse
import json
import math
import multiprocessing
import os
import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch.distributed as dist

from benchmarks import hosts
from benchmarks.cases import Case, generated_dense, generated_text, load
from torchadmm import Federation
from torchadmm.transport.federation.hub import Hub
from torchadmm.transport.federation.identity import Identity
from torchadmm.transport.federation.roster import Roster
from torchadmm.transport.rendezvous import connect

ROWS, PATIENCE = 40_000, 600
WARM_UP = 200  # rows


class Timing(NamedTuple):
    """In seconds, at the slowest site. The first fit starts from TCP's smallest window."""

    connecting: float
    first: float
    second: float
    rounds: int
    objective: float


def serve(folder: Path, ready) -> None:
    with Hub(Roster.read(folder / "roster.toml"), Identity.read(folder / "hub.key")):
        ready.wait(PATIENCE)
        time.sleep(10 * PATIENCE)


def site(rank: int, size: int, address: str, folder: Path | None, case: Case, ready, start, timings) -> None:
    """Through the hub of `folder`, or else over gloo."""
    host, port = address.split(":")
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(size), MASTER_ADDR=host, MASTER_PORT=port)
    rules = {"max_parameters_per_row": 1e6}  # the widest case has more features than rows
    link = folder is None or Federation(folder / "roster.toml", key=folder / f"{rank}.key", **rules)
    model = case.estimator(distributed=link)
    case.estimator(tol=1.0).fit(case.X[:WARM_UP], case.y[:WARM_UP])  # so that no import is timed
    ready.wait(PATIENCE)

    def timed(work: Callable[[], object]) -> float:
        start.wait(PATIENCE)
        clock = time.perf_counter()
        work()
        return time.perf_counter() - clock

    seconds = [timed(lambda: connect(distributed=link)), *(timed(lambda: model.fit(case.X, case.y)) for _ in range(2))]
    assert model.result_.converged
    timings.put(Timing(*seconds, model.result_.rounds, model.result_.objective))
    start.wait(PATIENCE)
    if dist.is_initialized():
        dist.destroy_process_group()


def measure(case: Case, size: int, through_hub: bool, delay: float) -> Timing:
    context = multiprocessing.get_context("forkserver")
    ready, start, timings = context.Barrier(size + through_hub), context.Barrier(size), context.Queue()
    with ExitStack() as stack:
        count = size + through_hub
        network = stack.enter_context(hosts.network(count, delay)) if delay else [None] * count
        address, folder = f"{network[0].address}:29500" if delay else _free_address(), None
        if through_hub:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            _enrol(folder, address, size)
            stack.enter_context(hosts.process(serve, folder, ready, host=network[0]))
        for rank, host in enumerate(network[through_hub:]):
            job = rank, size, address, folder, case.shard(rank, size), ready, start, timings
            stack.enter_context(hosts.process(site, *job, host=host))
        return Timing(*map(max, zip(*(timings.get(timeout=PATIENCE) for _ in range(size)), strict=True)))


def compare(title: str, case: Case, size: int, delay: float, repeats: int) -> None:
    """Prints a row, with the best of the repeats in each cell."""
    gloo, hub = ([measure(case, size, through, delay) for _ in range(repeats)] for through in (False, True))
    if not math.isclose(gloo[0].objective, hub[0].objective, rel_tol=2e-6):
        raise SystemExit("The two transports came to different optima.")
    cells = [title, f"{size}", f"{delay:g} ms", f"{gloo[0].rounds} / {hub[0].rounds}"]
    for seconds in (lambda t: t.connecting + t.first, lambda t: t.first, lambda t: t.second):
        direct, masked = (min(map(seconds, runs)) for runs in (gloo, hub))
        cells.append(f"{direct:.2f} / {masked:.2f} s ({masked / direct:.2f})")
    print("|", " | ".join(cells), "|", flush=True)


def _enrol(folder: Path, address: str, size: int) -> None:
    for name in ("hub", *range(size)):
        Identity.create(folder / str(name))
    sites = json.dumps([f"{rank}.pem" for rank in range(size)])
    (folder / "roster.toml").write_text(f'address = "{address}"\nhub = "hub.pem"\nsites = {sites}\n')


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--sites", type=int, nargs="*", default=[4, 20])
    parser.add_argument("--features", type=int, nargs="*", default=[10, 100_000])
    parser.add_argument("--delays", type=float, nargs="*", default=[50], help="one way, in milliseconds")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.delays and (reason := hosts.obstacle(delay=True)):
        raise SystemExit(f"A delay cannot be made here: {reason}. Give --delays without a number.")
    print("Each cell is gloo / hub, with their ratio.\n")
    print("| logistic regression | sites | delay | rounds | connecting and a fit | that fit | a second fit |")
    print("|---" * 7 + "|")
    for features in arguments.features:
        table = generated_dense(ROWS, features) if features <= 1000 else generated_text(ROWS, features)
        for size in arguments.sites:
            case = Case("generated", "logistic", *table, alpha=1 / ROWS, l1_ratio=0.0)
            compare(f"{features:,} features, ridge", case, size, 0, arguments.repeats)
    for delay in arguments.delays:
        lasso = load("a9a-logistic", arguments.data)
        compare("a9a, ridge", replace(lasso, alpha=1 / len(lasso.y), l1_ratio=0.0), 2, delay, arguments.repeats)
        compare("a9a, lasso", lasso, 2, delay, arguments.repeats)


if __name__ == "__main__":
    main()
