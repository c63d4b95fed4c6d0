"""Least squares against scikit-learn: 392 targets at once, and small fits.

    python -m benchmarks.targets --data DIR [--cases ridge lasso small]

The left half of each Fashion-MNIST image predicts the right half. The error is the largest, over the targets, of
(objective − optimum) ÷ optimum, computed here in float64 against the lower of the two solvers' objectives.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn import linear_model
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.model_selection import KFold

import torchadmm

ALPHA = 1e-3


def halves(folder):
    if folder is None:
        images = np.random.default_rng(0).standard_normal((10_000, 28, 28)).cumsum(1).cumsum(2) / 28
    else:
        images = np.load(folder / "images" / "fashion_mnist.npz")["X"][:60_000].reshape(-1, 28, 28) / 255
    return images[:, :, :14].reshape(-1, 392), images[:, :, 14:].reshape(-1, 392)


def tall(folder):
    if folder is None:
        X = np.random.default_rng(0).standard_normal((20_000, 9)).cumsum(1)
        return X[:, :8].copy(), X[:, 8].copy()
    arrays = np.load(folder / "tall" / "california.npz")
    return arrays["X"], arrays["y"]


def races(case, folder):
    """A name, the data, and the two estimators. scikit-learn's lasso gets the Gram matrix, its fastest setting."""
    if case == "small":
        for name, (X, y) in {"diabetes": load_diabetes(return_X_y=True), "tall": tall(folder)}.items():
            alpha = 0.01 * np.abs((y - y.mean()) @ X).max() / len(y)
            yield f"LassoCV, {name}", X, y, torchadmm.LassoCV(cv=KFold(5)), linear_model.LassoCV()
            yield f"Lasso, {name}", X, y, torchadmm.Lasso(alpha=alpha), linear_model.Lasso(alpha=alpha, precompute=True)
        return
    X, Y = halves(folder)
    theirs = linear_model.Ridge(ALPHA * len(X)) if case == "ridge" else linear_model.Lasso(ALPHA, precompute=True)
    ours = getattr(torchadmm, case.title())(alpha=ALPHA)
    for dtype in ("float64", "float32"):
        yield f"{case.title()}, 392 targets, {dtype}", X.astype(dtype), Y.astype(dtype), ours, theirs


def timed(model, X, y):
    """The best of up to 20 fits, or of as many as start within two seconds."""
    times = []
    while len(times) < 20 and sum(times) < 2:
        model, start = clone(model), time.perf_counter()
        model.fit(X, y)
        times.append(time.perf_counter() - start)
    return min(times), model


def objectives(model, X, y, alpha, l1_ratio):
    coef = model.coef_.astype(float).T
    penalty = l1_ratio * np.abs(coef).sum(0) + (1 - l1_ratio) * np.square(coef).sum(0) / 2
    return np.square(X @ coef + model.intercept_ - y).mean(0) / 2 + alpha * penalty


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="holds images/ and tall/; without it, data is generated")
    parser.add_argument("--cases", nargs="+", choices=["ridge", "lasso", "small"], default=["ridge", "lasso", "small"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the error shows what did not converge
    print("| case | torchadmm, ms | its gap | scikit-learn, ms | its error |\n|---|---|---|---|---|")
    for case in arguments.cases:
        for name, X, y, *models in races(case, arguments.data):
            (seconds, ours), (their_seconds, theirs) = (timed(model, X, y) for model in models)
            alpha = getattr(ours, "alpha_", None) or ours.alpha
            found = [objectives(model, X, y, alpha, ours.l1_ratio) for model in (ours, theirs)]
            error = np.max(found[1] / np.minimum(*found) - 1)
            cells = f"{1e3 * seconds:.1f} | {ours.result_.gap:.0e} | {1e3 * their_seconds:.1f} | {error:.0e}"
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
