"""The linear algebra, against NumPy on explicit matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchadmm.linalg.dense import dense_block
from torchadmm.linalg.iterative import largest_eigenvalue, nystrom, pcg
from torchadmm.linalg.kernels import fold, unfold
from torchadmm.linalg.operators import as_matrix
from torchadmm.linalg.threads import one_pool
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.low_rank import LimitedMemory


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("size", [1, 2, 3, 8, 9])
def test_folding_halves_a_symmetric_matrix_and_loses_nothing(size):
    matrix = random(size, size) + random(size, size).T
    assert torch.equal(unfold(fold(matrix)), matrix)
    assert fold(matrix).numel() <= (size + 1) ** 2 / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_products_shared_among_threads(layout, dtype):
    X = (random(9000, 200).numpy() * (random(9000, 200, seed=1).numpy() > 0)).astype(dtype)
    x, y, columns, before = random(2, 200), random(2, 9000), torch.arange(0, 200, 3), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with one_pool():
            matrix = as_matrix(layout(X), torch.device("cpu"))
            found = [matrix.apply(x), matrix.adjoint(y), matrix.moments(y[0])[1], matrix.columns(columns).adjoint(y)]
    finally:
        torch.set_num_threads(before)
    X, x, y = X.astype(float), x.numpy(), y.numpy()
    for ours, expected in zip(found, [x @ X.T, y @ X, y[0] @ X**2, y @ X[:, ::3]], strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-10)


def test_pcg_ends_after_as_many_products_as_distinct_eigenvalues():
    basis = torch.linalg.qr(random(30, 30)).Q
    matrix, right = basis * torch.tensor([1.0, 10.0, 100.0]).repeat(10) @ basis.T, random(30)
    x, _, products, _ = pcg(matrix.mv, right, lambda r: r, lambda r, _: r.norm() < 1e-9)
    assert products == 3
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), atol=1e-10)


def test_nystrom_and_power_iteration_recover_a_matrix_of_low_rank():
    root = random(4, 50) * torch.tensor([[8.0], [4.0], [2.0], [1.0]])
    matrix = root.T @ root
    eigenvalues, vectors = nystrom(lambda v: v @ matrix, matrix[0], 10)
    np.testing.assert_allclose(vectors.T * eigenvalues @ vectors, matrix, atol=1e-6)
    assert largest_eigenvalue(matrix.mv, matrix[0]) == pytest.approx(np.linalg.eigvalsh(matrix)[-1])


@pytest.mark.parametrize("secants", [5, 31])  # the second overruns the memory
def test_the_compact_model_is_the_explicit_bfgs_matrix(secants):
    hessian, compact = random(40, 12).T @ random(40, 12), LimitedMemory.of(torch.ones(12, dtype=torch.float64))
    for step in random(secants, 12, seed=1):
        compact = compact.corrected(step, hessian @ step)
    explicit = Assembled(compact.diagonal.diag())
    for step in random(secants, 12, seed=1)[-24:]:
        explicit = explicit.corrected(step, hessian @ step)
    right, shift, free = random(12), random(12).abs(), torch.arange(12) % 3 > 0
    expected = np.linalg.solve((explicit.matrix + shift.diag())[free][:, free], right[free])
    for model in (compact, explicit):
        np.testing.assert_allclose(model.apply(step), hessian @ step)
        np.testing.assert_allclose(model.solve_free(free, shift, right)[free], expected)
        np.testing.assert_allclose(explicit.apply(model.solver(0 * shift)(right)), right)


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int8])
def test_a_large_matrix_widens_its_blocks_as_torch_does(dtype, by_column):
    values = torch.arange(35).reshape(5, 7).to(dtype)
    values = values.T if by_column else values
    found, expected = dense_block(values, torch.float64, 10**9).values, values.double()
    assert torch.equal(found, expected) and found.stride() == expected.stride() and found.data_ptr() % 64 == 0
