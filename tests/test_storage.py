"""Stored matrices of every type, on the CPU and on a pretend device, against dense arithmetic in float64."""

import threading
import tracemalloc
import zlib
from contextlib import contextmanager, nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import torch
from threadpoolctl import threadpool_info, threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

import torchadmm
from tests.oracle import assert_certified, task
from tests.pretend import pretend_cuda
from tests.reading import read
from torchadmm.errors import InputError
from torchadmm.estimators import inputs
from torchadmm.linalg import dense, kernels, sparse, torch_band
from torchadmm.linalg.checksum import checksum
from torchadmm.linalg.operators import as_matrix, to_host
from torchadmm.linalg.threads import one_pool, parallel, pool_size

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta", "ignore:Sparse invariant checks")

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)
HALVES = [torch.float16, torch.bfloat16]


@pytest.fixture(params=["host", "pure torch", "cuda"])
def device(request, monkeypatch):
    monkeypatch.setattr(kernels, "PURE_TORCH", request.param == "pure torch")
    with pretend_cuda() if request.param == "cuda" else nullcontext():
        yield CUDA if request.param == "cuda" else CPU


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a small matrix has several."""
    for module in (dense, sparse, torch_band):
        monkeypatch.setattr(module, "DEVICE_BYTES", 1024)
    monkeypatch.setattr(dense, "_CACHE_ENTRIES", 256)
    monkeypatch.setattr(sparse, "_BAND_ENTRIES", 128)


def sample(dtype, shape=(90, 12), density=0.45):
    """With an empty row and an empty column. Its squares overflow in float16."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal(shape) * (rng.random(shape) < density) * (400 if dtype.is_floating_point else 30)
    values[3], values[:, 5] = 0, 0
    return torch.from_numpy(values).to(dtype)


def close(found, expected, rtol=1e-12):
    np.testing.assert_allclose(found.cpu().double(), expected, rtol=0, atol=rtol * np.abs(expected).max(initial=0))


def values_of(matrix):
    return matrix.dense_columns(torch.arange(matrix.shape[1], device=matrix.device)).T


# The Matrix interface


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, *HALVES, torch.int8, torch.bool])
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_csr])
def test_every_method_agrees_with_dense_arithmetic(device, small_blocks, layout, dtype):
    given = sample(dtype)
    X, rng = given.double().numpy(), np.random.default_rng(1)
    matrix = as_matrix(given if layout == torch.strided else given.to_sparse_csr(), device)
    x, y, w = rng.standard_normal((3, 12)), rng.standard_normal((3, 90)), rng.random(90)
    rows, columns = np.sort(rng.integers(0, 90, 90)), np.array([0, 4, 5, 11])

    def put(array, precision=None):
        return torch.from_numpy(array).to(device, precision)

    assert len(matrix.cuts(1, torch.float64)) > 1 or (dtype, layout) == (torch.float64, torch.strided)
    for precision, rtol in [(torch.float64, 1e-12), (torch.float32, 1e-5)]:
        for k in (0, slice(None)):
            close(matrix.apply(put(x[k], precision)), x[k] @ X.T, rtol)
            close(matrix.adjoint(put(y[k], precision)), y[k] @ X, rtol)
            for found, power in zip(matrix.moments(put(y[k], precision)), (1, 2), strict=True):
                close(found, y[k] @ X**power, rtol)
    close(matrix.magnitudes(put(columns)), np.abs(X[:, columns]).max(0))
    close(values_of(matrix), X)
    close(values_of(matrix.scaled(put(x[0] * 1e200))), X * (x[0] * 1e200))
    close(values_of(matrix.rows(slice(7, 70))), X[7:70])
    close(matrix.rows(put(rows)).adjoint(put(w)), w @ X[rows])
    close(matrix.columns(put(columns)).rows(put(rows)).apply(put(x[0, :4])), X[rows][:, columns] @ x[0, :4])
    close(matrix.for_outputs(1 << 22).adjoint(put(y)), y @ X)
    blocks = list(matrix.dense_rows(put(rows), 7))
    assert max(map(len, blocks)) == 7
    close(torch.cat(blocks), X[rows])
    close(matrix.columns(put(columns[:0])).apply(put(x[:, :0])), np.zeros((3, 90)))
    close(matrix.rows(put(rows[:0])).adjoint(put(y[:, :0])), np.zeros((3, 12)))
    if matrix.sparse:
        close(matrix.gram(put(w)), X.T * w @ X)


def test_as_many_rows_as_a_sparse_matrix_has_need_not_be_all_of_them():
    X, rows = np.diag([1.0, 2.0, 3.0]), torch.tensor([0, 0, 2])
    close(values_of(as_matrix(sp.csr_array(X), CPU).rows(rows)), X[rows])


def test_every_sparse_layout_is_read_and_repeated_entries_add_up(device):
    X = sample(torch.float16)
    for given in (X.to_sparse(), X.to_sparse_csc(), X.to_sparse_bsr((2, 3)), X.to_sparse(1)):
        close(values_of(as_matrix(given.to(device), device)), X.double().numpy())
    values = torch.tensor([2048.0, 5.0, 1.0], dtype=torch.float16)  # 2049 is no float16
    for given in (
        torch.sparse_coo_tensor([[1, 1, 1], [2, 0, 2]], values, (2, 3)),
        torch.sparse_csr_tensor([0, 0, 3], [2, 0, 2], values, (2, 3)),
    ):
        close(as_matrix(given.to(device), device).moments(torch.ones(2, device=device))[1], [25, 0, 2049**2], 1e-7)


def test_long_integers_of_a_sparse_tensor_are_not_rounded():
    X = torch.tensor([[0, 2**40 + 1]]).to_sparse()
    assert to_host(X).toarray().tolist() == values_of(as_matrix(X, CPU)).tolist() == [[0, 2**40 + 1]]


def test_a_malformed_tensor_is_refused(device):
    for given in (
        torch.sparse_coo_tensor([[0, 1], [3, 0]], [1.0, 1.0], (2, 3)),
        torch.sparse_csr_tensor([0, 1, 2], [0, -1], [1.0, 1.0], (2, 3)),
        torch.sparse_csr_tensor([0, 3, 2], [0, 1], [1.0, 1.0], (2, 3)),
    ):
        with pytest.raises(InputError, match="do not fit its shape"):
            as_matrix(given.to(device), device)
    with pytest.raises(InputError, match="real numbers"):
        as_matrix(torch.ones(2, 2, dtype=torch.complex64, device=device), device)


@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse_csr])
def test_autocast_does_not_reach_the_products(monkeypatch, form):
    monkeypatch.setattr(kernels, "PURE_TORCH", True)
    X = sample(torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        close(as_matrix(form(X), CPU).apply(X[:2]), (X[:2].double() @ X.double().T).numpy(), 1e-6)


# What a device does


def test_a_pass_in_float64_widens_each_block_once_and_never_waits(small_blocks):
    with pretend_cuda() as gpu:
        X, weights = sample(torch.float32).cuda(), torch.ones(90, dtype=torch.float64, device=CUDA)
        matrix = as_matrix(X, CUDA)
        for work in (matrix.moments, matrix.adjoint, lambda w: matrix.apply(w[:12])):
            gpu.clear()
            with Largest() as largest:
                work(weights)
            assert gpu.cast_bytes.total() + gpu.promoted_bytes.total() == 2 * X.nbytes
            assert largest.bytes <= dense.DEVICE_BYTES and not gpu.waits
        assert len(matrix.cuts(1, torch.float32)) == 1


def test_a_sparse_tensor_on_the_device_is_used_where_it_is():
    X = sp.csr_array(sample(torch.float32).numpy())
    with pretend_cuda() as gpu:
        given = torch.sparse_csr_tensor(*map(torch.from_numpy, (X.indptr, X.indices, X.data)), X.shape).cuda()
        weights, columns = torch.ones(90, device=CUDA), torch.arange(4, device=CUDA)
        gpu.clear()
        matrix = as_matrix(given, CUDA)
        matrix.moments(weights), matrix.apply(weights[:12])
        assert gpu.waits == 1  # whether it is well formed
        assert gpu.cast_bytes.total() < X.data.nbytes
        matrix.columns(columns).apply(weights[:4])
        assert gpu.waits == 2  # the selection's size
        values, indices, _ = matrix.arrays()
        assert (values.data_ptr(), indices.data_ptr()) == (given.values().data_ptr(), given.col_indices().data_ptr())


def test_a_sparse_fit_uploads_its_data_once_and_reads_little(tmp_path):
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.random((8000, 80), dtype=np.float32) * (rng.random((8000, 80)) < 0.4))
    problem = task("logistic").but(X=X, y=(X[:, :5].sum(1) + rng.logistic(size=8000) / 4 > 1).astype(int), alpha=3e-3)
    size = X.data.nbytes + X.indices.nbytes
    with pretend_cuda() as gpu:
        model = problem.fit(device="cuda", checkpoint=tmp_path)
    assert problem.objective(model) == pytest.approx(problem.objective(problem.fit(tol=1e-9)), rel=1e-6)
    assert size < gpu.upload_bytes.total() < 1.25 * size, gpu.report()
    assert gpu.read_bytes.total() < 0.1 * size, gpu.report()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.uint8])
def test_a_checksum_sees_values_signs_and_order_and_reads_one_number(dtype):
    X = sample(dtype)
    assert checksum([X.T]) == zlib.crc32(X.T.contiguous().view(torch.uint8).numpy())
    signs, one = X.clone(), X.clone()
    signs[:2], one[3, 5] = -signs[:2], 1
    with pretend_cuda() as gpu:
        sums = [checksum([each.cuda()]) for each in (X, X.T.contiguous().T, signs, one, X.flip(0), X.flip(1))]
    assert sums[0] == sums[1] and len(set(sums)) == 5
    assert gpu.read_bytes.total() == 4 * len(sums) and not gpu.cast_bytes


# Half precision in the estimators


class Largest(TorchDispatchMode):
    """The bytes of the largest tensor that an operator makes."""

    bytes = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            own = [a.data_ptr() for a in args if isinstance(a, torch.Tensor) and a.layout == torch.strided]
            self.bytes = self.bytes if op.is_view or result.data_ptr() in own else max(self.bytes, result.nbytes)
        return result


@cache
def rounded(loss, dtype, sparse):
    """A problem whose values that type holds exactly, and its optimum."""
    problem = task(loss, sparse=sparse, l1_ratio=0.5, columns=12)
    X = torch.from_numpy(problem.X.toarray() if sparse else problem.X).to(dtype)
    problem = problem.but(X=X.double().numpy())
    return X, problem, problem.optimum()


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize(("loss", "sparse"), [("squared", False), ("logistic", True), ("multinomial", False)])
def test_half_precision_gives_the_optimum_of_its_values(device, loss, sparse, dtype):
    X, problem, best = rounded(loss, dtype, sparse)
    X = (X.to_sparse_csr() if sparse else X).to(device)
    kind = torchadmm.ElasticNet if loss == "squared" else torchadmm.LogisticRegression
    model = kind(alpha=problem.alpha, l1_ratio=problem.l1_ratio).fit(X, problem.y)
    assert_certified(problem, model, best)
    found = model.predict(X) if loss == "squared" else model.decision_function(X)
    np.testing.assert_allclose(found, (problem.X @ model.coef_.T + model.intercept_).squeeze(), atol=1e-12)


def awkward(dtype, shape=(120, 6)):
    """Columns whose squares overflow or underflow in their own type, one far off centre, and a constant one."""
    rng, info = np.random.default_rng(0), torch.finfo(dtype)
    X = rng.standard_normal(shape)
    y = X[:, :4] @ rng.standard_normal((4, 3)) + rng.standard_normal((shape[0], 3))
    X[:, :5] = X[:, :5] * [info.max / 8, info.tiny, 1, 1, 0] + [0, 0, 40, 0, 7]
    return torch.from_numpy(X).to(dtype), y


ESTIMATORS = {
    "lasso": (torchadmm.Lasso, {"alpha": 0.05, "method": "admm", "shards": 2}, lambda y: y[:, 0]),
    "targets": (torchadmm.ElasticNet, {"alpha": 0.05}, lambda y: y),
    "huber": (torchadmm.HuberRegressor, {}, lambda y: y[:, 0]),
    "quantile": (torchadmm.QuantileRegressor, {"alpha": 0.05}, lambda y: y[:, 0]),
    "poisson": (torchadmm.PoissonRegressor, {}, lambda y: np.abs(y[:, 0]).round()),
    "hinge": (torchadmm.LinearSVC, {"alpha": 0.05}, lambda y: y[:, 0] > 0),
    "lasso cv": (torchadmm.LassoCV, {"alphas": 4, "cv": 2}, lambda y: y[:, 0]),
    "logistic cv": (torchadmm.LogisticRegressionCV, {"alphas": 3, "cv": 2}, lambda y: y[:, 0] > 0),
}


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_fit_awkward_half_columns_as_they_do_float64(name, dtype):
    (kind, options, target), (X, y) = ESTIMATORS[name], awkward(dtype)
    ours, wide = (kind(standardize=True, **options).fit(each, target(y)) for each in (X, X.double()))
    assert ours.result_.converged and ours.result_.objective == pytest.approx(wide.result_.objective, rel=1e-6)
    assert ours.score(X, target(y)) == pytest.approx(wide.score(X.double(), target(y)), abs=1e-3)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64])
def test_integers_are_fitted_on_a_device_and_short_ones_travel_as_they_are(dtype):
    X = sample(dtype, (400, 40)).numpy()
    problem = task("squared").but(X=X, y=X[:, :3] @ [1.0, -2.0, 3.0] + np.sin(np.arange(400)), alpha=0.1)
    with pretend_cuda() as gpu:
        model = problem.fit(device="cuda")
    assert_certified(problem, model, problem.but(X=X.astype(float)).optimum())
    assert max(gpu.upload_bytes.values()) == X.nbytes


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
@pytest.mark.parametrize("form", [torch.Tensor.half, torch.Tensor.bfloat16, lambda X: X.half().to_sparse_csr()])
def test_what_is_not_finite_is_named(device, form, value, word):
    X, y = sample(torch.float32), np.arange(90) % 2
    model = torchadmm.Lasso(alpha=1e9).fit(form(X), y)  # a coefficient of zero hides nothing
    X[17, 4] = value
    with pytest.raises(InputError, match=f"X contains {word} in row 17, column 4"):
        torchadmm.LogisticRegression().fit(form(X).to(device), y)
    with pytest.raises(ValueError, match=f"X contains {word}"):
        model.predict(form(X).to(device))


@pytest.mark.parametrize("form", ["bfloat16", "frame", "arrow", "map", "wide"])
def test_no_widened_copy_is_made(form, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 60_000) if form == "wide" else (30_000, 200), dtype=np.float32).astype(np.float16)
    y, size = X[:, :2].astype(float), X.nbytes
    model = torchadmm.Ridge() if form == "wide" else torchadmm.LogisticRegression(alpha=0.1)
    if form == "map":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    elif form == "arrow":  # its columns lie apart, so they are copied into a matrix
        X, size = pa.table({f"x{j}": column for j, column in enumerate(X.T)}), 1.5 * size
    elif form != "wide":
        X = pd.DataFrame(X) if form == "frame" else torch.from_numpy(X).bfloat16()
    y = y if form == "wide" else y[:, 0] > 0
    tracemalloc.start()
    try:
        with Largest() as largest:
            assert model.fit(X, y).score(X, y) > 0.9
        in_numpy = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert max(largest.bytes, in_numpy) < size


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_many_targets_may_be_in_float16_too(method):
    X, y = awkward(torch.float16)
    y = torch.from_numpy(y * 1000 + 9000).half()  # even their sums overflow
    assert inputs.targets(torchadmm.Ridge(), y, len(y), columns=True).dtype == np.float16
    ours, wide = (torchadmm.Ridge(method=method).fit(*pair) for pair in ((X, y), (X.double(), y.double())))
    assert ours.result_.converged and ours.result_.objective == pytest.approx(wide.result_.objective, rel=1e-6)


def fit_own_type(rank, size):
    X, problem, _ = rounded("logistic", torch.float16, True)
    own = [X[:100].to_sparse_csr(), X[100:].double(), X[:0]][rank]
    y = [problem.y[:100], problem.y[100:], problem.y[:0]][rank]
    return torchadmm.LogisticRegression(alpha=problem.alpha, l1_ratio=problem.l1_ratio, distributed=True).fit(own, y)


def test_ranks_may_differ_in_type_and_layout(ranks):
    _, problem, best = rounded("logistic", torch.float16, True)
    for model in ranks(3).run(fit_own_type):
        assert_certified(problem, model, best)


@pytest.mark.parametrize("form", [torch.Tensor.bfloat16, lambda A: A.half().to_sparse_csr()])
def test_a_half_matrix_in_a_term_gives_the_least_squares_solution(device, form):
    A, b = form(sample(torch.float64)[:, :5] / 400), torch.arange(90.0, dtype=torch.float64)
    term, start = torchadmm.LeastSquares(A.to(device), b.to(device)), b.new_zeros(5, device=device)
    result = torchadmm.solve_two_block(term, None, start, tol=1e-10)
    close(result.x, np.linalg.lstsq(A.to_dense().double().numpy(), b.numpy())[0], 1e-8)


@pytest.mark.parametrize("beside", [None, "int8", "int16", "text"])
@pytest.mark.parametrize("form", ["columns", "lists"])
def test_parquet_keeps_float16_unless_other_columns_need_more(tmp_path, form, beside):
    X = sample(torch.float16).numpy()
    columns = {"x": pa.array(list(X))} if form == "lists" else {f"x{j}": column for j, column in enumerate(X.T)}
    other = {"int8": np.full(90, 7, np.int8), "int16": np.full(90, 2049, np.int16), "text": ["a", "b"] * 45}.get(beside)
    pq.write_table(pa.table({"y": np.arange(90.0), **columns, **({"z": other} if beside else {})}), tmp_path / "data")
    found = read(tmp_path / "data", target="y").X
    assert (found.dtype == np.float16) == (beside in (None, "int8"))
    expected = np.column_stack([X, other]) if beside in ("int8", "int16") else X
    assert np.array_equal(found.toarray()[:, :12] if beside == "text" else found, expected)


# Threads


@contextmanager
def torch_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def elsewhere(function):
    found = []
    (thread := threading.Thread(target=lambda: found.append(function()))).start()
    thread.join()
    return found[0]


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_every_thread_keeps_its_count_through_nested_overlapping_and_failing_fits():
    def fit(own=None):
        if own:
            torch.get_num_threads(), torch.set_num_threads(own), elsewhere(lambda: torch.set_num_threads(3))
        before = torch.get_num_threads()
        with one_pool():
            inside = torch.get_num_threads(), pool_size()
        return before, inside, torch.get_num_threads()

    with torch_threads(3):
        with pytest.raises(KeyError), one_pool():
            assert parallel(lambda _: fit(), range(3)) == [(1, (1, 1), 1)] * 3
            assert fit() == (1, (1, 3), 1)
            assert elsewhere(fit) == (3, (1, 3), 3)
            assert elsewhere(lambda: fit(2)) == (2, (1, 2), 2)
            assert elsewhere(lambda: fit(1)) == (1, (1, 1), 1)
            raise KeyError
        assert (torch.get_num_threads(), elsewhere(torch.get_num_threads), pool_size()) == (3, 3, 1)


def test_a_device_has_one_launching_thread_and_the_hosts_algebra_has_the_rest():
    with torch_threads(2), threadpool_limits(3, "blas"):
        with one_pool(CUDA):
            assert set(parallel(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}
            assert blas_threads() == {2}
            with one_pool():
                assert blas_threads() == {1}
        assert blas_threads() == {3}
