"""From Parquet files to a model within 1e-6 of the optimum: `torchadmm fit` beside Spark MLlib, on the same cores.

    python -m benchmarks.mllib [CASE ...] [--data DIR] [--only torchadmm | mllib] [--json FILE]

Our time is that of the whole command, from the start of Python to its exit. MLlib's is that of reading and fitting, in
a JVM that has started and warmed up. Neither does more than it needs: we get the loosest power of ten as --tol, and
MLlib the iterations that an untimed fit finds. Where --cap iterations are too few, its time is a lower bound. A
certified time is ours at the default tolerance. Memory is the peak resident size of our process, and of the JVM. The
optimum is torchadmm's, certified to 1e-8, and NumPy judges both sides' coefficients.

The JSON file keeps each optimum, tolerance and count of iterations, and both sides' figures, so one can be run alone.
It needs Linux, Java and `pip install pyspark`.
"""

import argparse
import compileall
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from itertools import takewhile
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

import torchadmm
from benchmarks import cases
from benchmarks.processes import report, reports

NAMES = ("fashion-logistic", "imdb-logistic", "clicks-l2", "fashion-multinomial")
SIDES, ACCURACY = ("mllib", "torchadmm"), 1e-6
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, ACCURACY)
_ROW_GROUP_BYTES = 2**27  # Spark's default
_SEARCH_TOL = 1e-8  # at which MLlib stops only well after it has reached ACCURACY
_WARM_ROWS, _WARM_ITERATIONS = 2000, 30  # enough for the JVM to load and compile the reader and the loop

# Spark knows a column of vectors by this entry in a Parquet file's metadata.
_VECTOR = {"type": "udt", "class": "org.apache.spark.ml.linalg.VectorUDT", "pyClass": None, "sqlType": None}
_FIELDS = [
    {"name": name, "type": kind, "nullable": True} for name, kind in (("label", "double"), ("features", _VECTOR))
]
_METADATA = {"org.apache.spark.sql.parquet.row.metadata": json.dumps({"type": "struct", "fields": _FIELDS})}

# A child's peak memory starts from its parent's, so a small process stands between this one and the command.
_STOPWATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def spark_table(X: cases.Matrix, y: np.ndarray) -> pa.Table:
    """The columns `label` and `features`, as Spark stores them: dense or sparse vectors of doubles."""
    rows, width = X.shape
    if sp.issparse(X):
        X = X.sorted_indices()
        size, starts, values = pa.repeat(np.int32(width), rows), X.indptr, X.data
        indices = pa.ListArray.from_arrays(starts, X.indices.astype(np.int32))
    else:
        size, starts, values = pa.nulls(rows, pa.int32()), np.arange(rows + 1) * width, X.ravel()
        indices = pa.nulls(rows, pa.list_(pa.int32()))
    kind, entries = pa.repeat(np.int8(not sp.issparse(X)), rows), pa.ListArray.from_arrays(starts, values.astype(float))
    vectors = pa.StructArray.from_arrays([kind, size, indices, entries], ["type", "size", "indices", "values"])
    return pa.table({"label": y.astype(float), "features": vectors}, metadata=_METADATA)


def write(case: cases.Case, folder: Path) -> None:
    """A file for each core, which Spark reads as one partition."""
    folder.mkdir()
    for core in range(CORES):
        shard = case.shard(core, CORES)
        table = spark_table(shard.X, shard.y)
        rows = math.ceil(len(table) * _ROW_GROUP_BYTES / table.nbytes)
        pq.write_table(table, folder / f"part-{core}.parquet", row_group_size=rows)


def local_spark(cores: int, **settings: object):
    """A session that listens on the loopback interface alone."""
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    quiet = {"spark.ui.enabled": False, "spark.ui.showConsoleProgress": False, "spark.log.level": "ERROR"}
    address = dict.fromkeys(("spark.driver.host", "spark.driver.bindAddress"), "127.0.0.1")
    return SparkSession.builder.master(f"local[{cores}]").config(map=quiet | address | settings).getOrCreate()


def mllib_child(folder: str, options: dict, settings: dict, out: str) -> None:
    from pyspark.ml.classification import LogisticRegression

    spark = local_spark(CORES, **settings)
    # Without standardization MLlib still iterates on scaled columns, but penalises the coefficients as we do. It also
    # caches the rows itself, in blocks, and warns against caching the frame as well.
    estimator = LogisticRegression(standardization=False, **options)
    estimator.fit(spark.read.parquet(folder).limit(_WARM_ROWS), {estimator.maxIter: _WARM_ITERATIONS})
    start = time.perf_counter()
    model = estimator.fit(spark.read.parquet(folder))
    seconds = time.perf_counter() - start
    status = Path(f"/proc/{spark.sparkContext._gateway.proc.pid}/status").read_text()
    np.savez(out, coef=model.coefficientMatrix.toArray(), intercept=model.interceptVector.toArray())
    report(seconds=seconds, bytes=int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024)
    report(history=model.summary.objectiveHistory)
    spark.stop()


def mllib(case: cases.Case, folder: Path, iterations: int, tol: float = 0.0) -> tuple[dict, list[float]]:
    """Its figures, and the objective that it claims before the first iteration and after each."""
    stored = 12 * case.X.nnz if sp.issparse(case.X) else 8 * case.X.size
    settings = {
        # Spark's default heap, and room for the rows: it caches in at most 60% of the heap.
        "spark.driver.memory": f"{1024 + math.ceil(stored / 0.6 / 2**20)}m",
        "spark.sql.files.maxPartitionBytes": "1t",
    }
    options = {"regParam": case.alpha, "elasticNetParam": case.l1_ratio, "fitIntercept": case.fit_intercept}
    out = folder.with_name("mllib.npz")
    job = json.dumps([str(folder), options | {"maxIter": iterations, "tol": tol}, settings, str(out)])
    figures, claims = reports("benchmarks.mllib", ["--child", job])
    with np.load(out) as model:
        return figures | {"objective": case.objective(**model)}, claims["history"]


def theirs(case: cases.Case, folder: Path, row: dict, cap: int) -> dict:
    """MLlib's figures. It notes the iterations in `row`, unless that has them."""
    if "iterations" not in row:
        figures, history = mllib(case, folder, cap, _SEARCH_TOL)
        if not math.isclose(history[-1], figures["objective"], rel_tol=ACCURACY / 100):
            raise SystemExit(f"MLlib's objective is {history[-1]}, where ours is {figures['objective']}.")
        accurate = [k for k, value in enumerate(history) if value / row["optimum"] - 1 <= ACCURACY]
        row["iterations"] = min(accurate, default=len(history) - 1)
        if not accurate:
            return figures
    return mllib(case, folder, row["iterations"])[0]


def command(case: cases.Case, folder: Path, tol: float) -> dict:
    out = folder.with_name("model.safetensors")
    flags = {
        "target": "label",
        "loss": case.loss,
        "alpha": case.alpha,
        "l1-ratio": case.l1_ratio,
        "tol": tol,
        "out": out,
    }
    words = [f"--{name}={value}" for name, value in flags.items()] + ["--no-fit-intercept"] * (not case.fit_intercept)
    stopwatch = [sys.executable, "-c", _STOPWATCH]
    seconds, peak = subprocess.check_output(
        [*stopwatch, sys.executable, "-m", "torchadmm", "fit", folder, *words]
    ).split()
    model = torchadmm.load(out)
    return {"seconds": float(seconds), "bytes": int(peak), "objective": case.objective(model.coef_, model.intercept_)}


def ours(case: cases.Case, folder: Path, optimum: float, loosest: float, repeats: int) -> dict:
    """The median run, at the first tolerance at which every run is accurate."""
    compileall.compile_dir(Path(torchadmm.__file__).parent, quiet=1)  # as pip does
    for tol in (tol for tol in _TOLERANCES if tol <= loosest):
        attempts = (command(case, folder, tol) for _ in range(repeats))
        runs = list(takewhile(lambda run: run["objective"] / optimum - 1 <= ACCURACY, attempts))
        if len(runs) == repeats:
            median = sorted(runs, key=lambda run: run["seconds"])[repeats // 2]
            return median | {"tol": tol, "certified": median if tol == ACCURACY else command(case, folder, ACCURACY)}
    raise SystemExit(f"torchadmm's model of {case.name} is not within {ACCURACY:g} of the optimum.")


def measure(name: str, row: dict, arguments: argparse.Namespace) -> None:
    """Fill in a case's row, in which the optimum, our tolerance and MLlib's iterations may be known already."""
    case = cases.load(name, arguments.data)
    if case.loss not in ("logistic", "multinomial"):
        raise SystemExit(f"{name} is not a logistic or multinomial case.")
    if "optimum" not in row:
        best = case.estimator(tol=ACCURACY / 100).fit(case.X.astype(float), case.y)
        if not best.result_.converged:
            raise SystemExit(f"the optimum of {name} is not certified: {best.result_.message}")
        row["optimum"] = case.objective(best.coef_, best.intercept_)
    with tempfile.TemporaryDirectory() as scratch:
        write(case, folder := Path(scratch, "data"))
        if "torchadmm" in arguments.only:
            row["torchadmm"] = ours(case, folder, row["optimum"], row.get("tol", 1.0), arguments.repeats)
            row["tol"] = row["torchadmm"].pop("tol")
        if "mllib" in arguments.only:
            row["mllib"] = theirs(case, folder, row, arguments.cap)


def table(rows: dict[str, dict]) -> str:
    lines = [
        "| case | MLlib's iterations | its error | its time | ours | speed-up | certified | GB, MLlib | ours | share |",
        "|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|",
    ]
    gains, shares, bound = [], [], ""
    for name, row in rows.items():
        peer, mine = (row[side] for side in SIDES)
        error = peer["objective"] / row["optimum"] - 1
        over = "over " * (error > ACCURACY)
        bound = bound or over
        gains.append(peer["seconds"] / mine["seconds"])
        shares.append(mine["bytes"] / peer["bytes"])
        lines.append(
            f"| {name} | {over}{row['iterations']:,} | {error:.1e} | {over}{peer['seconds']:.1f} "
            f"| {mine['seconds']:.2f} | {over}{gains[-1]:.1f} | {mine['certified']['seconds']:.2f} "
            f"| {peer['bytes'] / 1e9:.2f} | {mine['bytes'] / 1e9:.2f} | {shares[-1]:.2f} |"
        )
    gain, share = geometric_mean(gains), geometric_mean(shares)
    lines.append(f"| geometric mean | | | | | {bound}{gain:.1f} | | | | {share:.2f} |")
    return "\n".join(lines)


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="CASE", help=f"by default {', '.join(NAMES)}")
    parser.add_argument("--data", help="the folder of data sets; without it, they are generated")
    parser.add_argument("--only", nargs=1, choices=SIDES, default=SIDES)
    parser.add_argument("--json", type=Path, default=Path(__file__).with_suffix(".json"), metavar="FILE")
    parser.add_argument("--cap", type=int, default=2000, help="the most iterations to try, where FILE has no count")
    parser.add_argument("--repeats", type=int, default=3, help="of our command")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args(words)
    if arguments.child:
        return mllib_child(*json.loads(arguments.child))
    results = json.loads(arguments.json.read_text()) if arguments.json.exists() else {}
    rows = results.setdefault(f"{'real' if arguments.data else 'generated'} data on {CORES} cores", {})
    for name in arguments.names:
        measure(name, rows.setdefault(name, {}), arguments)
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")
        print(name, json.dumps(rows[name]), file=sys.stderr, flush=True)
    if both := {name: rows[name] for name in arguments.names if rows[name].keys() >= set(SIDES)}:
        print(table(both))


if __name__ == "__main__":
    main(sys.argv[1:])
