"""Time to within 1e-6 of the optimum, beside the fastest single-machine solver of each case.

    python -m benchmarks.race [CASE ...] [--data DIR] [--only SOLVER ...] [--all-peers] [--figure FILE]

A time is that of the fit alone, from arrays in memory. Each solver runs in its own process, at the loosest power of
ten that gets it there, and its best of a few runs counts. The optimum is torchadmm's, certified to 1e-10.
"""

import argparse
import json
import time
import warnings
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

from benchmarks import cases
from benchmarks.peers import FASTEST, PEERS, suitable
from benchmarks.processes import report, reports

ACCURACY = 1e-6
# name: (ranks, threads, options); 0 ranks is a plain process, and 0 threads is all cores
OURS = {
    "one process": (0, 0, {}),
    "two ranks": (2, 1, {}),
    "one thread": (0, 1, {}),
    "lbfgs": (2, 1, {"x_solver": "lbfgs"}),
    "pcg": (2, 1, {"x_solver": "pcg"}),
    "newton": (2, 1, {"method": "proximal_newton"}),
}


def timed_fit(solver: str, whole: cases.Case):
    """A function from a tolerance to (seconds, coef, intercept, facts about the run)."""
    if solver in PEERS:
        case = PEERS[solver].arrange(whole)

        def peer(tol):
            start = time.perf_counter()
            model = PEERS[solver].solve(case, tol)
            return time.perf_counter() - start, *model, {}

        return peer

    from torchadmm.transport.rendezvous import connect

    ranks, _, options = OURS[solver]
    comm = connect(distributed=ranks > 0)
    case = whole.shard(comm.rank, comm.size)

    def ours(tol):
        model = case.estimator(tol=tol, distributed=ranks > 0, **options)
        comm.gather(None)
        start = time.perf_counter()
        model.fit(case.X, case.y)
        seconds, facts = time.perf_counter() - start, {"rounds": model.result_.rounds, "method": model.result_.method}
        return max(comm.gather(seconds)), model.coef_, model.intercept_, facts

    return ours


def child(solver: str, case: cases.Case, optimum: float, budget: float) -> None:
    warnings.simplefilter("ignore")
    fit = timed_fit(solver, case)

    def attempt(tol, kind):
        report(limit=budget)
        seconds, coef, intercept, facts = fit(tol)
        error = case.objective(coef, intercept) / optimum - 1
        report(kind=kind, seconds=seconds, error=error, **facts)
        return seconds, error

    def repeat(tol, kind, seconds):
        for _ in range(4 if seconds < 1 else 1 if seconds < 5 else 0):
            attempt(tol, kind)

    for digits in count(1):
        seconds, error = attempt(10.0**-digits, "race")
        if error <= ACCURACY or digits == 12:
            repeat(10.0**-digits, "race", seconds)
            break
    if solver in ("one process", "two ranks"):
        repeat(ACCURACY, "certified", attempt(ACCURACY, "certified")[0])


def measure(solver: str, name: str, optimum: float, arguments: argparse.Namespace) -> dict:
    ranks, threads, _ = OURS.get(solver, (0, 0, {}))
    words = [name, "--child", solver, "--optimum", repr(optimum), "--budget", str(arguments.budget)]
    words += ["--data", arguments.data] if arguments.data else []
    runs = list(reports("benchmarks.race", words, ranks=ranks, threads=threads))
    best = {"seconds": arguments.budget, "error": min((run["error"] for run in runs), default=np.inf)}
    for kind in ("race", "certified"):
        if good := [run for run in runs if run["kind"] == kind and run["error"] <= ACCURACY]:
            fastest = min(good, key=lambda run: run["seconds"])
            best = fastest if kind == "race" else {**best, "certified": fastest}
    return best


def one_pass(case: cases.Case) -> float:
    """Seconds for X·w on one thread."""
    from threadpoolctl import threadpool_limits

    vector, times = np.ones(case.X.shape[1]), []
    with threadpool_limits(1):
        for _ in range(7):
            start = time.perf_counter()
            case.X @ vector
            times.append(time.perf_counter() - start)
    return min(times)


def race(name: str, arguments: argparse.Namespace) -> dict:
    case = cases.load(name, arguments.data)
    reference = case.estimator(tol=1e-10).fit(case.X, case.y)
    optimum = case.objective(reference.coef_, reference.intercept_)
    known = None if arguments.all_peers else FASTEST.get(name.partition("*")[0])
    peers = [peer for peer in ([known] if known else suitable(case)) if find_spec(PEERS[peer].package)]
    row = {"pass": one_pass(case)}
    for solver in [*peers, *OURS]:
        if solver in arguments.only or (solver in PEERS and "peers" in arguments.only):
            row[solver] = measure(solver, name, optimum, arguments)
            print(f"{name:24}{solver:14}{cell(row[solver])}", flush=True)
    return row


def cell(run: dict | None) -> str:
    if run is None:
        return ""
    if run["error"] > ACCURACY:
        return f"over {run['seconds']:g}"
    return f"{run['seconds']:.3g}" + (f" ({run['rounds']})" if "rounds" in run else "")


def fastest_peer(row: dict) -> str | None:
    return min((name for name in row if name in PEERS), key=lambda name: row[name]["seconds"], default=None)


def speedups(table: dict, solver: str) -> dict[str, float]:
    rows = {name: row for name, row in table.items() if solver in row and fastest_peer(row)}
    return {name: row[fastest_peer(row)]["seconds"] / row[solver]["seconds"] for name, row in rows.items()}


def print_tables(table: dict) -> None:
    solvers = ("one process", "two ranks", "lbfgs", "pcg", "newton")
    print(f"\nSeconds (rounds)\n\n| case | fastest peer | its time | {' | '.join(solvers)} | two ranks ran |")
    print("|---|---|" + "--:|" * (1 + len(solvers)) + "---|")
    for name, row in table.items():
        peer, method = fastest_peer(row), row.get("two ranks", {}).get("method", "")
        print(f"| {name} | {peer or ''} | {' | '.join(cell(row.get(each)) for each in (peer, *solvers))} | {method} |")
    print("\n| case | certified, one process | certified, two ranks | one thread | two ranks' gain | passes |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, row in table.items():
        cells = [cell(row.get(solver, {}).get("certified")) for solver in ("one process", "two ranks")]
        single, double = (row.get(solver, {}).get("seconds", np.nan) for solver in ("one thread", "two ranks"))
        print(f"| {name} | {' | '.join(cells)} | {single:.3g} | {single / double:.2f} | {single / row['pass']:.0f} |")
    print("\n| the peer's time ÷ ours | geometric mean | median | worst |\n|---|--:|--:|--:|")
    for solver in solvers:
        if ratios := speedups(table, solver).values():
            print(f"| {solver} | {geometric_mean(ratios):.2f} | {median(ratios):.2f} | {min(ratios):.2f} |")


def draw(table: dict, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 1.2 + 0.33 * len(table)), layout="constrained")
    axes = figure.subplots()
    for solver, marker in (("one process", "o"), ("two ranks", "x")):
        ratios = speedups(table, solver)
        labels = [f"{name} ({fastest_peer(table[name])})" for name in ratios]
        axes.plot(list(ratios.values()), labels, marker, label=solver)
    axes.axvline(1, color="grey")
    axes.set(xscale="log", xlabel="the fastest peer's time ÷ torchadmm's")
    axes.set_xticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=cases.NAMES, help=f"also {', '.join(cases.OTHERS)}, or CASE*FACTOR")
    parser.add_argument("--data", help="the folder of data sets; without it the data is generated")
    parser.add_argument("--only", nargs="+", default=["peers", *OURS], choices=["peers", *PEERS, *OURS])
    parser.add_argument("--all-peers", action="store_true", help="race every suitable peer, not only the usual winner")
    parser.add_argument("--budget", type=float, default=60, help="seconds for one fit; a failure counts as this long")
    parser.add_argument("--json", help="keep the figures in this file, adding to those already there")
    parser.add_argument("--figure", help="draw the speed-ups in this file")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    parser.add_argument("--optimum", type=float, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        child(arguments.child, cases.load(arguments.cases[0], arguments.data), arguments.optimum, arguments.budget)
        return
    store = Path(arguments.json) if arguments.json else None
    table = json.loads(store.read_text()) if store and store.exists() else {}
    for name in arguments.cases:
        table[name] = table.get(name, {}) | race(name, arguments)
        if store:
            store.write_text(json.dumps(table, indent=1))
    print_tables(table)
    if arguments.figure:
        draw(table, arguments.figure)


if __name__ == "__main__":
    main()
