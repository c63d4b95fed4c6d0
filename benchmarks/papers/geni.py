"""Figures 1 to 4 of Frangella, Diamandis, Stellato and Udell, "On the (linear) convergence of GeNI-ADMM"."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from benchmarks.papers.claims import Claim, Settings
from benchmarks.papers.text import documents, logistic
from torchadmm import ConvergenceWarning, LeastSquares, Status, methods, solve_two_block
from torchadmm.penalties import L1, ElasticNet, Penalty

RHO = 1.0  # the paper gives none
TOL, MAX_ITER = 1e-4, 500
UNCORRECTED = "no correction"


class Run(NamedTuple):
    status: Status
    errors: np.ndarray  # of the objective at z, relative to the optimum

    def __str__(self) -> str:
        if self.status == Status.CONVERGED:
            return str(len(self.errors))
        return f"{self.status} at {len(self.errors)} (error {self.errors[-1]:.0e})"

    @property
    def lateness(self) -> tuple[int, float]:
        return len(self.errors), 0.0 if self.status == Status.CONVERGED else self.errors[-1]


@dataclass
class Problem:
    loss: Any
    value: Callable[[Tensor], float]
    penalty: Penalty
    size: int

    def runs(self, presets: dict[str, methods.Method]) -> dict[str, Run]:
        start = torch.zeros(self.size, dtype=torch.float64)
        optimum = self.objective(solve_two_block(self.loss, self.penalty, start, tol=1e-7).z)

        def measure(method: methods.Method) -> Run:
            values: list[float] = []
            options = {"rho": RHO, "tol": TOL, "max_iter": MAX_ITER}
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                result = solve_two_block(
                    *(self.loss, self.penalty, start),
                    method=method,
                    callback=lambda row: values.append(self.objective(row.z)),
                    **options,
                )
            return Run(result.status, np.array(values) / optimum - 1)

        return {name: measure(method) for name, method in presets.items()}

    def objective(self, z: Tensor) -> float:
        return float(self.value(z)) + float(self.penalty.value(z))


def run(settings: Settings) -> list[Claim]:
    words, rank, refresh = (20_958, 500, 1) if settings.full else (10_500, 200, 100)
    features, labels = documents(settings.data, "imdb", 10_000, words)
    strength = 0.05 * np.abs(labels @ features).max()
    squares, logit = LeastSquares(features, labels), logistic(features, labels)

    def squared_error(x: Tensor) -> float:
        return np.square(features @ x.numpy() - labels).sum() / 2

    presets = {
        "exact": methods.exact(),
        "NysADMM": methods.nysadmm(rank=50),
        "sketch-and-solve": methods.sketch_and_solve(rank=rank, refresh=refresh),
        "gradient descent": methods.gradient_descent(),
    }
    extended = presets | {UNCORRECTED: methods.sketch_and_solve(rank=rank, refresh=refresh, correction=0.0)}
    outcomes = {
        "lasso": Problem(squares, squared_error, L1(strength), words).runs(extended),
        "logistic": Problem(logit, logit.value, L1(strength / 2), words).runs(extended),
        "elastic net": Problem(squares, squared_error, ElasticNet(strength, 1.0), words).runs(presets),
    }
    with settings.figure("geni", panels=3) as panels:
        for axes, (title, runs) in zip(panels, outcomes.items(), strict=True):
            _draw(axes, title, runs)
    return [claim for name, runs in outcomes.items() for claim in _claims(name, runs)]


def _claims(name: str, runs: dict[str, Run]) -> list[Claim]:
    exact, nystrom, sketch, gradient, *uncorrected = runs.values()
    close = (
        exact.status == nystrom.status == Status.CONVERGED and abs(len(nystrom.errors) / len(exact.errors) - 1) <= 0.1
    )
    ordered = max(exact.lateness, nystrom.lateness) < sketch.lateness < gradient.lateness
    return [
        Claim(f"{name}: iterations of exact ADMM, NysADMM", "alike (within 10%)", f"{exact}, {nystrom}", close),
        Claim(f"{name}: sketch-and-solve, gradient descent", "behind, last", f"{sketch}, {gradient}", ordered),
        *(
            Claim(f"{name}: sketch with no correction", "does not converge", str(run), _lost(run))
            for run in uncorrected
        ),
    ]


def _lost(run: Run) -> bool:
    return run.status in (Status.DIVERGED, Status.MAX_ITER) and run.errors[-1] > 0.01


def _draw(axes: Axes, title: str, runs: dict[str, Run]) -> None:
    for name, run in runs.items():
        style = {"exact": {"linewidth": 4, "alpha": 0.5}, UNCORRECTED: {"linestyle": "--", "linewidth": 1}}
        axes.loglog(np.arange(1, len(run.errors) + 1), run.errors, label=name, **style.get(name, {}))
    axes.set(title=title, xlabel="iteration", ylabel="relative error of the objective", ylim=(1e-10, 1e3))
    axes.legend(loc="lower left")
