"""How a fit's time and memory grow with the data, and how much memory it adds to a large shard. Linux only.

    python -m benchmarks.growth [--heavy] [--data DIR]

Each fit runs in a fresh process. The memory that it adds is the peak resident size during the fit, less the resident
size just before it.
"""

import argparse
import ctypes
import gc
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks import cases
from benchmarks.processes import report, reports

GENERATED = {
    "dense, 20,000 × 300": lambda: cases.generated_dense(20_000, 300),
    "dense, 200,000 × 300": lambda: cases.generated_dense(200_000, 300),
    "sparse, 30,000 × 100,000": lambda: cases.generated_text(30_000, 100_000),
    "sparse, 300,000 × 100,000": lambda: cases.generated_text(300_000, 100_000),
    "sparse, 30,000 × 1,000,000": lambda: cases.generated_text(30_000, 1_000_000),
}
REAL = ("fashion-logistic", "fashion-lasso", "features-lasso", "fashion-multinomial", "imdb-logistic")


def kilobytes(field: str) -> int:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def child(name: str, penalty: str, data: str | None) -> None:
    if name in GENERATED:
        case = cases.Case(name, "logistic", *GENERATED[name](), 0.0)
        case = replace(case, alpha=0.02 * case.largest_alpha)
    else:
        case = cases.load(name, data)
    case = replace(case, alpha=1e-5, l1_ratio=0.0) if penalty == "L2" else case
    replace(case, alpha=1.0).estimator().fit(np.eye(4), [0, 1, 0, 1])  # load the libraries
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, times = kilobytes("VmRSS"), []
    while len(times) < 3 and max(times, default=0) < 5:
        start = time.perf_counter()
        result = case.estimator().fit(case.X, case.y).result_
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            peak = kilobytes("VmHWM")
    size = case.X.data.nbytes + case.X.indices.nbytes if sp.issparse(case.X) else case.X.nbytes
    report(
        penalty="L1" if case.l1_ratio else "L2",
        size=size / 1e6,
        added=(peak - before) * 1.024e-3,
        peak=peak * 1.024e-3,
        seconds=min(times),
        status=result.status,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", help="the folder of data sets, to measure real cases as well")
    parser.add_argument("--heavy", action="store_true", help="measure the heavy race's cases instead")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        child(*arguments.child, arguments.data)
        return
    jobs = [(name, "L1") for name in GENERATED] + [(name, "L2") for name in GENERATED if "sparse" in name]
    jobs += [(name, "L1") for name in REAL if arguments.data]
    if arguments.heavy:
        jobs = [(name, "its own") for name in cases.HEAVY]
    print("| data | penalty | seconds | shard, MB | added, MB | added ÷ shard | whole process, MB |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, penalty in jobs:
        words = ["--child", name, penalty, *(["--data", arguments.data] if arguments.data else [])]
        (run,) = reports("benchmarks.growth", words)
        seconds = f"{run['seconds']:.3g}" + ("" if run["status"] == "converged" else f" ({run['status']})")
        memory = f"{run['size']:.0f} | {run['added']:.0f} | {run['added'] / run['size']:.2f} | {run['peak']:.0f}"
        print(f"| {name} | {run['penalty']} | {seconds} | {memory} |", flush=True)


if __name__ == "__main__":
    main()
