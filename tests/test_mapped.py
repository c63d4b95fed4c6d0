"""A matrix in a mapped file is fitted as any other, and is never copied."""

import mmap
import os
import resource
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import sparse

from torchadmm import CoxRegressor, Lasso, LassoCV, LinearSVC, LogisticRegression, LogisticRegressionCV
from torchadmm.devices import HOST
from torchadmm.linalg import mapped
from torchadmm.linalg.checksum import checksum
from torchadmm.linalg.operators import as_matrix, as_plain_matrix

KINDS = ("dense", "by column", "half", "sparse")


def stored(folder, X):
    def array(values):
        np.save(path := folder / f"{len(os.listdir(folder))}.npy", values)
        return np.asarray(np.load(path, mmap_mode="r"))

    if sparse.issparse(X):
        return sparse.csr_matrix(tuple(map(array, (X.data, X.indices, X.indptr))), X.shape)
    return array(X)


def sample(kind, rows=400, width=40):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, width), np.float32)
    scores = X[:, : width // 3].sum(1) / width**0.5 + 0.3 * rng.normal(size=rows)
    if kind == "sparse":
        return sparse.csr_matrix(X * (np.abs(X) > 1), dtype=float), scores
    return {"by column": np.asfortranarray(X), "half": X.astype(np.float16)}.get(kind, X), scores


@pytest.fixture
def _small_blocks(monkeypatch):
    monkeypatch.setattr(mapped, "COPIED", 2000)
    monkeypatch.setattr(mapped, "_ENTRIES", 4000)
    monkeypatch.setattr(mapped, "COLUMN_RUN", 50)


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("kind", KINDS)
def test_selections_agree_with_numpy(tmp_path, kind):
    X = sample(kind)[0]
    matrix, values = as_matrix(stored(tmp_path, X), HOST), (X.toarray() if kind == "sparse" else X).astype(float)
    assert checksum(matrix.arrays()) == checksum(as_plain_matrix(X, HOST).arrays())
    rows, columns, factors = torch.arange(300).repeat_interleave(2)[::3], torch.arange(1, 40, 2), torch.arange(1.0, 21)
    matrix = matrix.rows(slice(50, 390)).rows(rows).columns(columns).scaled(factors.double())
    values = values[50:390][rows][:, columns] * factors.numpy()
    assert isinstance(matrix, mapped.MappedMatrix) and matrix.shape == values.shape
    x, y, few = *(torch.randn(3, size, dtype=torch.float64) for size in values.shape[::-1]), torch.tensor([0, 7])
    np.testing.assert_allclose(matrix.apply(x), x.numpy() @ values.T, atol=1e-10)
    np.testing.assert_allclose(matrix.adjoint(y), y.numpy() @ values, atol=1e-10)
    np.testing.assert_allclose(matrix.moments(y[0])[1], y[0].numpy() @ values**2, atol=1e-8)
    np.testing.assert_allclose(matrix.magnitudes(few), np.abs(values[:, few]).max(0))
    np.testing.assert_allclose(matrix.dense_columns(few), values[:, few].T)
    np.testing.assert_allclose(matrix.rows(few).apply(x), x.numpy() @ values[few].T, atol=1e-10)
    assert matrix.rows(few[:0]).apply(x).shape == (3, 0) and matrix.columns(few[:0]).adjoint(y).shape == (3, 0)


FITS = {
    "lasso": lambda X, s: Lasso(alpha=0.02, method="admm", shards=3).fit(X, s),
    "multinomial": lambda X, s: LogisticRegression(alpha=0.01, l1_ratio=1).fit(X, np.digitize(s, [-0.3, 0.3])),
    "hinge": lambda X, s: LinearSVC(alpha=0.1).fit(X, s > 0),
    "path": lambda X, s: LassoCV(alphas=3, cv=2).fit(X, s),
    "cox": lambda X, s: CoxRegressor(alpha=0.01, shards=2).fit(X, np.exp(s), strata=np.arange(len(s)) % 4),
}


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize(("kind", "fit"), [*(("sparse", fit) for fit in FITS), ("dense", "lasso"), ("dense", "hinge")])
def test_the_model_is_that_of_the_matrix_in_memory(tmp_path, kind, fit):
    X, scores = sample(kind)
    found, expected = FITS[fit](stored(tmp_path, X), scores), FITS[fit](X, scores)
    assert found.result_.converged and found.result_.objective == pytest.approx(expected.result_.objective, rel=2e-6)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_fit_allocates_far_less_than_the_matrix(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(mapped, "COPIED", 1 << 18)
    monkeypatch.setattr(mapped, "_ENTRIES", 1 << 17)
    X, scores = sample(kind, 8000, 500)
    size, X = X.data.nbytes, stored(tmp_path, X)
    model = LogisticRegressionCV(alphas=[0.01], cv=2, l1_ratio=1, standardize=True, tol=0.01)
    tracemalloc.start()  # it sees NumPy's and SciPy's arrays, which are what selections are made of
    try:
        model.fit(X, scores > 0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert model.result_.converged and np.count_nonzero(model.coef_) > 50 and peak < size / 2


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("dtype", [np.float16, np.int8])
def test_a_narrow_type_stays_mapped(tmp_path, dtype):
    X, scores = sample("dense")
    with Lasso()._task(stored(tmp_path, X.astype(dtype)), scores, None, None) as task:
        assert isinstance(task.rows.matrix, mapped.MappedMatrix)


def fit_under_a_cap(rank, size, path):
    X = np.load(path, mmap_mode="r")
    y, limits = X[:, 0] + X[:, 1] * X[:, 2] > 0, resource.getrlimit(resource.RLIMIT_DATA)
    model = LogisticRegression(alpha=0.01, standardize=True, distributed=True, tol=1e-3)
    model.fit(np.array(X[:1000]), y[:1000])  # so that the libraries have their buffers
    used = int(Path("/proc/self/status").read_text().partition("VmData:")[2].split()[0]) << 10
    resource.setrlimit(resource.RLIMIT_DATA, (used + X.nbytes * 3 // 4, limits[1]))
    try:
        with pytest.raises(OSError, match="memory"):
            mmap.mmap(-1, X.nbytes, access=mmap.ACCESS_COPY)
        with mock.patch.object(mapped, "_ENTRIES", 1 << 17):  # malloc keeps a dozen blocks
            return model.fit(X, y).result_.converged
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, limits)


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="only Linux counts mappings towards the limit")
def test_ranks_fit_with_less_writable_memory_than_a_copy_takes(tmp_path, ranks):
    np.save(tmp_path / "X.npy", np.random.default_rng(0).random((50_000, 512), np.float32) - 0.5)
    try:
        assert ranks(2).run(fit_under_a_cap, tmp_path / "X.npy") == [True, True]
    finally:
        os.remove(tmp_path / "X.npy")
