"""The benchmark problems: mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2), with a free intercept.

With a data folder they are built from public data sets. Without one, smaller generated data of the same kinds stand in.
The objective is computed here, by NumPy, so that no solver judges itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer

Matrix = np.ndarray | sp.csr_matrix
Table = tuple[Matrix, np.ndarray]


@dataclass(frozen=True)
class Case:
    name: str
    loss: str  # "squared", "logistic" or "multinomial"
    X: Matrix
    y: np.ndarray
    alpha: float
    l1_ratio: float = 1.0

    def objective(self, coef: np.ndarray, intercept: np.ndarray | float) -> float:
        weights = np.atleast_2d(coef)
        scores = self.X @ weights.T + np.ravel(intercept)
        if self.loss == "squared":
            loss = np.mean((scores[:, 0] - self.y) ** 2) / 2
        else:
            scores = np.column_stack([np.zeros(len(scores)), scores]) if self.loss == "logistic" else scores
            loss = np.mean(logsumexp(scores, axis=1) - np.take_along_axis(scores, self.y.astype(int)[:, None], 1)[:, 0])
        penalty = self.l1_ratio * np.abs(weights).sum() + (1 - self.l1_ratio) * np.square(weights).sum() / 2
        return float(loss + self.alpha * penalty)

    @property
    def largest_alpha(self) -> float:
        """The smallest L1 strength at which every coefficient is zero."""
        targets = self.y[:, None] == np.unique(self.y) if self.loss == "multinomial" else self.y
        return float(np.abs(self.X.T @ (targets - targets.mean(axis=0))).max() / len(self.y))

    def shard(self, rank: int, size: int) -> "Case":
        rows = slice(len(self.y) * rank // size, len(self.y) * (rank + 1) // size)
        return replace(self, X=self.X[rows].copy(), y=self.y[rows].copy()) if size > 1 else self

    def estimator(self, **options):
        import torchadmm

        kind = torchadmm.ElasticNet if self.loss == "squared" else torchadmm.LogisticRegression
        return kind(alpha=self.alpha, l1_ratio=self.l1_ratio, **options)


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


def _labels(X: Matrix, classes: int, rng: np.random.Generator) -> np.ndarray:
    scores = X @ rng.standard_normal((X.shape[1], classes))
    return (3 * (scores - scores.mean(0)) / scores.std(0) + rng.gumbel(size=scores.shape)).argmax(1)


def _table(name: str, data: Path | None) -> Table:
    if data is None:
        return _STAND_INS[name]()
    if name in ("imdb", "news20"):
        counts = sp.load_npz(data / f"text/{name}_X.npz")
        return TfidfTransformer().fit_transform(counts).tocsr(), np.load(data / f"text/{name}_y.npz")["y"]
    if name == "a9a":
        X, y = load_svmlight_file(data / "libsvm/a9a")
        return X, y > 0
    arrays = np.load(next(data.glob(f"*/{name}.npz")))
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
}


def _fourier_features(X: np.ndarray, y: np.ndarray) -> Table:
    """Random Fourier features (Rahimi and Recht, 2007): dense, nearly square, with a spectrum that decays fast."""
    rng, rows = np.random.default_rng(1), len(X) // 7
    frequencies = 0.1 * rng.standard_normal((X.shape[1], rows * 3 // 5))
    return np.cos(X[:rows] @ frequencies + rng.uniform(0, 2 * np.pi, frequencies.shape[1])), y[:rows]


# name: (data set, loss, alpha as a fraction of the largest, how its rows and labels are taken)
_RECIPES: dict[str, tuple[str, str, float, Callable[..., Table]]] = {
    "imdb-logistic": ("imdb", "logistic", 0.01, lambda X, y: (X, y)),
    "imdb-ridge": ("imdb", "logistic", 0.0, lambda X, y: (X, y)),
    "news20-lasso": ("news20", "squared", 0.01, lambda X, y: (X, np.isin(y, range(1, 6)))),
    "fashion-logistic": ("fashion_mnist", "logistic", 0.01, lambda X, y: (X[:60_000], y[:60_000] == 6)),
    "fashion-lasso": ("fashion_mnist", "squared", 0.001, lambda X, y: (X[:60_000], y[:60_000])),
    "features-lasso": ("fashion_mnist", "squared", 0.002, _fourier_features),
    "fashion-multinomial": ("fashion_mnist", "multinomial", 0.01, lambda X, y: (X[:20_000], y[:20_000])),
    "adult-logistic": ("adult", "logistic", 1e-6, lambda X, y: (X, y)),
    "leukemia-lasso": ("leukemia", "squared", 0.01, lambda X, y: (X, y)),
    "a9a-logistic": ("a9a", "logistic", 0.01, lambda X, y: (X, y)),
    "arcene-logistic": ("arcene", "logistic", 0.01, lambda X, y: (X, y > y.min())),
    "california-lasso": ("california", "squared", 1e-4, lambda X, y: (X, y)),
}
NAMES, OTHERS = tuple(_RECIPES)[:9], tuple(_RECIPES)[9:]


def load(name: str, data: Path | str | None = None) -> Case:
    """A case by name. "adult-logistic*10" multiplies its alpha by ten."""
    base, _, factor = name.partition("*")
    if base not in _RECIPES:
        raise SystemExit(f"There is no case {base!r}. Choose from {', '.join(_RECIPES)}.")
    source, loss, fraction, select = _RECIPES[base]
    X, y = select(*_table(source, None if data is None else Path(data)))
    order = np.random.default_rng(0).permutation(len(y))
    case = Case(name, loss, X[order], y[order].astype(int if loss == "multinomial" else float), 0.0)
    alpha, l1_ratio = (fraction * case.largest_alpha, 1.0) if fraction else (2e-6, 0.0)
    return replace(case, alpha=alpha * float(factor or 1), l1_ratio=l1_ratio)
