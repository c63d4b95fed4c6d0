"""What the two-block and non-convex solvers ask of a device, and what they do when it is full."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import fft

import torchadmm as ta
from tests.device_cases import IMAGE, ZERO, X, Y, differences
from tests.pretend import pretend_cuda
from torchadmm import LeastSquares, methods, penalties
from torchadmm.linalg.cosine import dct, inverse_dct

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")


def gpu_tensor(values):
    return torch.tensor(values, device="cuda")


def steady(solve, iterations=4, **options):
    """The counts of the iterations after the first, and their rows."""
    with pretend_cuda() as gpu:
        result = solve(max_iter=1 + iterations, callback=lambda row: row.iteration > 1 or gpu.clear(), **options)
    assert result.n_iter == 1 + iterations
    return gpu, result.history[1:]


@pytest.mark.parametrize("shape", [(1,), (7,), (4, 5), (3, 1, 6)])
def test_the_cosine_transform_on_a_device_is_scipys(shape):
    values = np.random.default_rng(0).standard_normal(shape)
    with pretend_cuda() as gpu:
        forward, backward = dct(gpu_tensor(values)), inverse_dct(gpu_tensor(values))
        assert gpu.waits == 2
        np.testing.assert_allclose(forward.cpu(), fft.dctn(values, norm="ortho"), atol=1e-14)
        np.testing.assert_allclose(backward.cpu(), fft.idctn(values, norm="ortho"), atol=1e-14)


@pytest.mark.parametrize("wrap", [False, True])
def test_an_image_stays_on_its_device(wrap):
    def denoise(**options):
        image = gpu_tensor(IMAGE)
        M = partial(differences, wrap=wrap)
        return ta.solve_two_block(LeastSquares(1, image), penalties.L1(0.1), image, M=M, **options)

    gpu, rows = steady(denoise, 8)
    assert gpu.read_bytes.total() < IMAGE.nbytes / 4 and not gpu.uploads, gpu.report()
    assert gpu.waits <= 6 * len(rows), gpu.report()


@pytest.mark.parametrize("penalty", [penalties.L1(0.1), penalties.Simplex(), penalties.L2Ball(center=ZERO + 0.1)])
def test_steps_that_are_proxes_wait_a_few_times(penalty):
    def solve(**options):
        return ta.solve_two_block(LeastSquares(X, Y), penalty, gpu_tensor(ZERO), **options)

    gpu, rows = steady(solve, 8, method=methods.gradient_descent(), rho=40.0)
    assert gpu.waits <= 6 * len(rows) and not gpu.uploads, gpu.report()


def test_a_nonconvex_step_waits_a_few_times():
    def solve(**options):
        return ta.solve_nonconvex(LeastSquares(X, Y), gpu_tensor(ZERO), np.ones((1, 6)), [1.0], **options)

    gpu, rows = steady(solve, rho=2.0, blocks=[3, 3], penalty=penalties.Box(0, 1))
    assert gpu.waits <= 20 * len(rows) + 6 * sum(row.inner_steps for row in rows), gpu.report()


@pytest.mark.parametrize(
    "solve",
    [
        lambda f, x0: ta.solve_two_block(penalties.L2(1.0), f, x0, tol=0.1),
        lambda f, x0: ta.solve_nonconvex(f, x0, np.ones((1, 2)), [1.0], rho=2.0, tol=0.1),
        lambda f, x0: ta.solve_nonconvex(f, x0, np.ones((1, 2)), [1.0], tol=0.1),
    ],
)
def test_no_test_passes_because_the_device_is_out_of_memory(solve):
    def run(failing):
        calls = []

        def value(x):
            calls.append(None)
            if len(calls) == failing:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return (x - 1).square().sum() / 2

        converged = solve(ta.SmoothFunction(value, gradient=lambda x: x - 1), torch.zeros(2).double()).converged
        return converged, len(calls)

    converged, count = run(None)
    assert converged
    for failing in range(1, count + 1, 2):
        with pytest.raises(torch.OutOfMemoryError):
            run(failing)


def sharing_that_runs_out_of_memory(rank, size):
    def run(failing):
        calls = []

        def value(x):
            calls.append(None)
            if len(calls) == failing and rank == 1:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return (x - 1).square().sum() / 2

        f = ta.SmoothFunction(value, gradient=lambda x: x - 1, hessian=lambda x: 1.0)
        ta.solve_sharing(f, penalties.L2(1.0), torch.zeros(2).double(), tol=0.1, distributed=True, timeout=20)
        return len(calls)

    count = run(None)
    for back in 2, 5:  # in the last test of the objective
        with pytest.raises(ta.PeerError, match="out of memory"):
            run(count - back)


def test_every_rank_hears_that_one_is_out_of_memory(ranks):
    ranks(2).run(sharing_that_runs_out_of_memory)
