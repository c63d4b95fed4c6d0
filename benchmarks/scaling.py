"""Iterations and traffic for 2 to 64 shards, shuffled or sorted by label, and a model's projection to 1,000 workers.

    python -m benchmarks.scaling [--data DIR] [--cases a9a-logistic imdb-logistic]

The shards run in one process, which counts the collectives and the bytes that each worker would send.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.cases import load

SHARDS = (2, 4, 8, 16, 32, 64)
WORKERS, LATENCY, BYTES_PER_SECOND = 1000, 50e-6, 10e9 / 8


def projected(counts: np.ndarray) -> float:
    """The power law through the four largest runs, at WORKERS. It may not fall."""
    exponent = np.polyfit(np.log(SHARDS[-4:]), np.log(counts[-4:]), 1)[0]
    return float(counts[-4:].prod() ** 0.25 * (WORKERS / np.prod(SHARDS[-4:]) ** 0.25) ** max(exponent, 0))


def ring_seconds(rounds: float, payload: float) -> float:
    """A ring all-reduce takes 2(N − 1) hops, each with an Nth of the payload."""
    return 2 * (WORKERS - 1) * (rounds * LATENCY + payload / WORKERS / BYTES_PER_SECOND)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--cases", nargs="+", default=["a9a-logistic", "imdb-logistic"])
    arguments = parser.parse_args()
    print(f"| case | rows | | {' | '.join(map(str, SHARDS))} | {WORKERS:,} (model) |")
    print("|---" * (len(SHARDS) + 4) + "|")
    for name in arguments.cases:
        shuffled = load(name, arguments.data)
        rows = np.argsort(shuffled.y, kind="stable")
        by_label = replace(shuffled, X=shuffled.X[rows], y=shuffled.y[rows])
        for order, case in (("shuffled", shuffled), ("sorted", by_label)):
            results = [case.estimator(shards=count).fit(case.X, case.y).result_ for count in SHARDS]
            if not all(result.converged for result in results):
                raise SystemExit(f"{name} did not converge on {order} rows.")
            counts = np.array([[r.n_iter, r.rounds, r.bytes_sent / 1e3] for r in results]).T
            far = [projected(row) for row in counts]
            for k, label in enumerate(("iterations", "collectives", "kB from each worker")):
                lead = f"{name} | {order}" if k == 0 else "|"
                print(f"| {lead} | {label} |", " | ".join(f"{count:,.0f}" for count in (*counts[k], far[k])), "|")
            print(f"| | | seconds on the network {'| ' * len(SHARDS)}| {ring_seconds(far[1], 1e3 * far[2]):.1f} |")


if __name__ == "__main__":
    main()
