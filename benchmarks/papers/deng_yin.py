"""Sections 5.1 and 5.2 of Deng and Yin: the linear rate of ADMM on an elastic net, and on a distributed lasso."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import torch
from matplotlib.axes import Axes
from sklearn.linear_model import Lasso

from benchmarks.papers.claims import Claim, Settings
from torchadmm import ConvergenceWarning, LeastSquares, methods, rates, solve_two_block
from torchadmm.penalties import L1

NOISE = 1e-3  # a standard deviation: read as the variance that the paper prints, it gives a late rate near 0.97
ROUNDING = 1e-22  # of the squared error, relative to its start


def run(settings: Settings) -> list[Claim]:
    rng = np.random.default_rng(0)
    with settings.figure("deng_yin", panels=2) as (left, right):
        return [*_elastic_net(rng, left), *_distributed_lasso(rng, right)]


def _elastic_net(rng: np.random.Generator, axes: Axes) -> list[Claim]:
    """‖z‖₁ + α‖x‖² + ‖Ax − b‖²/(2μ), with the smooth terms written as one least-squares problem."""
    alpha, mu, rho = 0.1, 0.01, 100.0
    features = np.linalg.qr(rng.standard_normal((1000, 250)))[0].T
    targets = features @ _sparse_vector(rng, 1000, 25) + NOISE * rng.standard_normal(250)
    matrix = np.vstack([features / np.sqrt(mu), np.sqrt(2 * alpha) * np.eye(1000)])
    right = np.append(targets / np.sqrt(mu), np.zeros(1000))
    solution = _lasso(matrix, right)
    ratios = _ratios(matrix, right, solution, rho, 200)
    bound, estimate = _rate([matrix], rho), _rate([matrix[:, solution != 0]], rho)
    claim = Claim("elastic net: global bound", "0.996", f"{bound:.3f}", round(bound, 3) == 0.996)
    return [claim, *_compare(axes, "elastic net", ratios, bound, estimate, 0.817)]


def _distributed_lasso(rng: np.random.Generator, axes: Axes) -> list[Claim]:
    """‖z‖₁ + Σ‖Aᵢxᵢ − bᵢ‖²/(2μ) subject to xᵢ = z, with the five xᵢ stacked."""
    workers, mu, rho = 5, 0.1, 10.0
    features = rng.standard_normal((workers, 600, 500))
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    targets = features @ _sparse_vector(rng, 500, 250) + NOISE * rng.standard_normal((workers, 600))
    blocks, right = features / np.sqrt(mu), targets.ravel() / np.sqrt(mu)
    solution = _lasso(np.vstack(blocks), right)
    copies = {"N": lambda z: -z.repeat(workers), "z0": torch.zeros(500, dtype=torch.float64)}
    ratios = _ratios(scipy.linalg.block_diag(*blocks), right, np.tile(solution, workers), rho, 50, **copies)
    estimate = _rate([np.vstack(blocks)[:, solution != 0] / np.sqrt(workers)], rho)
    return _compare(axes, "lasso on five workers", ratios, _rate(list(blocks), rho), estimate, 0.779)


def _ratios(
    matrix: np.ndarray, right: np.ndarray, solution: np.ndarray, rho: float, iterations: int, **constraint: Any
) -> np.ndarray:
    """The factor by which each iteration shrinks ρ‖x − x*‖² + ‖y − y*‖²/ρ, until rounding error takes over."""
    multiplier = matrix.T @ (right - matrix @ solution)

    def error(x: Any, y: Any) -> float:
        return rho * np.square(solution - x).sum() + np.square(multiplier - y).sum() / rho

    errors = [error(0.0, 0.0)]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solve_two_block(
            LeastSquares(matrix, right),
            L1(1.0),
            torch.zeros(len(solution), dtype=torch.float64),
            **constraint,
            method=replace(methods.generalized(), x=methods.Step(solver="cholesky")),
            rho=rho,
            tol=0,
            max_iter=iterations,
            callback=lambda row: errors.append(error(row.x.numpy(), row.y.numpy())),
        )
    resolved = np.array([value for value in errors if value > ROUNDING * errors[0]])
    return resolved[1:] / resolved[:-1]


def _compare(axes: Axes, name: str, ratios: np.ndarray, bound: float, estimate: float, printed: float) -> list[Claim]:
    late = np.exp(np.log(ratios[-len(ratios) // 4 :]).mean())
    axes.plot(np.arange(1, len(ratios) + 1), ratios, label="measured")
    axes.axhline(bound, color="black", linestyle="--", label="global bound")
    axes.axhline(estimate, color="black", linestyle=":", label="estimate from the support")
    axes.set(title=name, xlabel="iteration", ylabel="ratio of successive squared errors")
    axes.legend(loc="upper right", bbox_to_anchor=(1, 0.93), fontsize="small", frameon=False)
    worst = ratios.max()
    return [
        Claim(f"{name}: worst rate", "under the bound", f"{worst:.3f} (bound {bound:.3f})", worst <= bound),
        Claim(f"{name}: late rate", f"estimate {printed}", f"{late:.3f} (estimate {estimate:.3f})", late <= estimate),
    ]


def _sparse_vector(rng: np.random.Generator, size: int, nonzeros: int) -> np.ndarray:
    return rng.permutation(np.append(rng.standard_normal(nonzeros), np.zeros(size - nonzeros)))


def _lasso(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The minimiser of ‖matrix·x − right‖²/2 + ‖x‖₁: scikit-learn finds its signs, and a linear solve its values."""
    solution = Lasso(1 / len(right), fit_intercept=False, tol=1e-12, max_iter=10_000).fit(matrix, right).coef_
    support = solution != 0
    columns = matrix[:, support]
    solution[support] = np.linalg.solve(columns.T @ columns, columns.T @ right - np.sign(solution[support]))
    return solution


def _rate(blocks: list[np.ndarray], rho: float) -> float:
    """Deng and Yin's rate for a sum of least-squares terms in separate variables."""
    eigenvalues = np.concatenate([np.linalg.eigvalsh(block.T @ block) for block in blocks])
    return rates.deng_yin_rate(strong_convexity=eigenvalues.min(), smoothness=eigenvalues.max(), rho=rho)
