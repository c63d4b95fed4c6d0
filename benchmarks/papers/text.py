"""Text data, and the summed losses on it that two of the papers use."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import expit
from sklearn.feature_extraction.text import TfidfTransformer
from torch import Tensor

from torchadmm import SmoothFunction


def documents(data: Path | None, name: str, rows: int, words: int) -> tuple[sp.csr_array, np.ndarray]:
    """Tf-idf rows of unit length over the commonest words, and labels of ±1. `name` is "imdb" or "news20"."""
    rng = np.random.default_rng(0)
    if data is None:
        counts, positive = _generate(rows, words, rng)
    else:
        counts, labels = sp.load_npz(data / f"text/{name}_X.npz"), np.load(data / f"text/{name}_y.npz")["y"]
        picks = rng.permutation(len(labels))[:rows]
        counts, positive = counts[picks], labels[picks] > labels.max() / 2
        counts = counts[:, np.argsort(-counts.getnnz(axis=0), kind="stable")[:words]]
    return sp.csr_array(TfidfTransformer().fit_transform(counts), dtype=float), np.where(positive, 1.0, -1.0)


def _generate(rows: int, words: int, rng: np.random.Generator) -> tuple[sp.csr_array, np.ndarray]:
    """Documents of 50 words that follow Zipf's law, on 20 topics. Half the topics are positive, with 10% noise."""
    topics, length = 20, 50
    topic, drawn = rng.integers(topics, size=rows), np.empty((rows, length), dtype=int)
    for each in range(topics):
        odds = rng.lognormal(sigma=1.0, size=words) / np.arange(10, words + 10)
        drawn[topic == each] = rng.choice(words, size=((topic == each).sum(), length), p=odds / odds.sum())
    counts = sp.csr_array((np.ones(drawn.size), (np.repeat(np.arange(rows), length), drawn.ravel())), (rows, words))
    return counts, (topic < topics / 2) ^ (rng.random(rows) < 0.1)


def logistic(features: sp.csr_array, labels: np.ndarray) -> SmoothFunction:
    """Σ log(1 + exp(−label·score))."""
    signed = sp.csr_array(features * labels[:, None])

    def root(x: Tensor) -> sp.csr_array:
        chance = expit(signed @ x.numpy())
        scales = np.repeat(np.sqrt(chance * (1 - chance)), np.diff(signed.indptr))
        return sp.csr_array((signed.data * scales, signed.indices, signed.indptr), signed.shape)

    return SmoothFunction(
        lambda x: np.logaddexp(0, -(signed @ x.numpy())).sum(),
        gradient=lambda x: torch.from_numpy(-(expit(-(signed @ x.numpy())) @ signed)),
        hessian_root=root,
    )
