"""Textbook jobs, each stated in any units and judged in plain ones against another solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize as so
import torch
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Lasso

from torchadmm import LeastSquares, solve_sharing, solve_two_block
from torchadmm.penalties import L1, Box, Custom, L2Ball, NonNegative, NuclearNorm


@dataclass(frozen=True)
class Units:
    column: float = 1.0  # of one feature
    row: float = 1.0  # of one constraint
    constraint: float = 1.0  # of them all
    objective: float = 1.0
    target: float = 1.0  # of the data, and so of the variables
    shift: float = 0.0  # of the data, which an intercept takes up
    dtype: torch.dtype = torch.float64

    def columns(self, count):
        return np.r_[np.ones(count - 1), self.column]

    def rows(self, count):
        return self.constraint * np.r_[self.row, np.ones(count - 1)]

    def tensor(self, values):
        return torch.tensor(np.asarray(values), dtype=self.dtype)

    def squares(self, matrix, right):
        root = self.objective**0.5
        return LeastSquares(self.tensor(root * matrix), self.tensor(root * right))


class Job(NamedTuple):
    solve: Callable  # takes options
    objective: Callable  # of a result, in plain units
    best: float


def job(solver, *args, objective, best, **stated):
    return Job(lambda **options: solver(*args, **stated, **options), objective, best)


def array(tensor):
    return tensor.double().numpy()


def regression(rng, rows=40, columns=6):
    """The first column is the intercept's."""
    X = np.c_[np.ones(rows), rng.standard_normal((rows, columns - 1)) + rng.standard_normal((rows, 1))]
    return X, X @ rng.standard_normal(columns) + rng.standard_t(3, rows)


def plain_coefficients(x, units):
    return (array(x) * units.columns(len(x)) - units.shift * np.eye(len(x))[0]) / units.target


def best_lasso(X, y, alpha):
    model = Lasso(alpha / len(y), tol=1e-14, max_iter=10**6).fit(X[:, 1:], y)
    return np.square(model.predict(X[:, 1:]) - y).sum() / 2 + alpha * np.abs(model.coef_).sum()


def best_deviations(X, y):
    return -so.linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=(-1, 1)).fun


def nonnegative_least_squares(rng, units):
    X, y = regression(rng)
    rows, lower = units.rows(6), np.r_[-np.inf, np.zeros(5)]
    f = units.squares(X * units.columns(6), units.target * y + units.shift)
    return job(
        solve_two_block,
        f,
        Box(lower, np.inf),
        units.tensor(np.zeros(6)),
        M=np.diag(rows),
        objective=lambda r: np.square(X @ plain_coefficients(r.z / torch.tensor(rows), units) - y).sum() / 2,
        best=so.lsq_linear(X, y, (lower, np.inf), method="bvls").cost,
    )


def wide_nonnegative_least_squares(rng, units):
    X, y = rng.random((12, 30)), rng.standard_normal(12)
    return job(
        solve_two_block,
        units.squares(X * units.columns(30), units.target * y),
        NonNegative(),
        units.tensor(np.zeros(30)),
        objective=lambda r: np.square(X @ (array(r.z) * units.columns(30)) / units.target - y).sum() / 2,
        best=so.nnls(X, y)[1] ** 2 / 2,
    )


def lasso_parts(rng, units):
    X, y = regression(rng)
    strengths = 5 * units.objective * units.target * units.columns(6) * (np.arange(6) > 0)

    def objective(x):
        w = plain_coefficients(x, units)
        return np.square(X @ w - y).sum() / 2 + 5 * np.abs(w[1:]).sum()

    return X * units.columns(6), units.target * y + units.shift, strengths, objective, best_lasso(X, y, 5)


def lasso(rng, units):
    X, y, strengths, objective, best = lasso_parts(rng, units)
    problem = units.squares(X, y), L1(strengths / units.rows(6)), units.tensor(np.zeros(6))
    return job(solve_two_block, *problem, M=np.diag(units.rows(6)), objective=lambda r: objective(r.x), best=best)


def lasso_by_columns(rng, units):
    X, y, strengths, objective, best = lasso_parts(rng, units)
    rows = units.rows(len(y))
    sites = [units.tensor(rows[:, None] * site) for site in np.split(X, 3, axis=1)]
    f, starts = [L1(own) for own in np.split(strengths, 3)], [units.tensor(np.zeros(2))] * 3
    g = units.squares(np.diag(1 / rows), y)
    return job(solve_sharing, f, g, starts, A=sites, objective=lambda r: objective(r.x), best=best)


def least_deviations(rng, units):
    X, y = regression(rng)
    rows = units.rows(len(y))
    return job(
        solve_two_block,
        None,
        L1(units.objective / rows),
        units.tensor(np.zeros(6)),
        M=units.tensor(rows[:, None] * X * units.columns(6)),
        c=rows * (units.target * y + units.shift),
        objective=lambda r: np.abs(X @ plain_coefficients(r.x, units) - y).sum(),
        best=best_deviations(X, y),
    )


def trend_filtering(rng, units, size=80, strength=20.0):
    series = np.interp(np.arange(size), np.linspace(0, size, 5), 10 * rng.standard_normal(5)) + rng.standard_normal(
        size
    )
    D, rows = np.diff(np.eye(size), 2, axis=0), units.rows(size - 2)
    dual = so.lsq_linear(D.T, series, (-strength, strength), method="bvls", max_iter=10**4)
    start = units.tensor(units.target * series + units.shift)

    def objective(result):
        x = (array(result.x) - units.shift) / units.target
        return np.square(x - series).sum() / 2 + strength * np.abs(D @ x).sum()

    f = LeastSquares(units.objective**0.5, units.objective**0.5 * start)
    g = L1(strength * units.objective * units.target / rows)
    best = series @ series / 2 - dual.cost
    return job(solve_two_block, f, g, start, M=units.tensor(rows[:, None] * D), objective=objective, best=best)


def basis_pursuit(rng, units):
    A, rows = rng.standard_normal((10, 25)), units.rows(10)
    b = A[:, -4:] @ rng.standard_normal(4)
    right = units.tensor(rows * units.target * b)

    def objective(result):
        x = array(result.x) * units.columns(25) / units.target
        return np.abs(x).sum() + np.linalg.norm(A @ x - b)

    problem = L1(units.objective * units.columns(25)), Box(right, right), units.tensor(np.zeros(25))
    best = so.linprog(np.ones(50), A_eq=np.c_[A, -A], b_eq=b).fun
    M = units.tensor(rows[:, None] * A * units.columns(25))
    return job(solve_two_block, *problem, M=M, objective=objective, best=best)


def least_squares_in_a_ball(rng, units):
    X, y = regression(rng)
    radius = np.linalg.norm(np.linalg.lstsq(X, y)[0]) / 2

    def ridge(strength):
        return np.linalg.solve(X.T @ X + strength * np.eye(6), X.T @ y)

    answer = ridge(so.brentq(lambda strength: np.linalg.norm(ridge(strength)) - radius, 0, 1e6, xtol=1e-13))
    return job(
        solve_two_block,
        units.squares(X * units.columns(6), units.target * y),
        L2Ball(radius * units.target * units.constraint),
        units.tensor(np.zeros(6)),
        M=np.diag(units.constraint * units.columns(6)),
        objective=lambda r: np.square(X @ array(r.z) / units.target / units.constraint - y).sum() / 2,
        best=np.square(X @ answer - y).sum() / 2,
    )


def robust_pca(rng, units, size=24):
    """Few enough entries are spoilt that the planted matrix is the answer (Candès, Li, Ma and Wright, 2011)."""
    planted = np.outer(*rng.choice([-1.0, 1.0], (2, size)))
    data, weight = planted + np.diag(rng.uniform(-9, 9, size))[rng.permutation(size)], size**-0.5

    def objective(low_rank):
        return np.linalg.norm(low_rank, "nuc") + weight * np.abs(data - low_rank).sum()

    problem = NuclearNorm(units.objective), L1(units.objective * weight), units.tensor(0 * data)
    stated = {"M": units.constraint, "N": units.constraint, "c": units.constraint * units.target * data}
    return job(
        solve_two_block,
        *problem,
        **stated,
        objective=lambda r: objective(array(r.x) / units.target),
        best=objective(planted),
    )


def graphical(rng, units):
    """On a covariance whose variables have uneven scales."""
    samples = rng.standard_normal((30, 5)) @ rng.standard_normal((5, 5)) * np.geomspace(0.5, 20, 5)
    plain, off_diagonal = np.cov(samples.T), 1 - np.eye(5)
    S = units.tensor(plain * units.target)

    def prox(v, step):
        step = step * units.objective
        spectrum, vectors = torch.linalg.eigh((v + v.T) / 2 - step * S)
        return vectors * (spectrum + (spectrum.square() + 4 * step).sqrt()) / 2 @ vectors.T

    def objective(K):
        return (plain * K).sum() - float(torch.tensor(K).logdet()) + 0.1 * np.abs(off_diagonal * K).sum()

    f = Custom(prox, value=lambda K: units.objective * ((S * K).sum() - K.logdet()))
    problem = f, L1(0.1 * units.objective * units.target * off_diagonal), units.tensor(np.eye(5) / units.target)
    best = objective(graphical_lasso(plain, 0.1, tol=1e-6, enet_tol=1e-12, max_iter=2000)[1])
    stated = {"M": units.constraint, "N": -units.constraint}
    return job(solve_two_block, *problem, **stated, objective=lambda r: objective(array(r.z) * units.target), best=best)


def shared_budget(rng, units):
    """Three agents with uneven costs must together meet a demand for four goods."""
    wishes, costs, demand = rng.standard_normal((3, 4)), rng.uniform(1, 9, (3, 1)), rng.standard_normal(4)
    rows, columns = units.rows(4), units.columns(4)
    f = [
        units.squares(np.diag(cost**0.5 * columns), cost**0.5 * (units.target * wish + units.shift))
        for cost, wish in zip(costs, wishes, strict=True)
    ]
    right = units.tensor(rows * (units.target * demand + 3 * units.shift))

    def objective(result):
        x = (array(result.x).reshape(3, 4) * columns - units.shift) / units.target
        return (costs * np.square(x - wishes)).sum() / 2 + np.linalg.norm(x.sum(0) - demand)

    best = np.square(wishes.sum(0) - demand).sum() / (2 / costs).sum()
    starts = [units.tensor(np.zeros(4))] * 3
    return job(solve_sharing, f, Box(right, right), starts, A=np.diag(rows * columns), objective=objective, best=best)


JOBS = [
    nonnegative_least_squares,
    wide_nonnegative_least_squares,
    lasso,
    least_deviations,
    trend_filtering,
    basis_pursuit,
    least_squares_in_a_ball,
    robust_pca,
    graphical,
    lasso_by_columns,
    shared_budget,
]
SCALES = "column", "row", "constraint", "objective", "target"
CHANGES = {f"{name}*{factor:g}": Units(**{name: factor}) for name in SCALES for factor in (1e-8, 1e8)} | {
    "plain": Units(),
    "shift": Units(shift=1e8),
    "float32": Units(dtype=torch.float32),
}
