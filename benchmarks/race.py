"""Time to within 1e-6 of the optimum, or 1e-4 with --heavy, beside the fastest single-machine solver of each case.

    python -m benchmarks.race [CASE ...] [--heavy] [--data DIR] [--only SOLVER ...] [--all-peers] [--json FILE]

A time is that of the fit alone, from arrays in memory. Each solver runs in its own process, at the loosest power of
ten that gets it there, and its best of a few runs counts. The optimum is torchadmm's, certified to 1e-10, or 1e-8 with
--heavy. A failure counts as the budget; with --heavy, a failure of torchadmm's counts as ten times the budget.

A certified time is that of a fit that converges at the default tolerance. A pass is one product of X with coefficients
of the model's shape, in X's precision, on one thread.

CASE*FACTOR multiplies a case's alpha, CASE/no-intercept drops its intercept, and CASE*FACTOR/no-intercept does both.
"""

import argparse
import json
import pickle
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean, median
from tempfile import NamedTemporaryFile
from typing import IO

import numpy as np

from benchmarks import cases
from benchmarks.peers import FASTEST, PEERS, suitable
from benchmarks.processes import report, reports

ACCURACY, HEAVY_ACCURACY, DEFAULT_TOL = 1e-6, 1e-4, 1e-6
TOLERANCES = [1 / 10**digits for digits in range(1, 13)]
# name: (ranks, threads, options); 0 ranks is a plain process, and 0 threads is all cores
OURS = {
    "one process": (0, 0, {}),
    "two ranks": (2, 1, {}),
    "one thread": (0, 1, {}),
    "lbfgs": (2, 1, {"x_solver": "lbfgs"}),
    "pcg": (2, 1, {"x_solver": "pcg"}),
    "newton": (2, 1, {"method": "proximal_newton"}),
}
MAIN = ("one process", "two ranks")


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
        seconds = time.perf_counter() - start
        facts = {key: getattr(model.result_, key) for key in ("rounds", "method", "status")}
        return max(comm.gather(seconds)), model.coef_, model.intercept_, facts

    return ours


def child(solver: str, case: cases.Case, optimum: float, accuracy: float, budget: float) -> None:
    warnings.simplefilter("ignore")
    fit = timed_fit(solver, case)

    def attempt(tol):
        report(limit=budget)
        seconds, coef, intercept, facts = fit(tol)
        run = {"tol": tol, "seconds": seconds, "error": case.objective(coef, intercept) / optimum - 1, **facts}
        report(**run)
        return run

    def succeeds(tol):
        run = attempt(tol)
        if run["error"] <= accuracy:
            for _ in range(4 if run["seconds"] < 1 else 1 if run["seconds"] < 5 else 0):
                attempt(tol)
        return run["error"] <= accuracy

    for tol in TOLERANCES:
        if succeeds(tol):
            break
    if solver in MAIN and tol > DEFAULT_TOL:
        succeeds(DEFAULT_TOL)


@lru_cache(maxsize=1)
def built(name: str, data: str | None) -> tuple[cases.Case, IO[bytes]]:
    """A case, and a temporary file from which the children read it rather than build it again."""
    case, file = cases.load(name, data), NamedTemporaryFile()  # noqa: SIM115 (it lives as long as the cache holds it)
    pickle.dump(case, file, pickle.HIGHEST_PROTOCOL)
    file.flush()
    return case, file


def measure(solver: str, name: str, optimum: float, arguments: argparse.Namespace, accuracy: float = ACCURACY) -> dict:
    ranks, threads, _ = OURS.get(solver, (0, 0, {}))
    job = json.dumps([built(name, arguments.data)[1].name, solver, optimum, accuracy, arguments.budget])
    runs = list(reports("benchmarks.race", ["--child", job], ranks=ranks, threads=threads))
    good = [run for run in runs if run["error"] <= accuracy]
    if not good:
        error = min((run["error"] for run in runs), default=np.inf)
        return {"seconds": arguments.budget, "error": error, "failed": True}
    good.sort(key=lambda run: (-run["tol"], run["seconds"]))
    certified = (run for run in good if run["tol"] == DEFAULT_TOL and run.get("status") == "converged")
    return good[0] | {"certified": next(certified, None)}


def one_pass(case: cases.Case) -> float:
    from threadpoolctl import threadpool_limits

    outputs = case.y.max() + 1 if case.loss == "multinomial" else 1
    coef = np.ones((case.X.shape[1], outputs), case.X.dtype)
    with threadpool_limits(1):
        return min(timeit.repeat(lambda: case.X @ coef, number=1, repeat=7))


def race(name: str, known: dict, arguments: argparse.Namespace) -> Iterator[tuple[str, object]]:
    """The entries of a case's row, as each is measured. `known` is the row of an earlier race."""
    accuracy = HEAVY_ACCURACY if arguments.heavy else ACCURACY
    setting = f"{'real' if arguments.data else 'generated'} data to {accuracy:.0e}"
    if known.get("setting", setting) != setting:
        raise SystemExit(f"{arguments.json} holds {name} on {known['setting']}. Give --json another file.")
    case, _ = built(name, arguments.data)
    yield "pass", one_pass(case)
    yield "setting", setting
    if (optimum := known.get("optimum")) is None:
        reference = case.estimator(tol=accuracy / 10_000).fit(case.X, case.y)
        optimum = case.objective(reference.coef_, reference.intercept_)
        print(f"{name:32}{'optimum':14}{optimum:.10g} ({reference.result_.status})", flush=True)
        yield "optimum", optimum
    usual = None if arguments.all_peers else FASTEST.get(cases.parse(name)[0])
    peers = [peer for peer in ([usual] if usual else suitable(case)) if find_spec(PEERS[peer].package)]
    wanted = arguments.only or ["peers", *((*MAIN, "one thread") if arguments.heavy else OURS)]
    for solver in [*peers, *OURS]:
        if solver in wanted or (solver in PEERS and "peers" in wanted):
            run = measure(solver, name, optimum, arguments, accuracy)
            print(f"{name:32}{solver:14}{cell(run)}", flush=True)
            yield solver, run


def cell(run: dict | None) -> str:
    if run is None:
        return ""
    if run.get("failed"):
        return f"over {run['seconds']:g}"
    return f"{run['seconds']:.3g}" + (f" ({run['rounds']})" if "rounds" in run else "")


def fastest_peer(row: dict) -> str | None:
    return min((name for name in row if name in PEERS), key=lambda name: row[name]["seconds"], default=None)


def speedups(table: dict, solver: str, heavy: bool) -> dict[str, float]:
    return {
        name: row[peer]["seconds"] / row[solver]["seconds"] / (10 if heavy and row[solver].get("failed") else 1)
        for name, row in table.items()
        if solver in row and (peer := fastest_peer(row))
    }


def passes(row: dict, solver: str | None) -> str:
    if solver not in row:
        return ""
    return ("over " if row[solver].get("failed") else "") + f"{row[solver]['seconds'] / row['pass']:.0f}"


def gain(row: dict) -> str:
    runs = [row.get("one thread"), row.get("two ranks")]
    return "" if any(not run or run.get("failed") for run in runs) else f"{runs[0]['seconds'] / runs[1]['seconds']:.2f}"


def print_table(title: str, rows: list[dict[str, str]]) -> None:
    if rows:
        rules = ["---" if key in ("case", "fastest peer", "two ranks ran", "solver") else "--:" for key in rows[0]]
        print(f"\n{title}\n")
        for cells in (rows[0], rules, *(row.values() for row in rows)):
            print(f"| {' | '.join(cells)} |")


def print_tables(table: dict, heavy: bool) -> None:
    solvers = MAIN if heavy else (*MAIN, "lbfgs", "pcg", "newton")
    ratios = {solver: speedups(table, solver, heavy) for solver in solvers}
    times, details, work = [], [], []
    for name, row in table.items():
        peer = fastest_peer(row)
        times.append(
            {"case": name, "fastest peer": peer or "", "its time": cell(row.get(peer))}
            | {solver: cell(row.get(solver)) for solver in solvers}
            | {f"speed-up, {each}": f"{ratios[each][name]:.2f}" if name in ratios[each] else "" for each in MAIN}
            | {"two ranks ran": row.get("two ranks", {}).get("method", "")}
        )
        details.append(
            {"case": name}
            | {f"certified, {solver}": cell(row.get(solver, {}).get("certified")) for solver in MAIN}
            | {"one thread": cell(row.get("one thread")), "two ranks' gain": gain(row)}
        )
        work.append(
            {"case": name, "one pass, ms": f"{1000 * row['pass']:.3g}", "the peer": passes(row, peer)}
            | {solver: passes(row, solver) for solver in (*MAIN, "one thread")}
        )
    single, double = (ratios[solver] for solver in MAIN)
    ratios["the better of one process and two ranks"] = {n: max(single[n], double[n]) for n in single if n in double}
    measures = {"geometric mean": geometric_mean, "median": median, "worst": min}
    summary = [
        {"solver": solver} | {key: f"{of(found.values()):.2f}" for key, of in measures.items()}
        for solver, found in ratios.items()
        if found
    ]
    print_table("Seconds (collectives)", times)
    print_table("Seconds (collectives) to a certificate, and on one thread", details)
    print_table("Times in passes over the data", work)
    print_table("The peer's time ÷ ours", summary)


def draw(table: dict, path: str, heavy: bool) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 1.2 + 0.33 * len(table)), layout="constrained")
    axes = figure.subplots()
    for solver, marker in (("one process", "o"), ("two ranks", "x")):
        ratios = speedups(table, solver, heavy)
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
    parser.add_argument("cases", nargs="*", help=", ".join(cases.NAMES + cases.HEAVY + cases.OTHERS))
    parser.add_argument("--heavy", action="store_true", help="race to 1e-4, by default on the heavy cases")
    parser.add_argument("--data", help="the folder of data sets; without it the data is generated")
    parser.add_argument("--only", nargs="+", choices=["peers", *PEERS, *OURS])
    parser.add_argument("--all-peers", action="store_true", help="race every suitable peer, not only the usual winner")
    parser.add_argument("--budget", type=float, default=60, help="seconds for one fit")
    parser.add_argument("--json", help="keep the optima and figures in this file, adding to those already there")
    parser.add_argument("--figure", help="draw the speed-ups in this file")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        file, solver, *terms = arguments.child
        child(solver, pickle.loads(Path(file).read_bytes()), *terms)
        return
    store = Path(arguments.json) if arguments.json else None
    table = json.loads(store.read_text()) if store and store.exists() else {}
    for name in arguments.cases or (cases.HEAVY if arguments.heavy else cases.NAMES):
        row = table.setdefault(name, {})
        for key, entry in race(name, row, arguments):
            row[key] = entry
            if store:
                store.write_text(json.dumps(table, indent=1))
    print_tables(table, arguments.heavy)
    if arguments.figure:
        draw(table, arguments.figure, arguments.heavy)


if __name__ == "__main__":
    main()
