"""A 100-value L1 path on Fashion-MNIST, against adelie and glum where they are installed.

    python -m benchmarks.path --data DIR [--cases lasso] [--solvers torchadmm adelie:1e-9]

A solver is a name and, after a colon, its own tolerance. The error is the largest, over the path, of
(objective − optimum) ÷ optimum, computed here in NumPy against a path certified to 1e-8.
"""

import argparse
import time
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from torchadmm import Lasso, LogisticRegression, fit_path

# Each peer's loosest power of ten that may keep the whole path within 1e-6; the table shows whether it did.
TOLERANCES = {
    "lasso": {"torchadmm": 1e-6, "adelie-covariance": 1e-9, "adelie": 1e-9, "glum": 1e-4},
    "logistic": {"torchadmm": 1e-6, "adelie": 1e-9, "glum": 1e-4},
}


@dataclass(frozen=True)
class Case:
    logistic: bool
    X: np.ndarray
    y: np.ndarray
    alphas: np.ndarray

    def objectives(self, coefs, intercepts):
        scores = coefs @ self.X.T + intercepts[:, None]
        losses = np.logaddexp(0, scores) - self.y * scores if self.logistic else (scores - self.y) ** 2 / 2
        return losses.mean(1) + self.alphas * np.abs(coefs).sum(1)


def load(name, folder):
    """Lasso on the class number, down to a thousandth of the largest alpha; or shirts against the rest, to a 100th."""
    if folder is None:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((10_000, 200)).cumsum(1) / 10
        labels = np.clip(np.round(5 + X[:, ::20] @ rng.standard_normal(10) + rng.standard_normal(len(X))), 0, 9)
    else:
        arrays = np.load(folder / "images" / "fashion_mnist.npz")
        X, labels = arrays["X"][:60_000] / 255, arrays["y"][:60_000]
    logistic = name == "logistic"
    y = (labels == 6 if logistic else labels).astype(float)
    largest = np.abs((y - y.mean()) @ X).max() / len(y)
    return Case(logistic, X, y, largest * np.geomspace(1, 1e-2 if logistic else 1e-3, 100))


def ours(case, tol):
    estimator = LogisticRegression(l1_ratio=1.0, tol=tol) if case.logistic else Lasso(tol=tol)
    start = time.perf_counter()
    path = fit_path(estimator, case.X, case.y, alphas=case.alphas)
    return time.perf_counter() - start, path.coefs.reshape(len(case.alphas), -1), path.intercepts.ravel()


def adelie(case, tol):
    import adelie as ad

    X = np.asfortranarray(case.X)  # the layout that it prefers, made off the clock
    glm = (ad.glm.binomial if case.logistic else ad.glm.gaussian)(case.y)
    options = {"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
    start = time.perf_counter()
    state = ad.grpnet(X, glm, lmda_path=case.alphas, n_threads=torch.get_num_threads(), **options)
    return time.perf_counter() - start, state.betas.toarray(), state.intercepts


def adelie_covariance(case, tol):
    """Its solver for least squares from a covariance matrix, the time to form which is counted."""
    import adelie as ad

    start = time.perf_counter()
    mean, rows = case.X.mean(0), len(case.y)
    covariance, products = case.X.T @ case.X / rows - np.outer(mean, mean), (case.y - case.y.mean()) @ case.X / rows
    options = {"tol": tol, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
    coefs = ad.gaussian_cov(covariance.T, products, lmda_path=case.alphas, **options).betas.toarray()
    return time.perf_counter() - start, coefs, case.y.mean() - coefs @ mean


def glum(case, tol):
    from glum import GeneralizedLinearRegressor

    family = "binomial" if case.logistic else "normal"
    model = GeneralizedLinearRegressor(
        family=family, l1_ratio=1.0, alpha=case.alphas.tolist(), alpha_search=True, gradient_tol=tol, max_iter=1000
    )
    start = time.perf_counter()
    model.fit(case.X, case.y)
    return time.perf_counter() - start, model.coef_path_, model.intercept_path_


SOLVERS = {"torchadmm": ours, "adelie": adelie, "adelie-covariance": adelie_covariance, "glum": glum}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="holds images/fashion_mnist.npz; without it, data is generated")
    parser.add_argument("--cases", nargs="+", choices=list(TOLERANCES), default=list(TOLERANCES))
    parser.add_argument("--solvers", nargs="+", help="by default, all that are installed")
    arguments = parser.parse_args()
    print("| case | solver | tolerance | seconds | error |\n|---|---|---|---|---|")
    for name in arguments.cases:
        case = load(name, arguments.data)
        optima = case.objectives(*ours(case, 1e-8)[1:])
        installed = [solver for solver in TOLERANCES[name] if find_spec(solver.partition("-")[0])]
        for solver, _, given in (text.partition(":") for text in arguments.solvers or installed):
            if solver not in TOLERANCES[name]:
                print(f"| {name} | {solver} | | not applicable | |")
                continue
            tol = float(given or TOLERANCES[name][solver])
            seconds, *models = SOLVERS[solver](case, tol)
            error = max((case.objectives(*models) / optima - 1).max(), 0.0)
            print(f"| {name} | {solver} | {tol:g} | {seconds:.1f} | {error:.0e} |", flush=True)


if __name__ == "__main__":
    main()
