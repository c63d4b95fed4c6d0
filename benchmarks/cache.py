"""A logistic fit of float32 embeddings in Parquet, through --cache, with less writable memory than they take.

    python -m benchmarks.cache [--gigabytes 4] [--cap 2.5] [--folder DIR] [FLAGS ...]

The cap is RLIMIT_DATA, of each process. The fit runs twice: it converts the data, and then reuses the cache. Other
flags go to `torchadmm fit`. The folder needs room for three times the data. It runs on Linux.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

WIDTH, GROUP = 768, 1 << 15


def write_embeddings(path: Path, rows: int) -> None:
    """Their columns are correlated, through a few topics."""
    rng = np.random.default_rng(0)
    topics, truth = rng.standard_normal((16, WIDTH), np.float32) / 4, rng.normal(size=WIDTH) / WIDTH**0.5
    schema = pa.schema({"embedding": pa.list_(pa.float32()), "label": pa.int64()})
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for first in range(0, rows, GROUP):
            count = min(GROUP, rows - first)
            X = rng.random((count, WIDTH), np.float32) * 3 - 1.5 + rng.standard_normal((count, 16), np.float32) @ topics
            lists = pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32) * WIDTH, X.ravel())
            writer.write_table(pa.table([lists, (2 * X @ truth > rng.logistic(size=count)).astype(int)], schema=schema))


def writable_memory(pid: int) -> int:
    """The most that a process or one of its children has, in bytes."""
    with suppress(OSError, IndexError):
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        own = int(Path(f"/proc/{pid}/status").read_text().partition("VmData:")[2].split()[0]) << 10
        return max([own, *(writable_memory(int(child)) for child in children)])
    return 0


def capped(words: list[str], cap: int) -> tuple[dict, float, float, int]:
    """The command's report, its seconds on the clock and on the processors, and its most writable memory."""

    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))

    start, before, peak = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), 0
    with tempfile.TemporaryFile() as out:
        with subprocess.Popen([sys.executable, "-m", "torchadmm", *words], stdout=out, preexec_fn=limit) as child:
            while child.poll() is None:
                peak = max(peak, writable_memory(child.pid))
                time.sleep(0.05)
        if child.returncode:
            raise SystemExit(f"torchadmm {' '.join(words)} ended with the code {child.returncode}.")
        out.seek(0)
        used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        return json.load(out), time.perf_counter() - start, used, peak


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--cap", type=float, default=2.5, help="in gigabytes")
    parser.add_argument("--folder", help="where to put the data and the cache, which are removed at the end")
    options, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        data, model = Path(folder) / "embeddings.parquet", f"{folder}/model.safetensors"
        write_embeddings(data, int(options.gigabytes * 1e9 / (4 * WIDTH)))
        fit = ["fit", str(data), "--target", "label", "--loss", "logistic", "--cache", folder, "--out", model, *flags]
        print("| run | time | processor time | writable memory | result |\n|---|---|---|---|---|")
        for name, words in {"convert and fit": fit, "fit again": fit, "score": ["score", model, str(data)]}.items():
            report, seconds, used, peak = capped(words, int(options.cap * 1e9))
            result = f"gap {report['gap']:.0e}" if "gap" in report else f"accuracy {report['accuracy']:.3f}"
            print(f"| {name} | {seconds:.1f} s | {used:.1f} s | {peak / 1e9:.2f} GB | {result} |", flush=True)


if __name__ == "__main__":
    main()
