"""Small problems, and their optima by solvers that share no code with torchadmm."""

import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn import linear_model

import torchadmm


@dataclass(frozen=True)
class Task:
    loss: str
    X: object
    y: np.ndarray
    alpha: float
    l1_ratio: float

    def fit(self, rows=slice(None), **options):
        kind = torchadmm.ElasticNet if self.loss == "squared" else torchadmm.LogisticRegression
        return kind(alpha=self.alpha, l1_ratio=self.l1_ratio, **options).fit(self.X[rows], self.y[rows])

    def objective(self, model):
        coef = np.atleast_2d(model.coef_)
        scores = self.X @ coef.T + model.intercept_
        if self.loss == "squared":
            loss = np.mean((scores[:, 0] - self.y) ** 2) / 2
        else:
            scores = np.column_stack([np.zeros(len(scores)), scores]) if len(coef) == 1 else scores
            loss = np.mean(logsumexp(scores, axis=1) - scores[np.arange(len(scores)), self.y])
        return loss + self.alpha * (self.l1_ratio * np.abs(coef).sum() + (1 - self.l1_ratio) * (coef**2).sum() / 2)

    def optimum(self, fit_intercept=True):
        X = self.X.toarray() if sp.issparse(self.X) else self.X
        shared = {"l1_ratio": self.l1_ratio, "fit_intercept": fit_intercept, "max_iter": 100_000, "random_state": 0}
        if self.loss == "squared":
            model = linear_model.ElasticNet(alpha=self.alpha, tol=1e-14, **shared)
        else:
            model = linear_model.LogisticRegression(
                C=1 / (self.alpha * len(self.y)), solver="saga", tol=1e-10, **shared
            )
        with warnings.catch_warnings(action="ignore"):
            return self.objective(model.fit(X, self.y))

    def but(self, **changes):
        return replace(self, **changes)


@cache
def task(loss, *, rows=240, columns=30, sparse=False, l1_ratio=1.0, alpha=0.01, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns)) + 0.7 * rng.standard_normal((rows, 1)) + 0.3
    X = sp.csr_matrix(X * (rng.random(X.shape) < 0.2)) if sparse else X
    classes = {"squared": 1, "logistic": 2, "multinomial": 3}[loss]
    scores = X[:, :6] @ rng.standard_normal((6, classes)) + rng.gumbel(size=(rows, classes))
    return Task(loss, X, scores[:, 0] if loss == "squared" else scores.argmax(1), alpha, l1_ratio)


@cache
def optimum(loss, **shape):
    return task(loss, **shape).optimum()


def assert_certified(problem, model, best, tol=1e-6):
    """The fit converged, reports its true objective, and its gap covers its true error."""
    result, objective = model.result_, problem.objective(model)
    assert result.status == "converged"
    np.testing.assert_allclose(result.objective, objective, rtol=1e-9)
    assert -1e-9 <= objective / best - 1 <= result.gap + 1e-13 <= tol + 1e-13


def from_gram(result, iteration=-1):
    """Whether that iteration worked on Gram matrices. Those rows alone have no residual."""
    return result.history[iteration].dual_residual == 0
