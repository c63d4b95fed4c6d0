"""What large problems call on: blocks for many classes, products for a hinge, float32, slices, and an early gap."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.special import logsumexp
from sklearn import linear_model, svm
from torch.utils._python_dispatch import TorchDispatchMode

import torchadmm as ta
from tests.oracle import assert_certified, task
from tests.stray import meta_by_default
from torchadmm.linalg import dense, kernels
from torchadmm.metrics.secants import Secants
from torchadmm.problems.linear import cost, gram
from torchadmm.problems.linear.newton import NewtonStrategy

ALPHA = 1e-3


@cache
def embeddings(rows=1500, width=120, classes=52):
    """Correlated float32 columns, and classes of unequal size."""
    rng = np.random.default_rng(0)
    X = np.maximum(rng.standard_normal((rows, 12)) @ rng.standard_normal((12, width)), 0).astype(np.float32)
    scores = X @ rng.standard_normal((width, classes)) / 12 + rng.gumbel(size=(rows, classes))
    y = (scores - scores.mean(0) + np.linspace(0, 2, classes)).argmax(1)
    y[:classes] = np.arange(classes)
    return X, y


@cache
def words(rows=1500, width=8000, classes=2):
    """Rows of unit length, whose columns' frequencies follow Zipf's law."""
    rng = np.random.default_rng(1)
    columns = (width ** rng.random(rows * 25)).astype(int) - 1
    X = sp.csr_array((np.full(len(columns), 0.2), (np.arange(len(columns)) // 25, columns)), (rows, width))
    scores = X @ rng.standard_normal((width, classes)) * 3 + rng.gumbel(size=(rows, classes))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X, (scores - scores.mean(0)).argmax(1)


def log_loss(X, y, model, alpha, l1_ratio=0.0):
    scores, w = X.astype(float) @ model.coef_.T + model.intercept_, model.coef_
    scores = np.column_stack([0 * scores, scores]) if len(w) == 1 else scores
    penalty = l1_ratio * abs(w).sum() + (1 - l1_ratio) * (w * w).sum() / 2
    return (logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]).mean() + alpha * penalty


@cache
def least_log_loss(data, *shape, alpha=ALPHA):
    X, y = data(*shape)
    X = X.astype(float)
    X = X if sp.issparse(X) else X - X.mean(0)  # the intercept takes up the shift, and CG needs far fewer steps
    peer = linear_model.LogisticRegression(C=1 / (alpha * len(y)), solver="newton-cg", tol=1e-8, max_iter=1000)
    return log_loss(X, y, peer.fit(X, y), alpha)


def assert_optimal(model, data, *shape, tol=1e-6):
    objective = log_loss(*data(*shape), model, ALPHA)
    assert model.result_.converged and model.result_.objective == pytest.approx(objective, rel=1e-12)
    assert -1e-11 <= objective / least_log_loss(data, *shape) - 1 <= model.result_.gap + 1e-13 <= tol + 1e-13


@pytest.fixture
def models(monkeypatch):
    """The curvature that proximal Newton has measured, in order."""
    seen, measure = [], NewtonStrategy._measure
    monkeypatch.setattr(NewtonStrategy, "_measure", lambda *given: seen.append(given[2].metric) or measure(*given))
    return seen


@pytest.fixture(params=["host", "pure torch"])
def backend(request, monkeypatch):
    monkeypatch.setattr(kernels, "PURE_TORCH", request.param == "pure torch")
    return meta_by_default if request.param == "pure torch" else nullcontext


def test_many_classes_go_from_one_shared_block_to_a_block_each(models, backend):
    with backend():
        model = ta.LogisticRegression(alpha=ALPHA).fit(*embeddings())
    assert_optimal(model, embeddings)
    assert models[:2] == ["kronecker", "blocks"] and model.result_.n_iter < 150


def test_blocks_beyond_their_cap_stay_shared(models, monkeypatch):
    monkeypatch.setattr(cost, "LARGEST_BLOCKS", 5 * 121**2)
    assert_optimal(ta.LogisticRegression(alpha=ALPHA).fit(*embeddings()), embeddings)
    assert set(models) == {"kronecker"}


def test_many_classes_on_sparse_rows(models, backend):
    with backend():
        model = ta.LogisticRegression(alpha=ALPHA, tol=1e-11).fit(*words(6500, 8000, 21))
    assert_optimal(model, words, 6500, 8000, 21, tol=1e-11)
    assert set(models) == {"diagonal"}


class Largest(TorchDispatchMode):
    """The largest float64 tensor that an operation returns."""

    entries = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # importing it takes seconds

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        result = operation(*arguments, **(keywords or {}))
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1.0}, {"x_solver": "pcg", "metric": "full"}], ids=str)
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_no_matrix_of_rows_by_classes_is_in_float64(layout, options):
    X, y = embeddings(30_000, 4, 20)
    with Largest() as largest:
        assert ta.LogisticRegression(alpha=0.01, **options).fit(layout(X), y).result_.converged
    assert len(y) <= largest.entries <= 20 * len(y) / 2


@pytest.mark.parametrize("options", [{}, {"shards": 3}, {"shards": 2, "x_solver": "pcg"}], ids=str)
@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_float32_is_multiplied_in_float32_and_certified_in_float64(l1_ratio, options, monkeypatch):
    problem, precisions = task("logistic", rows=3000, columns=40, l1_ratio=l1_ratio), []
    narrow, adjoint = problem.X.astype(np.float32), dense._Block.adjoint
    monkeypatch.setattr(dense._Block, "adjoint", lambda block, y: precisions.append(y.dtype) or adjoint(block, y))
    model = ta.LogisticRegression(alpha=0.01, l1_ratio=l1_ratio, tol=1e-11, **options).fit(narrow, problem.y)
    assert precisions.count(torch.float32) >= 4 and precisions[-1] == torch.float64
    problem.X[:] = narrow
    assert_certified(problem, model, problem.optimum(), 1e-11)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("shift", "scale"), [(300, 1), (1e5, 1), (0, 1e-15), (0, 1e15)])
def test_float32_of_any_place_and_size_gives_the_fit_of_the_same_values(shift, scale, fit_intercept):
    problem = task("logistic", rows=3000, columns=20)
    X = ((problem.X + shift * (np.arange(20) < 2)) * scale).astype(np.float32)
    options = {"alpha": 0.01 * scale**2, "fit_intercept": fit_intercept}
    narrow, wide = (ta.LogisticRegression(**options).fit(x, problem.y).result_ for x in (X, X.astype(float)))
    assert narrow.converged and narrow.objective == pytest.approx(wide.objective, rel=1e-6)


def hinge_loss(X, y, model, alpha):
    w = model.coef_[0]
    return np.maximum(0, 1 - (2 * y - 1) * (X @ w + model.intercept_)).mean() + alpha * w @ w / 2


@pytest.mark.parametrize("C", [0.1, 1, 10])
def test_a_text_svm_matches_liblinear(C, models, backend):
    (X, y), alpha = words(), 1 / (C * 1500)
    with backend():
        model = ta.LinearSVC(alpha=alpha, fit_intercept=False).fit(X, y)
    peer = svm.LinearSVC(C=C, loss="hinge", fit_intercept=False, tol=1e-10, max_iter=10**6, random_state=0).fit(X, y)
    assert model.result_.converged and set(models) == {"products"}
    assert -1e-9 <= hinge_loss(X, y, model, alpha) / hinge_loss(X, y, peer, alpha) - 1 <= model.result_.gap


def fit_part(rank, size, model, data, shape):
    """The last of three ranks has no rows. Also returns the length of the vectors in this rank's secants."""
    (X, y), lengths, add = data(*shape), set(), Secants.add
    rows = np.arange(rank, len(y), 2) if rank < 2 else np.arange(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Secants, "add", lambda secants, step, *rest: lengths.add(len(step)) or add(secants, step, *rest))
        return model.set_params(distributed=True).fit(X[rows], y[rows]), lengths


@pytest.mark.parametrize(
    ("data", "shape", "coordinates"),
    [(embeddings, (), 52 * 121), (words, (3000, 8000, 36), 36 * 8001), (words, (60_000, 300_000), 300_001)],
)
def test_ranks_divide_the_vectors_of_a_large_smooth_problem(ranks, data, shape, coordinates):
    fits, lengths = zip(*ranks(3).run(fit_part, ta.LogisticRegression(alpha=ALPHA), data, shape), strict=True)
    assert_optimal(fits[0], data, *shape)
    assert all(np.array_equal(fit.coef_, fits[0].coef_) for fit in fits)
    assert sum(length for (length,) in lengths) == coordinates


def test_ranks_share_the_products_of_a_text_svm(ranks):
    fits = [fit for fit, _ in ranks(3).run(fit_part, ta.LinearSVC(alpha=ALPHA), words, ())]
    peer = svm.SVC(C=1 / (ALPHA * 1500), kernel="linear", tol=1e-8).fit(*words())
    peer = type("Model", (), {"coef_": peer.coef_.toarray(), "intercept_": peer.intercept_})
    assert fits[0].result_.converged and all(np.array_equal(fit.coef_, fits[0].coef_) for fit in fits)
    assert hinge_loss(*words(), fits[0], ALPHA) == pytest.approx(hinge_loss(*words(), peer, ALPHA), rel=1e-6)


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize(("kind", "data"), [(ta.LogisticRegression, embeddings), (ta.LinearSVC, words)])
def test_a_resumed_run_takes_the_same_steps(ranks, kind, data, tmp_path):
    def fit(**options):
        return ranks(3).run(fit_part, kind(alpha=ALPHA, tol=1e-4, **options), data, ())[0][0]

    fit(checkpoint=tmp_path, max_iter=12)
    resumed, whole = fit(checkpoint=tmp_path), fit()
    assert resumed.result_.resumed_from == 12 and np.array_equal(resumed.coef_, whole.coef_)


@pytest.mark.parametrize(("data", "shape"), [(words, ()), (embeddings, ())])
def test_a_ridge_path_keeps_its_secants_and_reaches_each_optimum(data, shape):
    path = ta.fit_path(ta.LogisticRegression(), *data(*shape), alphas=[30 * ALPHA, 5 * ALPHA, ALPHA])
    assert all(result.converged for result in path.results)
    assert path.results[-1].objective == pytest.approx(least_log_loss(data, *shape), rel=1e-6)


@cache
def liblinear_loss(alpha, l1_ratio):
    X, y = words(6000, 8000)
    options = {"solver": "liblinear", "tol": 1e-6, "intercept_scaling": 10, "random_state": 0}
    peer = linear_model.LogisticRegression(C=1 / (alpha * len(y)), l1_ratio=l1_ratio, **options)
    return log_loss(X, y, peer.fit(X, y), alpha, l1_ratio)


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"shards": 2, "method": "admm"}], ids=str)
@pytest.mark.parametrize(("alpha", "l1_ratio"), [(1e-5, 0.0), (2e-4, 1.0)])
def test_a_run_that_is_cut_short_has_a_useful_gap(alpha, l1_ratio, options, backend):
    (X, y), ratios = words(6000, 8000), []
    model = ta.LogisticRegression(alpha=alpha, l1_ratio=l1_ratio, **options)
    best = log_loss(X, y, model.fit(X, y), alpha, l1_ratio)
    assert best <= liblinear_loss(alpha, l1_ratio) * (1 + 1e-6)
    for iterations in range(3, 15):
        with backend():
            model.set_params(max_iter=iterations).fit(X, y)
        error = log_loss(X, y, model, alpha, l1_ratio) / best - 1
        assert error <= model.result_.gap
        ratios += [model.result_.gap / error] if 1e-4 < error < 1e-2 else []
        if model.result_.n_iter < iterations:  # it was not cut short, so a higher limit gives this run again
            break
    assert ratios and max(ratios) < 100


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_thin_sparse_rows_give_the_gram_matrix_of_their_dense_copy(fit_intercept, monkeypatch):
    rng, compared, weighted = np.random.default_rng(0), [], gram.weighted_gram
    X = sp.hstack([rng.normal(3, 1, (40_000, 2)), sp.eye(300, format="csr")[rng.integers(300, size=40_000)]], "csr")

    def both(design, layout, rows, curvature, dtype):
        matrix = weighted(design, layout, rows, curvature, dtype)
        if dtype == torch.float32:
            compared.append(float((matrix - weighted(design, layout, rows, curvature, torch.float64)).abs().max()))
        return matrix

    monkeypatch.setattr("torchadmm.problems.linear.hessian.weighted_gram", both)
    monkeypatch.setattr(gram, "_sparse_gram", lambda *a, f=gram._sparse_gram: compared.append(0.0) or f(*a))
    y = rng.poisson(np.exp(X @ rng.normal(0, 0.2, 302)))
    assert ta.PoissonRegressor(alpha=1e-4, l1_ratio=1, fit_intercept=fit_intercept).fit(X, y).result_.converged
    assert compared[0] == 0 and 0 < max(compared) < 1e-5
