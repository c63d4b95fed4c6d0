"""The benchmark problems: mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2), with a free intercept or none.

With a data folder they are built from public data sets. Without one, smaller generated data of the same kinds stand in.
The objective is computed here, by NumPy, so that no solver judges itself.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, kl_div, logsumexp
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import OneHotEncoder

Matrix = np.ndarray | sp.csr_matrix
Table = tuple[Matrix, np.ndarray]
QUANTILE = 0.9

# name: (torchadmm's estimator, each row's loss from its scores and target). Classes are numbered from 0.
_LOSSES = {
    "squared": ("ElasticNet", lambda s, y: (s - y) ** 2 / 2),
    "logistic": ("LogisticRegression", lambda s, y: np.logaddexp(0, np.where(y, -s, s))),
    "multinomial": ("LogisticRegression", lambda s, y: logsumexp(s - np.take_along_axis(s, y, 1), axis=1)),
    "hinge": ("LinearSVC", lambda s, y: (1 + np.where(y, -s, s)).clip(0)),
    "poisson": ("PoissonRegressor", lambda s, y: kl_div(y, np.exp(s))),
    "quantile": ("QuantileRegressor", lambda s, y: (y - s) * (QUANTILE - (y < s))),
}


@dataclass(frozen=True)
class Case:
    name: str
    loss: str  # a key of _LOSSES
    X: Matrix
    y: np.ndarray
    alpha: float
    l1_ratio: float = 1.0
    fit_intercept: bool = True

    def objective(self, coef: np.ndarray, intercept: np.ndarray | float) -> float:
        weights = np.atleast_2d(coef).astype(float)
        losses = _LOSSES[self.loss][1](self.X @ weights.T + np.ravel(intercept), self.y[:, None])
        penalty = self.l1_ratio * np.abs(weights).sum() + (1 - self.l1_ratio) * np.square(weights).sum() / 2
        return float(losses.mean() + self.alpha * penalty)

    @property
    def largest_alpha(self) -> float:
        """The smallest L1 strength at which every coefficient is zero, for a smooth loss."""
        targets = self.y[:, None] == np.unique(self.y) if self.loss == "multinomial" else self.y
        if self.fit_intercept:
            predicted = targets.mean(axis=0)
        else:
            predicted = {"squared": 0, "logistic": 0.5, "poisson": 1}.get(self.loss, 1 / targets[0].size)
        return float(np.abs(self.X.T @ (targets - predicted)).max() / len(self.y))

    def shard(self, rank: int, size: int) -> "Case":
        rows = slice(len(self.y) * rank // size, len(self.y) * (rank + 1) // size)
        return replace(self, X=self.X[rows].copy(), y=self.y[rows].copy()) if size > 1 else self

    def estimator(self, **options):
        import torchadmm

        kind = getattr(torchadmm, _LOSSES[self.loss][0])
        if self.loss == "quantile":
            options["quantile"] = QUANTILE
        return kind(alpha=self.alpha, l1_ratio=self.l1_ratio, fit_intercept=self.fit_intercept, **options)


def generated_text(rows: int, words: int, length: int = 100, classes: int = 2) -> Table:
    """TF-IDF of documents whose words follow Zipf's law, labelled by a sparse linear rule."""
    rng = np.random.default_rng(0)
    columns = np.exp(rng.uniform(0, np.log(words), rows * length)).astype(np.int32) - 1
    counts = sp.csr_matrix((np.ones(rows * length), columns, np.arange(rows + 1) * length), shape=(rows, words))
    counts.sum_duplicates()
    X = TfidfTransformer().fit_transform(counts)
    return X, _labels(X[:, : min(words, 500)], classes, rng)


def generated_dense(rows: int, columns: int, classes: int = 2) -> Table:
    """Correlated columns: twenty shared factors, and noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    mixing = rng.standard_normal((20, columns)) / 4
    for start in range(0, rows, 4096):
        block = X[start : start + 4096]
        block += rng.standard_normal((len(block), 20)) @ mixing
    return X, _labels(X[:, : min(columns, 100)], classes, rng)


def generated_clicks(rows: int, buckets: int) -> Table:
    """Hashed categorical features in float32, labelled by a logistic model on 30% of the buckets.

    The 39 fields have from four to four million levels, log-uniformly frequent. Half of a row's fields share one
    draw, which correlates them.
    """
    rng = np.random.default_rng(0)
    shared, hashed = rng.random(rows), []
    for field, size in enumerate(np.geomspace(4, 4_000_000, 39).astype(int)):
        coin, own = rng.random((2, rows))
        values = np.power(size, np.where(coin < 0.5, shared, own)).astype(np.int64)
        hashed.append(((2_654_435_761 * values + 40_503 * field) % buckets).astype(np.int32))
    places = np.tile(np.arange(rows, dtype=np.int32), len(hashed)), np.concatenate(hashed)
    X = sp.csr_matrix((np.ones(rows * len(hashed), np.float32), places), shape=(rows, buckets))
    effects = 0.35 * rng.standard_normal(buckets)
    effects[rng.random(buckets) >= 0.3] = 0
    logits = X @ effects
    return X, rng.random(rows) < expit(logits - logits.mean() - 1.3)


def _generated_claims(rows: int) -> Table:
    rng, (X, risky) = np.random.default_rng(1), generated_dense(rows, 12)
    return _with_levels(X, rng.geometric(0.02, rows)), rng.poisson(0.05 + 0.15 * risky)


def _with_levels(X: np.ndarray, category: np.ndarray) -> sp.csr_matrix:
    """X, and an indicator column for each level of the category."""
    return sp.hstack([X, OneHotEncoder().fit_transform(category[:, None])], format="csr", dtype=float)


def _labels(X: Matrix, classes: int, rng: np.random.Generator) -> np.ndarray:
    scores = X @ rng.standard_normal((X.shape[1], classes))
    return (3 * (scores - scores.mean(0)) / scores.std(0) + rng.gumbel(size=scores.shape)).argmax(1)


def _table(name: str, data: Path | None) -> Table:
    if data is None:
        return _STAND_INS[name]()
    if name in ("imdb", "news20"):
        counts = sp.load_npz(data / f"text/{name}_X.npz")
        return TfidfTransformer().fit_transform(counts).tocsr(), np.load(data / f"text/{name}_y.npz")["y"]
    if name == "clicks":
        return generated_clicks(1_000_000, 2**20)
    if name == "a9a":
        X, y = load_svmlight_file(data / "libsvm/a9a")
        return X, y > 0
    arrays = np.load(next(data.glob(f"*/{name}.npz")))
    if name == "bemtpl97":
        return _with_levels(arrays["X"], arrays["postcode"]), arrays["y"]
    return arrays["X"] / (255.0 if name == "fashion_mnist" else 1.0), arrays["y"]


_STAND_INS: dict[str, Callable[[], Table]] = {
    "imdb": lambda: generated_text(20_000, 30_000),
    "news20": lambda: generated_text(10_000, 40_000, classes=20),
    "fashion_mnist": lambda: generated_dense(20_000, 300, classes=10),
    "adult": lambda: generated_dense(30_000, 100),
    "leukemia": lambda: generated_dense(72, 7000),
    "arcene": lambda: generated_dense(200, 10_000),
    "california": lambda: generated_dense(20_000, 8, classes=10),
    "a9a": lambda: generated_text(30_000, 123, length=14),
    "clicks": lambda: generated_clicks(50_000, 2**16),
    "bemtpl97": lambda: _generated_claims(30_000),
}


def _fourier_features(X: np.ndarray, y: np.ndarray) -> Table:
    """Random Fourier features (Rahimi and Recht, 2007): dense, nearly square, with a spectrum that decays fast."""
    rng, rows = np.random.default_rng(1), len(X) // 7
    frequencies = 0.1 * rng.standard_normal((X.shape[1], rows * 3 // 5))
    return np.cos(X[:rows] @ frequencies + rng.uniform(0, 2 * np.pi, frequencies.shape[1])), y[:rows]


def _embedded(width: int, X: np.ndarray, y: np.ndarray) -> Table:
    """The first 60,000 rows through one random ReLU layer, in float32: the input of a linear probe."""
    inputs = X[:60_000].astype(np.float32)
    inputs -= inputs.mean(0)
    layer = np.random.default_rng(1).standard_normal((X.shape[1], width), np.float32)
    layer /= np.float32(np.sqrt(len(layer)) * inputs.std())
    return (inputs @ layer).clip(0), y[:60_000]


def _embedded_pairs(width: int, classes: int, X: np.ndarray, y: np.ndarray) -> Table:
    """Random pairs of rows, embedded together. Their labels are the two digits of the class, modulo `classes`."""
    pairs = np.random.default_rng(0).integers(len(y), size=(2, len(y) * 5 // 7)).T
    return _embedded(width, X.astype(np.float32)[pairs].reshape(len(pairs), -1), y[pairs] @ [10, 1] % classes)


def _jittered(X: np.ndarray, y: np.ndarray) -> Table:
    """The first 60,000 rows, with noise on the labels so that no two are tied."""
    return X[:60_000], np.random.default_rng(0).normal(y[:60_000], 0.3)


def _computing(X: Matrix, y: np.ndarray) -> Table:
    """The five comp.* newsgroups against the rest."""
    return X, np.isin(y, range(1, 6))


class _Recipe(NamedTuple):
    source: str
    loss: str
    select: Callable[..., Table] = lambda X, y: (X, y)
    fraction: float = 0.0  # an L1 penalty, as a fraction of the largest
    l1: float = 0.0  # or as it stands
    l2: float = 0.0
    shuffle: bool = True


_QUICK = {
    "imdb-logistic": _Recipe("imdb", "logistic", fraction=0.01),
    "imdb-ridge": _Recipe("imdb", "logistic", l2=2e-6),
    "news20-lasso": _Recipe("news20", "squared", _computing, 0.01),
    "fashion-logistic": _Recipe("fashion_mnist", "logistic", lambda X, y: (X[:60_000], y[:60_000] == 6), 0.01),
    "fashion-lasso": _Recipe("fashion_mnist", "squared", lambda X, y: (X[:60_000], y[:60_000]), 0.001),
    "features-lasso": _Recipe("fashion_mnist", "squared", _fourier_features, 0.002),
    "fashion-multinomial": _Recipe("fashion_mnist", "multinomial", lambda X, y: (X[:20_000], y[:20_000]), 0.01),
    "adult-logistic": _Recipe("adult", "logistic", fraction=1e-6),
    "leukemia-lasso": _Recipe("leukemia", "squared", fraction=0.01),
}
_probe = partial(_Recipe, "fashion_mnist", "multinomial", l2=1e-4, shuffle=False)
_HEAVY = {
    "probe-10": _probe(partial(_embedded, 1024)),
    "probe-100": _probe(partial(_embedded_pairs, 512, 100)),
    "news20-multinomial": _Recipe("news20", "multinomial", l2=1e-5),
    "imdb-svm": _Recipe("imdb", "hinge", l2=2e-5),
    "imdb-weak": _Recipe("imdb", "logistic", fraction=0.001),
    "clicks-l2": _Recipe("clicks", "logistic", l2=1e-5, shuffle=False),
    "clicks-l1": _Recipe("clicks", "logistic", l1=1e-5, shuffle=False),
    "claims-poisson": _Recipe("bemtpl97", "poisson", l1=1e-5, shuffle=False),
    "fashion-quantile": _Recipe("fashion_mnist", "quantile", _jittered, l2=1e-3, shuffle=False),
}
_OTHERS = {
    "a9a-logistic": _Recipe("a9a", "logistic", fraction=0.01),
    "arcene-logistic": _Recipe("arcene", "logistic", lambda X, y: (X, y > y.min()), 0.01),
    "california-lasso": _Recipe("california", "squared", fraction=1e-4),
    "news20-svm": _Recipe("news20", "hinge", _computing, l2=5e-5),
    "news20-logistic": _Recipe("news20", "logistic", _computing, 0.002),
    "imdb-lasso": _Recipe("imdb", "squared", fraction=0.005),
    "a9a-svm": _Recipe("a9a", "hinge", l2=1e-4),
    "arcene-lasso": _Recipe("arcene", "squared", fraction=0.01),
    "probe-30": _probe(partial(_embedded_pairs, 768, 30)),
}
_RECIPES = _QUICK | _HEAVY | _OTHERS
NAMES, HEAVY, OTHERS = tuple(_QUICK), tuple(_HEAVY), tuple(_OTHERS)


def parse(name: str) -> tuple[str, float, bool]:
    """From CASE[*FACTOR][/no-intercept]: the case, the factor on its alpha, and whether it has an intercept."""
    match = re.fullmatch(r"([\w-]+)(?:\*(\d*\.?\d+(?:e[-+]?\d+)?))?(/no-intercept)?", name)
    if not match or match[1] not in _RECIPES:
        raise SystemExit(f"{name!r} is not CASE[*FACTOR][/no-intercept]. The cases are {', '.join(_RECIPES)}.")
    return match[1], float(match[2] or 1), not match[3]


def load(name: str, data: Path | str | None = None) -> Case:
    """A case by name. "imdb-svm*10" has ten times the alpha, and "imdb-svm/no-intercept" the same alpha."""
    base, factor, fit_intercept = parse(name)
    recipe = _RECIPES[base]
    X, y = recipe.select(*_table(recipe.source, None if data is None else Path(data)))
    if recipe.shuffle:
        order = np.random.default_rng(0).permutation(len(y))
        X, y = X[order], y[order]
    case = Case(name, recipe.loss, X, y.astype(int if recipe.loss == "multinomial" else float), 0.0)
    alpha = recipe.l1 or recipe.l2 or recipe.fraction * case.largest_alpha
    return replace(case, alpha=alpha * factor, l1_ratio=0.0 if recipe.l2 else 1.0, fit_intercept=fit_intercept)
