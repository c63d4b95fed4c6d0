"""A model of an iteration's time on 8 and 64 GPUs. The counts are measured, and every rate is an assumption.

    python -m benchmarks.gpu_model

Two real ranks fit a dense float32 logistic model on the tests' pretend GPUs. What they count for each row is scaled
to ROWS, and priced at the rates below.
"""

import math
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np

import torchadmm
from tests.pretend import pretend_cuda
from tests.ranks import Pool
from torchadmm.linalg import dense
from torchadmm.problems.linear import gram

FEATURES, COUNTED_ROWS, ROWS = 1024, 30_000, 64_000_000  # 262 GB in float32
MEMORY, FLOPS = 1.5e12, 15e12  # three quarters of an A100's bytes and float32 flops in a second
LAUNCH, WAIT = 10e-6, 30e-6  # seconds, from Python
LINKS = {8: (30e-6, 100e9), 64: (150e-6, 15e9)}  # seconds and bytes a second: NVLink in a node, InfiniBand between
OPTIONS = {"admm": {"method": "admm"}, "proximal_newton": {"method": "proximal_newton"}}


def shard(rank: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng, truth = np.random.default_rng(rank), np.random.default_rng(99).standard_normal(FEATURES) / 16
    X = rng.standard_normal((rows, FEATURES), dtype=np.float32) + rng.standard_normal((rows, 1), dtype=np.float32) / 2
    return X, X @ truth + rng.logistic(size=rows) > 0


def count(rank: int, size: int, options: dict[str, str]) -> dict[str, float]:
    """One rank's counts for a whole fit. Bytes are in units of its data's, and a Gram product's rows in its rows."""
    X, y = shard(rank, COUNTED_ROWS)
    tally: Counter[str] = Counter()

    def counted(name, function):
        def call(*tensors):
            tally[name] += max(tensor.nbytes for tensor in tensors) / X.nbytes
            return function(*tensors)

        return call

    model = torchadmm.LogisticRegression(alpha=1e-4, distributed=True, plan={}, **options)
    with (
        patch.object(dense, "large_product", counted("read", dense.large_product)),
        patch.object(gram, "gram", counted("gram", gram.gram)),
        pretend_cuda() as gpu,
    ):
        result = model.set_params(device="cuda").fit(X, y).result_
    return {
        "iterations": result.n_iter,
        "read": tally["read"],
        "gram": tally["gram"],
        "cast": gpu.cast_bytes.total() / X.nbytes,
        "launches": gpu.launches.total(),
        "waits": gpu.waits,
        "rounds": result.rounds,
        "sent": result.bytes_sent,
        "host": host_seconds(model.set_params(device="cpu"), X, y),
    }


def host_seconds(model: torchadmm.LogisticRegression, X: np.ndarray, y: np.ndarray) -> float:
    """Of the same fit on the CPU, outside the collectives and the products with the rows: an upper bound."""
    elsewhere = [0.0]

    def timed(function):
        def call(*arguments, **options):
            start = time.perf_counter()
            answer = function(*arguments, **options)
            elsewhere[0] += time.perf_counter() - start
            return answer

        return call

    with (
        patch.object(dense, "large_product", timed(dense.large_product)),
        patch.object(dense.DenseMatrix, "block", timed(dense.DenseMatrix.block)),
        patch("torchadmm.problems.linear.hessian.weighted_gram", timed(gram.weighted_gram)),
    ):
        history = model.fit(X, y).result_.history
    return sum(row.compute_seconds for row in history) - elsewhere[0]


def seconds(counts: dict[str, float], gpus: int) -> dict[str, float]:
    """For the mean iteration, with the set-up and the surveys shared out. Nothing is taken to overlap."""
    rows, (latency, bandwidth) = ROWS / gpus, LINKS[gpus]
    data = 4 * rows * FEATURES
    parts = {
        "memory": data * (counts["read"] + 1.5 * counts["cast"]) / MEMORY,  # widening reads half of what it writes
        "Gram products": 2 * counts["gram"] * rows * FEATURES**2 / FLOPS,
        # Each 256 MB that is widened takes a few launches, and each collective an upload and a read.
        "launches and waits": LAUNCH * (counts["launches"] + 4 * counts["cast"] * data / 2**28)
        + WAIT * (counts["waits"] + 2 * counts["rounds"]),
        "host": counts["host"],
        "collectives": counts["rounds"] * latency + 2 * counts["sent"] / bandwidth,
    }
    return {name: value / counts["iterations"] for name, value in parts.items()}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        pool = Pool(2, Path(folder, "store"))
        counts = {name: pool.run(count, options)[0] for name, options in OPTIONS.items()}
        pool.close()
    for name, own in counts.items():
        print(name, {key: float(f"{value:.3g}") for key, value in own.items()})
        for gpus in LINKS:
            parts = seconds(own, gpus)
            cells = ", ".join(f"{key} {1e3 * value:.3g}" for key, value in parts.items())
            print(f"  {gpus} GPUs: {1e3 * math.fsum(parts.values()):.3g} ms for each iteration ({cells})")


if __name__ == "__main__":
    main()
