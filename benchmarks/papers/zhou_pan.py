"""Figure 1 of Zhou and Pan: distributed L1 logistic regression by over-relaxed ADMM, with inexact L-BFGS steps."""

import math

import numpy as np
import scipy.sparse as sp
import torch

from benchmarks.papers.claims import Claim, Settings
from benchmarks.papers.text import documents, logistic
from torchadmm import solve_two_block
from torchadmm.driver.loop import Run
from torchadmm.driver.settings import Settings as RunSettings
from torchadmm.forcing import FixedSteps, Forcing, Power
from torchadmm.penalties import L1
from torchadmm.solvers.admm.inner.lbfgs import LBFGS
from torchadmm.solvers.admm.inner.subproblem import Effort, InnerSolver, Limits, LocalState, Subproblem
from torchadmm.solvers.admm.smooth_consensus import ResidualConsensus
from torchadmm.solvers.admm.tuning import Pacing, Tuning
from torchadmm.terms.functions import as_term
from torchadmm.transport.rendezvous import connect

TUNING = Tuning(rho=10.0, relaxation=1.8, accelerate=False)
ITERATIONS = 100
OURS = "1/k, our L-BFGS"
STRENGTH = 0.05  # of the largest useful one; the paper gives none

# The paper's εₖ = 1/k^c bounds an error in objective value, which is half the square of our tolerance.
STRATEGIES: dict[str, Forcing] = {
    **{name: Power(exponent=c / 2, scale=math.sqrt(2)) for c, name in enumerate(["1/k", "1/k²", "1/k³"], 1)},
    **{f"{steps} step{'s' * (steps > 1)}": FixedSteps(steps=steps) for steps in (1, 3, 7)},
}


class FreshLBFGS:
    """L-BFGS as a library's would be called: no memory of the last solve, and no step if the start is good enough."""

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        accuracy = problem.norm(problem.start(state).residual)
        if accuracy <= limits.target(accuracy):
            return Effort(limits.target(accuracy), accuracy, 0)
        state.memory = None
        return LBFGS().solve(problem, state, limits)


def run(settings: Settings) -> list[Claim]:
    # IMDb stands in for the paper's MDS reviews, and 20 Newsgroups for RCV1.
    shapes = [(50_000, 10_000), (18_846, 47_236)] if settings.full else [(10_000, 3_000), (5_000, 6_000)]
    claims = []
    with settings.figure("zhou_pan", panels=2) as panels:
        for axes, name, workers, shape in zip(panels, ["imdb", "news20"], [10, 4], shapes, strict=True):
            errors = _errors(*documents(settings.data, name, *shape), workers)
            for label, curve in errors.items():
                style = "k:" if label == OURS else "--" if "step" in label else "-"
                axes.semilogy(np.arange(1, len(curve) + 1), curve, style, label=label)
            axes.set(title=f"{workers} workers", xlabel="iteration", ylabel="relative error of the objective")
            axes.legend(loc="lower left", fontsize="small", frameon=False)
            claims += _claims(f"{workers} workers", errors)
    return claims


def _errors(features: sp.csr_array, labels: np.ndarray, workers: int) -> dict[str, np.ndarray]:
    """For each strategy, the relative error of the objective at z after every iteration."""
    strength = STRENGTH * np.abs((labels - labels.mean()) @ features).max() / 2
    penalty = L1(np.append(np.full(features.shape[1], strength), 0.0))
    features = sp.hstack([features, np.ones((len(labels), 1))], format="csr")
    start, pooled = torch.zeros(features.shape[1], dtype=torch.float64), logistic(features, labels)
    shards = [as_term("f", logistic(features[j::workers], labels[j::workers]), start).smooth for j in range(workers)]

    def objective(z: torch.Tensor) -> float:
        return pooled.value(z) + float(penalty.value(z))

    def trace(forcing: Forcing, solver: InnerSolver) -> np.ndarray:
        # solve_consensus would do, but it does not show its iterates.
        values: list[float] = []
        problem = ResidualConsensus(shards, penalty, solver, "scalar", 0.0, TUNING, Pacing(forcing=forcing), connect())
        state = problem.first_state(start)
        limits = RunSettings(max_iter=ITERATIONS, callback=lambda _: values.append(objective(state.z)))
        Run(state, problem.comm).iterate(problem, limits)
        return np.array(values)

    optimum = objective(solve_two_block(pooled, penalty, start, tol=1e-9).z)
    values = {name: trace(forcing, FreshLBFGS()) for name, forcing in STRATEGIES.items()}
    values[OURS] = trace(STRATEGIES["1/k"], LBFGS())
    return {name: curve / optimum - 1 for name, curve in values.items()}


def _claims(subject: str, errors: dict[str, np.ndarray]) -> list[Claim]:
    level = errors["1/k"][-1]
    slow, square, cube, seven = (_iterations_to(level, errors[name]) for name in ("1/k", "1/k²", "1/k³", "7 steps"))
    subject += f", iterations to {level:.1e}:"
    return [
        Claim(f"{subject} 1/k³, 1/k²", "alike (within 10%)", f"{cube}, {square}", abs(square / cube - 1) <= 0.1),
        Claim(f"{subject} 1/k", "behind both", f"{slow}", slow > max(square, cube)),
        Claim(f"{subject} 7 steps", "does well (within 10% of 1/k³)", f"{seven}", seven / cube <= 1.1),
    ]


def _iterations_to(error: float, curve: np.ndarray) -> float:
    """The iteration from which the error stays at or below a level."""
    return math.inf if curve[-1] > error else int(np.flatnonzero(curve > error)[-1]) + 2
