"""Time and memory to read tables, beside `pyarrow.csv.read_csv`. It needs Linux, for its account of memory.

    python -m benchmarks.tables [--only NAME ...] [--scale 1] [--cpu-time]

Each reading runs in a process of its own, with all cores, and the best of a few counts. Memory is the growth of the
process's peak resident set in its first reading, as a multiple of the matrix.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from torchadmm.io.dataset import ReadOptions, read_dataset
from torchadmm.transport.rendezvous import connect


def floats(rng: np.random.Generator, rows: int, count: int = 49) -> dict:
    return {f"x{k}": rng.normal(size=rows).round(6) for k in range(count)}


def pixels(rng: np.random.Generator, rows: int) -> dict:
    return {f"p{k}": rng.integers(256, size=rows) * (rng.random(rows) < 0.5) for k in range(784)}


def mixed(rng: np.random.Generator, rows: int) -> dict:
    levels = [np.array([f"level {level}" for level in range(count)]) for count in (3, 10, 50, 1000)]
    return floats(rng, rows, 8) | {f"c{k}": rng.choice(own, rows) for k, own in enumerate(levels)}


def timed(rng: np.random.Generator, rows: int) -> dict:
    return floats(rng, rows, 11) | {"time": np.datetime64("2020-01-01", "s") + rng.integers(10**8, size=rows)}


def embeddings(rng: np.random.Generator, rows: int) -> dict:
    return {"embedding": pa.FixedSizeListArray.from_arrays(rng.normal(size=rows * 384).astype(np.float32), 384)}


TABLES = {  # how to make each, its rows, and its formats
    "50 floats": (floats, 600_000, ("csv", "parquet")),
    "784 small integers": (pixels, 40_000, ("csv", "parquet")),
    "8 floats, 4 text": (mixed, 1_500_000, ("csv", "parquet")),
    "11 floats, a timestamp": (timed, 1_500_000, ("csv", "parquet")),
    "embeddings": (embeddings, 150_000, ("parquet",)),
}


def resident(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(path: Path, ours: bool, options: argparse.Namespace) -> tuple[float, float, int]:
    """The best time; and for our reader, the memory as a multiple of the matrix, and the matrix's bytes."""
    clock, times = time.process_time if options.cpu_time else time.perf_counter, []
    read = partial(read_dataset, [str(path)], connect(), ReadOptions(target="y"))
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
    before, growth, size = resident("VmRSS"), 0, 1
    for _ in range(options.repeats):
        start = clock()
        found = read().X if ours else pyarrow.csv.read_csv(path)
        times.append(clock() - start)
        if ours and not growth:
            arrays = [found] if isinstance(found, np.ndarray) else [found.data, found.indices, found.indptr]
            growth, size = resident("VmHWM") - before, sum(array.nbytes for array in arrays)
        del found
        pa.default_memory_pool().release_unused()  # or else only the first reading would pay for its pages
    return min(times), growth / size, size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the tables' names")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the rows")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="count processor time, for a busy machine")
    options = parser.parse_args()
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchadmm.io.dataset", "torchadmm.transport.rendezvous", "pandas"])
    print("| table | file | matrix | memory | time | `pyarrow.csv` |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for name, (make, rows, formats) in TABLES.items():
            if not any(part in name for part in options.only):
                continue
            rng, rows = np.random.default_rng(0), int(rows * options.scale)
            table = pa.table(make(rng, rows) | {"y": rng.integers(2, size=rows)})
            for suffix in formats:
                path = Path(folder, f"table.{suffix}")
                if suffix == "csv":
                    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
                else:
                    pyarrow.parquet.write_table(table, path)
                seconds, memory, size = pool.apply(measure, (path, True, options))
                theirs = pool.apply(measure, (path, False, options))[0] if suffix == "csv" else None
                beside = "" if theirs is None else f"{theirs:.2f} s ({seconds / theirs:.2f}×)"
                file = f"{path.stat().st_size / 1e6:.0f} MB of {'CSV' if suffix == 'csv' else 'Parquet'}"
                print(
                    f"| {name} | {file} | {size / 1e6:.0f} MB | {memory:.2f}× | {seconds:.2f} s | {beside} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
