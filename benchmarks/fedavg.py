"""fit_module beside FedAvg (McMahan et al., 2017), on ten clients that each hold two classes of Fashion-MNIST.

    python -m benchmarks.fedavg --data DIR

Both methods get the same initial network, rounds, local SGD steps and batch size. Each takes the learning rate that
does best on held-out training images, and is then scored on the test images.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchadmm

CLASSES, HIDDEN, LOCAL_STEPS, BATCH_SIZE = 10, 32, 20, 50
LEARNING_RATES = (0.02, 0.04, 0.08, 0.16, 0.32)
SCORED_ROUNDS = 5  # a run's score is its mean accuracy over the last rounds, because single rounds are noisy

Pair = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Task:
    name: str
    clients: list[Pair]
    validation: Pair
    test: Pair


def load(data: Path | None) -> Task:
    if data is None:
        random = np.random.default_rng(0)
        name, labels, is_train = "Generated data", random.integers(CLASSES, size=16_000), np.arange(16_000) < 14_000
        images = 0.3 * random.normal(size=(CLASSES, 64))[labels] + random.normal(size=(len(labels), 64))
    else:
        with np.load(data / "images" / "fashion_mnist.npz") as file:
            name, images, labels, is_train = "Fashion-MNIST", file["X"], file["y"], file["is_train"]
    X, y = torch.tensor(images, dtype=torch.float32), torch.tensor(labels, dtype=torch.int64)
    train, test = (torch.from_numpy(np.flatnonzero(mask)) for mask in (is_train, ~is_train))
    validation, train = train[: len(train) // 12], train[len(train) // 12 :]
    X.sub_(X[validation].mean()).div_(X[validation].std())
    halves = [train[y[train] == label].chunk(2) for label in range(CLASSES)]
    dealt = [torch.cat([halves[label][0], halves[(label + 1) % CLASSES][1]]) for label in range(CLASSES)]
    return Task(name, [(X[rows], y[rows]) for rows in dealt], (X[validation], y[validation]), (X[test], y[test]))


def fedavg(model: nn.Module, task: Task, rounds: int, record: Callable[[], None], seed: int, lr: float) -> None:
    torch.manual_seed(seed)
    optimizer = torch.optim.SGD(model.parameters(), lr=lr)
    pooled = sum(len(y) for _, y in task.clients)
    consensus = parameters_to_vector(model.parameters()).detach()
    for _ in range(rounds):
        update = torch.zeros_like(consensus)
        for X, y in task.clients:
            vector_to_parameters(consensus.clone(), model.parameters())
            for rows in torch.randperm(len(y)).split(BATCH_SIZE)[:LOCAL_STEPS]:
                optimizer.zero_grad()
                cross_entropy(model(X.index_select(0, rows)), y[rows]).backward()
                optimizer.step()
            update += len(y) / pooled * (parameters_to_vector(model.parameters()).detach() - consensus)
        consensus += update
        vector_to_parameters(consensus.clone(), model.parameters())
        record()


def consensus(model: nn.Module, task: Task, rounds: int, record: Callable[[], None], seed: int, lr: float) -> None:
    with warnings.catch_warnings(action="ignore", category=torchadmm.ConvergenceWarning):
        torchadmm.fit_module(
            model,
            cross_entropy,
            task.clients,
            optimizer=lambda parameters: torch.optim.SGD(parameters, lr=lr),
            local_steps=LOCAL_STEPS,
            batch_size=BATCH_SIZE,
            max_iter=rounds,
            seed=seed,
            callback=lambda _: record(),
        )


@dataclass(frozen=True)
class Curves:
    validation: list[float]
    test: list[float]


def train(method: Callable[..., None], task: Task, rounds: int, seed: int, lr: float) -> Curves:
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(task.test[0].shape[1], HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, CLASSES))
    curves = Curves([], [])

    @torch.no_grad()
    def record() -> None:
        for curve, (X, y) in ((curves.validation, task.validation), (curves.test, task.test)):
            curve.append(100 * float((model(X).argmax(1) == y).float().mean()))

    method(model, task, rounds, record, seed, lr)
    return curves


def score(curve: list[float]) -> float:
    return fmean(curve[-SCORED_ROUNDS:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder with images/fashion_mnist.npz (default: generated data)")
    parser.add_argument("--rounds", type=int, default=40)
    parser.add_argument("--seeds", type=int, default=3, help="runs at the chosen learning rate")
    parser.add_argument("--figure", type=Path, default=Path("fedavg.png"))
    options = parser.parse_args()
    task = load(options.data)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, method in (("FedAvg", fedavg), ("fit_module", consensus)):
        grid = {lr: train(method, task, options.rounds, 0, lr) for lr in LEARNING_RATES}
        best = max(grid, key=lambda lr: score(grid[lr].validation))
        runs = [grid[best], *(train(method, task, options.rounds, seed, best) for seed in range(1, options.seeds))]
        scores = [score(run.test) for run in runs]
        print(f"{name}: validation", ", ".join(f"{score(grid[lr].validation):.1f}% at {lr}" for lr in grid))
        print(f"{name}: test {fmean(scores):.1f}% ({min(scores):.1f} to {max(scores):.1f}) at {best}", flush=True)
        tests, rounds = np.array([run.test for run in runs]), np.arange(1, options.rounds + 1)
        axes.plot(rounds, tests.mean(0), label=f"{name}, learning rate {best}")
        axes.fill_between(rounds, tests.min(0), tests.max(0), alpha=0.2)
    axes.set(xlabel=f"round of {LOCAL_STEPS} local steps", ylabel="test accuracy (%)")
    axes.set(title=f"{task.name}: ten clients with two classes each", ylim=(min(60, min(scores) - 5), None))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(options.figure, dpi=150)


if __name__ == "__main__":
    main()
