"""Kill a worker at a random moment, let torchrun's agent restart the fit, and compare it with an undisturbed one.

python -m benchmarks.kills [--runs 20] [--workers 2]
"""

import argparse
import json
import os
import signal
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import hosts
from benchmarks.cases import Case, generated_dense

METRICS = ("hessian", "diagonal")


@dataclass(frozen=True)
class Kill:
    rank: int
    iteration: int  # 0 stands for the set-up
    delay: float  # seconds after that iteration


def case() -> Case:
    return Case("dense", "logistic", *generated_dense(3000, 60), alpha=1e-3, l1_ratio=0.9)


def fit_rank(folder: Path, options: dict, kill: Kill | None = None) -> None:
    """One worker's program. It notes each iteration in `folder`, and its outcome."""
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    victim = kill is not None and kill.rank == rank and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0"
    timer = threading.Timer(kill.delay if kill else 0, os.kill, (os.getpid(), signal.SIGKILL))

    def reach(iteration: int) -> None:
        with open(folder / f"reached-{rank}", "a") as log:
            print(iteration, file=log)
        if victim and iteration == kill.iteration:
            timer.start()

    part = case().shard(rank, size)
    options = {"checkpoint": folder / "saves", "checkpoint_every": 1, "timeout": 30, **options}
    model = part.estimator(distributed=True, callback=lambda row: reach(row.iteration), **options)
    reach(0)
    result = model.fit(part.X, part.y).result_
    if victim:  # the fit was over before the moment came
        os.kill(os.getpid(), signal.SIGKILL)
    facts = {"x": result.x[0].tolist(), "status": result.status, "n_iter": result.n_iter}
    seconds = np.median([row.compute_seconds + row.communication_seconds for row in result.history])
    facts |= {"resumed_from": result.resumed_from, "iteration_seconds": seconds}
    (folder / f"outcome-{rank}").write_text(json.dumps(facts))


def outcome(folder: Path, rank: int = 0) -> dict:
    """A rank's result, with the objective that NumPy computes for it."""
    facts = json.loads((folder / f"outcome-{rank}").read_text())
    return facts | {"objective": case().objective(np.array(facts["x"][:-1]), facts["x"][-1])}


def launch(metric: str, workers: int, kill: Kill | None = None) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder, options = Path(name), {"nproc_per_node": workers, "max_restarts": 1}
        with hosts.process(hosts.agent, options, fit_rank, folder, {"metric": metric}, kill) as node:
            node.join(120)
            if node.exitcode != 0:
                raise RuntimeError(f"the agent ended with {node.exitcode} after {kill}.")
        reached = [int(line) for line in (folder / f"reached-{kill.rank if kill else 0}").read_text().split()]
        starts = [place for place, iteration in enumerate(reached) if iteration == 0]
        return outcome(folder) | {"starts": len(starts), "killed_after": reached[starts[-1] - 1]}


def random_kill(seed: int, workers: int, undisturbed: dict) -> Kill:
    """Every iteration writes a checkpoint, so many of these moments fall within a write."""
    rng = np.random.default_rng(seed)
    delay = rng.uniform(0, undisturbed["iteration_seconds"])
    return Kill(int(rng.integers(workers)), int(rng.integers(undisturbed["n_iter"])), delay)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    undisturbed, passed = {metric: launch(metric, arguments.workers) for metric in METRICS}, 0
    print("| metric | rank | killed after | resumed from | iterations | objective's error | same bits |")
    print("|---" * 7 + "|")
    for seed in range(arguments.runs):
        metric = METRICS[seed % 2]
        expected = undisturbed[metric]
        kill = random_kill(seed, arguments.workers, expected)
        got = launch(metric, arguments.workers, kill)
        error = abs(got["objective"] / expected["objective"] - 1)
        passed += got["starts"] == 2 and got["status"] == "converged" and error <= 1e-6
        cells = (metric, kill.rank, got["killed_after"], got["resumed_from"], got["n_iter"], f"{error:.0e}")
        print("|", " | ".join(map(str, (*cells, got["x"] == expected["x"]))), "|", flush=True)
    print(f"\n{passed} of {arguments.runs} runs were killed and ended at the undisturbed optimum.")
    raise SystemExit(passed < arguments.runs)


if __name__ == "__main__":
    main()
