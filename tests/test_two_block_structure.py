"""The structure that a two-block problem's x-step finds, and the limits that its long products keep."""

import time
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchadmm import ConvergenceWarning, LeastSquares, methods, solve_sharing, solve_two_block
from torchadmm.linalg.structure import Banded, Convolution
from torchadmm.penalties import L1, GroupL2, NuclearNorm

RANDOM = np.random.default_rng(0)
IMAGE = torch.tensor(np.kron(RANDOM.random((4, 5)), np.ones((11, 10))) + 0.1 * RANDOM.standard_normal((44, 50)))


def differences(size, order=1):
    return sp.csr_array(np.diff(np.eye(size), order, axis=0))


def reflecting(x):
    return torch.stack([x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:])])


def wrapping(x):
    return torch.stack([x.roll(1, 0) - x, x.roll(1, 1) - x])


GRID = sp.vstack([sp.kron(differences(44), sp.eye(50)), sp.kron(sp.eye(44), differences(50))]).tocsr()


def assert_denoised(result, b, apply, strength, norms=torch.abs):
    """By the duality gap. Any y in the dual ball bounds the optimum below by min ½‖x − b‖² + yᵀMx."""
    y = result.y / (norms(result.y) / strength).clamp(min=1)
    pulled = torch.autograd.functional.vjp(apply, b, y)[1]
    upper = (result.x - b).square().sum() / 2 + strength * norms(apply(result.x)).sum()
    assert result.converged and upper - ((pulled * b).sum() - pulled.square().sum() / 2) <= 1e-5 * upper


@pytest.mark.parametrize(("apply", "solver"), [(reflecting, "dct"), (wrapping, "fft")])
def test_an_image_is_denoised_by_a_transform(apply, solver):
    g = GroupL2(0.05, torch.arange(IMAGE.numel()).reshape(IMAGE.shape))
    result = solve_two_block(LeastSquares(1, IMAGE), g, IMAGE, M=apply)
    assert result.x_solver == solver
    assert_denoised(result, IMAGE, apply, 0.05, norms=lambda v: v.norm(dim=0))


def test_a_flattened_image_is_still_a_grid():
    b = IMAGE.reshape(-1)
    result = solve_two_block(LeastSquares(1, b), L1(0.05), b, M=GRID)
    assert result.x_solver == "dct"
    assert_denoised(result, b, torch.tensor(GRID.toarray()).mv, 0.05)


def test_a_graph_is_denoised_by_a_sparse_factor():
    order = np.random.default_rng(0).permutation(IMAGE.numel())
    b, edges = IMAGE.reshape(-1)[order], GRID[:, order]
    result = solve_two_block(LeastSquares(1, b), L1(0.05), b, M=edges)
    assert result.x_solver == "sparse_ldl" and result.n_iter < 200
    assert_denoised(result, b, torch.tensor(edges.toarray()).mv, 0.05)


def test_a_function_of_near_pixels_is_measured_for_a_sparse_factor():
    """Where the weights of the pixels differ, the x-step is no convolution."""
    scale = torch.tensor(np.random.default_rng(0).uniform(0.5, 2, IMAGE.shape))

    def apply(x):
        return reflecting(scale * x)

    result = solve_two_block(LeastSquares(1, IMAGE), L1(0.05), IMAGE, M=apply)
    assert result.x_solver == "sparse_ldl" and result.n_iter < 200
    assert_denoised(result, IMAGE, apply, 0.05)


@pytest.mark.parametrize(("order", "strength"), [(1, 3.0), (2, 300.0), (3, 3000.0)])
def test_a_long_series_is_filtered_by_a_banded_factor(order, strength):
    b = torch.tensor(np.sin(np.arange(3000) / 200) + 0.3 * np.random.default_rng(order).standard_normal(3000))
    result = solve_two_block(LeastSquares(1, b), L1(strength), b, M=lambda x: x.diff(n=order))
    assert result.x_solver == "banded_cholesky" and result.n_iter < 300
    assert_denoised(result, b, lambda x: x.diff(n=order), strength)


def test_one_stray_entry_is_no_structure():
    like, laplacian = torch.zeros(2200, dtype=torch.float64), (GRID.T @ GRID).tolil()
    chain = (differences(2200).T @ differences(2200)).tolil()

    def product(matrix):
        return lambda v: torch.from_numpy(matrix.tocsr() @ v.numpy())

    assert Banded.find(product(chain), like) == Banded(1)
    assert Convolution.find(product(laplacian), like, (2200,)) == Convolution((44, 50), "dct")
    for matrix in chain, laplacian:
        matrix[300, 900] = matrix[900, 300] = 1e-3
    assert Banded.find(product(chain), like) is None
    assert Convolution.find(product(laplacian), like, (2200,)) is None


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
@pytest.mark.parametrize("threshold", [0.0, 1e-6, 0.1, 3.0, 100.0])
def test_singular_values_are_thresholded(shape, threshold):
    matrix = np.random.default_rng(0).standard_normal(shape)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    expected = left * np.maximum(values - threshold, 0) @ right
    np.testing.assert_allclose(NuclearNorm(1.0).prox(torch.tensor(matrix), threshold), expected, atol=1e-12)


def test_a_term_that_is_detached_only_at_the_answer_is_found():
    def loss(x):
        return 1e6 * (x - 1).square().sum() + x.detach().sum()

    far = torch.full((3,), 50.0, dtype=torch.float64)
    for solve in solve_two_block, solve_sharing:
        with pytest.warns(ConvergenceWarning) as caught:
            assert not solve(loss, None, far, max_iter=100).converged
        assert "detach" in str(caught[0].message)


X = torch.tensor(RANDOM.standard_normal((300, 150)).cumsum(1))
SLOW = {
    "two blocks": lambda slow, **limit: solve_two_block(LeastSquares(slow, X[:, 0]), L1(1.0), 0 * X[0], **limit),
    "a constraint": lambda slow, **limit: solve_two_block(None, L1(1.0), 0 * X[0], M=slow, c=X[:, 0].sin(), **limit),
    "a preset": lambda slow, **limit: solve_two_block(
        LeastSquares(slow, X[:, 0]), L1(1.0), 0 * X[0], method=methods.gradient_descent(), **limit
    ),
    "sharing": lambda slow, **limit: solve_sharing(L1(1.0), LeastSquares(1, X[:, 0]), [0 * X[0]] * 2, A=slow, **limit),
}


@pytest.mark.parametrize("limit", [0.1, 2.0, 5.0])
@pytest.mark.parametrize("name", SLOW)
def test_time_limit_holds_in_the_set_up_and_in_a_factorisation(name, limit):
    """On a clock that only the products move."""
    now = [time.monotonic()]

    def slow(x):
        now[0] += 0.02
        return X @ x

    began = now[0]
    with patch("time.monotonic", lambda: now[0]), pytest.warns(ConvergenceWarning):
        result = SLOW[name](slow, time_limit=limit)
    assert result.status == "time_limit" and now[0] - began <= limit + 1
