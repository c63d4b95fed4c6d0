"""solve_qp beside PIQP: python -m benchmarks.qp [--data DIR]

With --data it solves the Maros and Mészáros problems in DIR/maros*, and otherwise generated ones with a known optimum.
Times are CPU seconds from the user's matrices to the answer, the best of several runs on one thread. It exits
non-zero if solve_qp misses an optimum. PIQP's columns need `pip install piqp`.
"""

import argparse
import csv
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

from torchadmm import solve_qp

TIME_LIMIT = 8
ALLOWED_ERROR = 1e-5
LARGE = 1000  # variables, from which Python's overhead no longer decides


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
        rows = list(csv.DictReader(file))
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
    result = solve_qp(*case.arrays, time_limit=TIME_LIMIT)
    return Outcome(result.converged, result.n_iter, result.objective)


def with_piqp(case: Case) -> Callable[[], Outcome]:
    """PIQP takes equalities, inequalities and bounds apart, which is done before its clock starts."""
    import piqp

    P, q, A, lower, upper = case.arrays
    n, A = len(q), A.tocsr()  # the last n rows of every case are the identity
    lower, upper = np.where(lower < -1e19, -np.inf, lower), np.where(upper > 1e19, np.inf, upper)
    equal, other = (np.flatnonzero(rows[:-n]) for rows in (lower == upper, lower != upper))
    parts = A[equal].tocsc(), lower[equal], A[other].tocsc(), lower[other], upper[other], lower[-n:], upper[-n:]

    def solve() -> Outcome:
        solver = piqp.SparseSolver()
        solver.setup(P, q, *parts)
        return Outcome(solver.solve() == piqp.PIQP_SOLVED, solver.result.info.iter, solver.result.info.primal_obj)

    return solve


def timed(solver: Callable[[], Outcome]) -> tuple[float, Outcome]:
    start = time.process_time()
    outcome = solver()
    return time.process_time() - start, outcome


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    peer = find_spec("piqp") is not None
    header = ["problem", "variables", "rows", "iterations", "error", "ms"]
    header += ["PIQP iterations", "PIQP error", "PIQP ms", "time ratio"] * peer
    print("| " + " | ".join(header) + " |\n|---" + "|--:" * (len(header) - 1) + "|")
    missed, ratios = [], []
    cases = [case for folder in options.data.glob("maros*") for case in maros(folder)] if options.data else generated()
    for case in sorted(cases, key=lambda case: (len(case.arrays[1]), case.name)):
        solvers = [partial(with_torchadmm, case), *([with_piqp(case)] if peer else [])]
        with threadpool_limits(1):
            rounds = [[timed(solver) for solver in solvers] for _ in range(options.repeats)]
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
        ratios += [best[0][0] / seconds for seconds, _ in best[1:] if len(case.arrays[1]) >= LARGE]
        if not (best[0][1].solved and errors[0] <= ALLOWED_ERROR):
            missed.append(case.name)
    if ratios:
        print(f"\nFrom {LARGE:,} variables up, the ratio's geometric mean is {geometric_mean(ratios):.1f}.")
    if missed:
        print(f"Missed the optimum of {', '.join(missed)}.", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
