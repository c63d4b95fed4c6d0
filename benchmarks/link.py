"""Time to within 1e-6 of the optimum of ridge logistic regression, on two nodes whose link has a real delay.

    python -m benchmarks.link [--data DIR] [--case a9a-logistic] [--delays 0 10 50] [--cap 12]

It needs root, iproute2, vde-switch and vde-wirefilter. torchadmm runs with its defaults, and its time includes the
set-up and the proof of its gap. The baselines are tuned beforehand, for free, and stop the moment that they arrive.
"""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks import hosts
from benchmarks.cases import Case, load

NODES, ACCURACY, MOST_STEPS = 2, 1e-6, 1500
Evaluate = Callable[[np.ndarray], np.ndarray]  # from the parameters to [objective, gradient]


class Done(Exception):
    pass


class Share:
    """One of `size` nodes' part of the objective. `scaled` centres the columns and evens the Hessian's diagonal."""

    def __init__(self, case: Case, size: int, scaled: bool) -> None:
        self.case, self.size, width = case, size, case.X.shape[1]
        self.mean, self.scale, self.rows = np.zeros(width), np.ones(width + 1), len(case.y) * size
        if scaled:
            squares = case.X.power(2) if sp.issparse(case.X) else case.X**2
            sums = np.concatenate([np.ones(len(case.y)) @ part for part in (case.X, squares)])
            self.mean, square = (_all_reduce(sums) if size > 1 else sums).reshape(2, -1) / self.rows
            self.scale = np.append((square - self.mean**2) / 4 + case.alpha, 1 / 4) ** -0.5

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        X, y, alpha = self.case.X, self.case.y, self.case.alpha / self.size
        w, intercept = np.split(parameters * self.scale, [-1])
        scores = X @ w + (intercept - self.mean @ w)
        slopes = (expit(scores) - y) / self.rows
        value = (np.logaddexp(0, scores) - y * scores).sum() / self.rows + alpha * (w @ w) / 2
        gradient = np.append(slopes @ X - self.mean * slopes.sum() + alpha * w, slopes.sum())
        return np.append(value, gradient * self.scale)


@dataclass(frozen=True)
class LBFGS:
    scaled: bool
    memory: int

    def run(self, evaluate: Evaluate, size: int, distributed: bool) -> None:
        def both(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            sums = _all_reduce(evaluate(parameters)) if distributed else evaluate(parameters)
            return sums[0], sums[1:]

        options = {"maxcor": self.memory, "ftol": 0, "gtol": 0}
        minimize(both, np.zeros(size), jac=True, method="L-BFGS-B", options=options)


@dataclass(frozen=True)
class Adam:
    """On full batches: a step costs a round trip whatever its batch, and noise would only slow the last digits."""

    scaled: bool
    rate: float
    momentum: float

    def run(self, evaluate: Evaluate, size: int, distributed: bool) -> None:
        layer = torch.nn.Linear(size, 1, bias=False, dtype=torch.float64)
        weights = torch.nn.init.zeros_(layer.weight).detach().numpy()[0]
        model = torch.nn.parallel.DistributedDataParallel(layer, init_sync=False) if distributed else layer
        optimizer = torch.optim.Adam(model.parameters(), lr=self.rate, betas=(self.momentum, 0.999))
        while True:
            optimizer.zero_grad()
            # A linear layer's gradient is its input, which DistributedDataParallel averages over the nodes.
            model(torch.from_numpy(evaluate(weights)[1:] * (NODES if distributed else 1))).backward()
            optimizer.step()


GRIDS = {
    "all-reduce L-BFGS": [LBFGS(*choice) for choice in product((True, False), (100, 30, 10))],
    "DDP with Adam": [Adam(*choice) for choice in product((True, False), (0.1, 0.3, 0.03, 0.01), (0.9, 0.95))],
}


def tune(grid: list, case: Case, target: float) -> tuple[LBFGS | Adam, int | None]:
    """The setting that reaches the target with the fewest gradients, and their number, in one process."""
    best, fewest = grid[0], None
    for method in grid:
        share, values = Share(case, 1, method.scaled), []

        def evaluate(parameters: np.ndarray, share=share, values=values, most=fewest or MOST_STEPS) -> np.ndarray:
            values.append((sums := share(parameters))[0])
            if sums[0] <= target or len(values) >= most:
                raise Done
            return sums

        with suppress(Done):
            method.run(evaluate, len(share.scale), distributed=False)
        if values[-1] <= target:
            best, fewest = method, len(values)
    return best, fewest


def time_baseline(method: LBFGS | Adam, case: Case, steps: int) -> float:
    start, remaining = _synchronised_clock(), iter(range(steps))
    share = Share(case, NODES, method.scaled)

    def evaluate(parameters: np.ndarray) -> np.ndarray:
        if next(remaining, None) is None:
            raise Done
        return share(parameters)

    with suppress(Done):
        method.run(evaluate, len(share.scale), distributed=True)
    return time.perf_counter() - start


def node(rank: int, head: str, case: Case, tuned: dict, cap: float, report: Path) -> None:
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(NODES), MASTER_ADDR=head, MASTER_PORT="29500")
    dist.init_process_group("gloo")
    case.estimator().fit(case.X, case.y)  # so that no import is timed
    for _ in range(5):  # and no contender pays for TCP's slow start
        _all_reduce(np.zeros(case.X.shape[1]))
    start = _synchronised_clock()
    model = case.estimator(distributed=True).fit(case.X, case.y)
    seconds, result = time.perf_counter() - start, model.result_
    facts = {"seconds": seconds, "rounds": result.rounds, "iterations": result.n_iter, "bytes": result.bytes_sent}
    facts["x"], start = result.x[0].tolist(), _synchronised_clock()
    for _ in range(5):
        _all_reduce(np.zeros(case.X.shape[1]))
    facts["all-reduce"] = _all_reduce(np.array([time.perf_counter() - start]))[0] / (5 * NODES)
    for name, (method, steps) in tuned.items():
        time_baseline(method, case, 1)
        steps = steps or MOST_STEPS
        timed = min(steps, max(20, int(cap / facts["all-reduce"])))
        facts[name] = time_baseline(method, case, timed) * steps / timed, timed < steps
    if rank == 0:
        report.write_text(json.dumps(facts))
    dist.barrier()


def race(case: Case, tuned: dict, delay: float, cap: float) -> dict:
    with ExitStack() as stack:
        report = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "report"
        network = stack.enter_context(hosts.network(NODES, delay))
        jobs = [(k, network[0].address, case.shard(k, NODES), tuned, cap, report) for k in range(NODES)]
        nodes = [stack.enter_context(hosts.process(node, *job, host=network[job[0]])) for job in jobs]
        for each in nodes:
            each.join(600)
        return json.loads(report.read_text())


def _all_reduce(values: np.ndarray) -> np.ndarray:
    dist.all_reduce(torch.from_numpy(values))
    return values


def _synchronised_clock() -> float:
    dist.barrier()
    return time.perf_counter()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--case", default="a9a-logistic", help="a binary logistic case; an L1 penalty becomes ridge")
    parser.add_argument("--delays", type=float, nargs="+", default=[0, 10, 50], help="one way, in milliseconds")
    parser.add_argument("--cap", type=float, default=12, help="seconds after which a baseline's time is extrapolated")
    arguments = parser.parse_args()
    if reason := hosts.obstacle(delay=True):
        raise SystemExit(f"This benchmark cannot run here: {reason}.")
    case = load(arguments.case, arguments.data)
    rows = len(case.y) // NODES * NODES
    case = replace(
        case, X=case.X[:rows], y=case.y[:rows], alpha=1 / rows if case.l1_ratio else case.alpha, l1_ratio=0.0
    )
    reference = case.estimator(tol=1e-10).fit(case.X, case.y)
    target = case.objective(reference.coef_, reference.intercept_) * (1 + ACCURACY)
    tuned = {name: tune(grid, case, target) for name, grid in GRIDS.items()}
    for name, (method, steps) in tuned.items():
        print(f"{name}: {f'{steps} gradients with {method}' if steps else f'over {MOST_STEPS} gradients'}")
    print(f"\n| delay | one all-reduce | torchadmm | its rounds | its bytes | {' | '.join(tuned)} | ratio |")
    print("|---" * 8 + "|")
    for delay in arguments.delays:
        facts = race(case, tuned, delay, arguments.cap)
        if case.objective(np.array(facts["x"][:-1]), facts["x"][-1]) > target:
            raise SystemExit("torchadmm missed the optimum.")
        marks = {name: ">" if steps is None else "≈" * facts[name][1] for name, (_, steps) in tuned.items()}
        cells = [f"{delay:g} ms", f"{1e3 * facts['all-reduce']:.0f} ms", f"{facts['seconds']:.2f} s"]
        cells += [f"{facts['rounds']} ({facts['iterations']} iterations)", f"{facts['bytes'] / 1e3:,.0f} kB"]
        cells += [f"{marks[name]}{facts[name][0]:.2f} s" for name in tuned]
        cells += [f"{facts['seconds'] / min(facts[name][0] for name in tuned):.2f}"]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
