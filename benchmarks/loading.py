"""Time to read LIBSVM text: scikit-learn's reader, ours in one process, and ours split between ranks.

    python -m benchmarks.loading [--data DIR] [--ranks 2] [--cpu-time]

Each reader gets one thread, and the best of a few runs counts. On several ranks a run lasts until the slowest is done.
"""

import argparse
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch.distributed as dist
import torch.multiprocessing
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from torchadmm.io.dataset import ReadOptions, read_dataset
from torchadmm.transport.rendezvous import connect


def sample_files(data: Path | None, folder: Path) -> dict[str, Path]:
    """Short tokens (word counts) and long ones (doubles at full precision) load a parser in different ways."""
    rng = np.random.default_rng(0)
    matrices = {"generated doubles": sparse.random(20_000, 500, 0.1, "csr", random_state=rng)}
    if data is None:
        counts = partial(rng.geometric, 0.5)
        matrices["generated counts"] = sparse.random(40_000, 50_000, 0.002, "csr", random_state=rng, data_rvs=counts)
    else:
        matrices["imdb"] = sparse.load_npz(data / "text" / "imdb_X.npz").astype(float).sorted_indices()
    files = {} if data is None else {"a9a": data / "libsvm" / "a9a"}
    for name, X in matrices.items():
        files[name] = folder / name
        dump_svmlight_file(X, rng.integers(0, 2, X.shape[0]), str(files[name]), zero_based=False)
    return files


def best_time(work, options: argparse.Namespace) -> float:
    clock, times = time.process_time if options.cpu_time else time.perf_counter, []
    for _ in range(options.repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def read(path: Path, distributed: bool = False):
    comm = connect(distributed=distributed)
    dataset = read_dataset([str(path)], comm, ReadOptions())
    comm.gather(None)  # wait for the slowest rank
    return dataset


def time_on_rank(rank: int, size: int, store: Path, paths: list[Path], options: argparse.Namespace, results) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", store.as_uri(), world_size=size, rank=rank)
    times = connect(distributed=True).gather([best_time(partial(read, path, True), options) for path in paths])
    if rank == 0:
        results.put(np.max(times, axis=0).tolist())
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder with libsvm/a9a and text/imdb_X.npz")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="count processor time, for a busy machine")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        files = sample_files(options.data, Path(folder))
        results = torch.multiprocessing.get_context("spawn").SimpleQueue()
        arguments = (options.ranks, Path(folder) / "store", list(files.values()), options, results)
        torch.multiprocessing.spawn(time_on_rank, arguments, options.ranks)
        print(f"| file | size | scikit-learn | one process | {options.ranks} ranks |\n|---|---|---|---|---|")
        for (name, path), split in zip(files.items(), results.get(), strict=True):
            if (load_svmlight_file(path)[0] != read(path).X).nnz:
                raise SystemExit(f"the readers disagree on {name}")
            theirs = best_time(partial(load_svmlight_file, path), options)
            ours = best_time(partial(read, path), options)
            cells = [f"{seconds:.3f} s ({theirs / seconds:.1f}×)" for seconds in (ours, split)]
            print(f"| {name} | {path.stat().st_size / 1e6:.0f} MB | {theirs:.3f} s | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
