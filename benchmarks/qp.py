"""solve_qp beside OSQP: python -m benchmarks.qp [--data DIR]

With --data it solves the Maros and Mészáros problems in DIR/maros, and otherwise generated ones with a known optimum.
Times are CPU seconds from the user's matrices to the answer, the best of several runs on one thread. It exits
non-zero if solve_qp misses an optimum. OSQP's columns need `pip install osqp`.
"""

import argparse
import csv
import sys
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

from torchadmm import solve_qp

TOLERANCE = 1e-6
ALLOWED_ERROR = 1e-4


class Case(NamedTuple):
    name: str
    arrays: tuple  # P, q, A, l, u
    constant: float
    optimum: float


class Outcome(NamedTuple):
    solved: bool
    iterations: int
    objective: float


def maros(folder: Path) -> Iterator[Case]:
    with open(folder / "optimal.csv", newline="") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: int(row["n"]))
    for row in rows:
        stored = loadmat(folder / f"{row['name']}.mat")
        P, A = (sp.csc_matrix(stored[name], dtype=float) for name in "PA")
        q, lower, upper = (stored[name].ravel().astype(float) for name in "qlu")
        yield Case(row["name"], (P, q, A, lower, upper), float(stored["r"].item()), float(row["optimal"]))


def generated() -> Iterator[Case]:
    """Banded problems, each built around a point that meets the KKT conditions."""
    rng = np.random.default_rng(0)

    def banded(rows: int, columns: int) -> sp.csc_matrix:
        return sp.diags(rng.normal(size=(5, rows)), range(5), shape=(rows, columns), format="csc")

    for n in (100, 1000, 10_000):
        for name, rank in (("nearly linear", n // 10), ("quadratic", n - 5)):
            factor, A = banded(rank, n), sp.vstack([banded(n // 2, n), sp.eye(n)], format="csc")
            P, x = sp.csc_matrix(factor.T @ factor), rng.normal(size=n)
            y = rng.normal(size=A.shape[0]) * (rng.random(A.shape[0]) < 0.5)
            q = -P @ x - A.T @ y
            yield Case(name, (P, q, A, A @ x - (y >= 0), A @ x + (y <= 0)), 0.0, x @ (P @ x) / 2 + q @ x)


def with_torchadmm(case: Case) -> Outcome:
    result = solve_qp(*case.arrays, tol=TOLERANCE)
    return Outcome(result.converged, result.n_iter, result.objective)


def with_osqp(case: Case) -> Outcome:
    import osqp

    solver = osqp.OSQP()
    solver.setup(*case.arrays, eps_abs=TOLERANCE, eps_rel=TOLERANCE, max_iter=20_000, polishing=True, verbose=False)
    info = solver.solve(raise_error=False).info
    return Outcome(info.status == "solved", info.iter, info.obj_val)


def timed(solver: Callable[[Case], Outcome], case: Case) -> tuple[float, Outcome]:
    start = time.process_time()
    outcome = solver(case)
    return time.process_time() - start, outcome


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    solvers = [with_torchadmm, with_osqp] if find_spec("osqp") else [with_torchadmm]
    header = ["problem", "variables", "rows", "iterations", "error", "ms"]
    header += ["OSQP iterations", "OSQP error", "OSQP ms", "time ratio"] * (with_osqp in solvers)
    print("| " + " | ".join(header) + " |\n|---" + "|--:" * (len(header) - 1) + "|")
    missed = []
    for case in maros(options.data / "maros") if options.data else generated():
        with threadpool_limits(1):
            rounds = [[timed(solver, case) for solver in solvers] for _ in range(options.repeats)]
        best = [min(runs) for runs in zip(*rounds, strict=True)]
        errors = [abs((outcome.objective + case.constant) / case.optimum - 1) for _, outcome in best]
        cells = [case.name, *(f"{size:,}" for size in case.arrays[2].shape[::-1])]
        for (seconds, outcome), error in zip(best, errors, strict=True):
            cells += [
                f"{outcome.iterations:,}",
                f"{error:.0e}" if outcome.solved else "unsolved",
                f"{1e3 * seconds:.1f}",
            ]
        cells += [f"{best[0][0] / seconds:.1f}" for seconds, _ in best[1:]]
        print("| " + " | ".join(cells) + " |", flush=True)
        if not (best[0][1].solved and errors[0] <= ALLOWED_ERROR):
            missed.append(case.name)
    if missed:
        print(f"Missed the optimum of {', '.join(missed)}.", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
