"""Every entry point takes the same forms of a function, of a linear map and of a penalty."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator

import torchadmm as ta
from torchadmm import InputError, LeastSquares, MatrixFree, SmoothFunction
from torchadmm.metrics.assembled import Assembled
from torchadmm.penalties import L1, L2, Box, ElasticNet, GroupL2, NonNegative, Simplex
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.standard import as_penalty
from torchadmm.terms.functions import as_smooth

RANDOM = np.random.default_rng(0)
A, B = torch.tensor(RANDOM.normal(size=(30, 6))), torch.tensor(RANDOM.normal(size=30))
ZERO, BEST = A.new_zeros(6), torch.linalg.lstsq(A, B).solution
OTHER = torch.ones((), dtype=torch.float64, requires_grad=True)


def squares(x):
    return (A @ x - B).square().sum() / 2


SOLVERS = {
    "consensus": lambda f: ta.solve_consensus(f, ZERO),
    "two_block": lambda f: ta.solve_two_block(f, None, ZERO),
    "sharing": lambda f: ta.solve_sharing(f, None, ZERO),
    "nonconvex": lambda f: ta.solve_nonconvex(f, ZERO, np.zeros((0, 6)), []),
}
FUNCTIONS = {
    "torch": squares,
    "least squares": LeastSquares(A, B),
    "sparse least squares": LeastSquares(sp.csr_array(A.numpy()), B.numpy()),
    "value": SmoothFunction(squares),
    "gradient": SmoothFunction(lambda x: squares(x).item(), gradient=lambda x: (A.T @ (A @ x - B)).numpy()),
}
DETACHED = {
    "wholly": lambda x: squares(x.detach()),
    "rebuilt": lambda x: torch.tensor(squares(x).item()),
    "through another tensor": lambda x: OTHER * squares(x.detach()),
    "with a path of no weight": lambda x: squares(x.detach()) + 0 * x.sum(),
    "but for its ridge": lambda x: squares(x.detach()) + 1e-3 * x @ x,
    "in its ridge": lambda x: squares(x) + x.detach() @ x.detach(),
    "beneath rounding": lambda x: (x.detach() - 1e9).square().sum().float(),
    "in a SmoothFunction": SmoothFunction(lambda x: squares(x.detach())),
}
TRACED = {
    "constant": lambda x: torch.tensor(3.0),
    "constant that needs a gradient": lambda x: 2 * OTHER,
    "kinked": lambda x: (A @ x - B).abs().sum() + x.abs().sum(),
    "steep": lambda x: (3000 * x).exp().sum(),
    "oscillating": lambda x: (1e4 * x).sin().sum(),
    "rounded": lambda x: (squares(x) + 1e13) - 1e13,
    "single precision": lambda x: squares(x).float() + 1e4,
    "shifted by a detached maximum": lambda x: (x - x.max().detach()).exp().sum().log() + x.max().detach(),
    "flat at the start": lambda x: x.relu().square().sum() if (x > 0).any() else torch.tensor(0.0),
    "small domain": lambda x: -torch.linalg.cholesky((1e-4 - x).diag()).diagonal().log().sum(),
}


@pytest.mark.parametrize("form", FUNCTIONS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_every_form_of_function(solver, form):
    torch.testing.assert_close(SOLVERS[solver](FUNCTIONS[form]).x, BEST, atol=1e-4, rtol=0)


@pytest.mark.parametrize("form", FUNCTIONS)
def test_every_form_has_the_same_hessian(form):
    hessian = as_smooth("f", FUNCTIONS[form], ZERO).hessian(BEST)
    torch.testing.assert_close(hessian.matrix(), A.T @ A, atol=1e-4, rtol=0)


@pytest.mark.parametrize("fault", DETACHED)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_detached_loss_is_refused(solver, fault):
    with pytest.raises(InputError, match="autograd does not see"):
        SOLVERS[solver](DETACHED[fault])


def test_a_loss_that_is_detached_from_its_module_is_refused():
    with pytest.raises(InputError, match="does not depend"):
        ta.fit_module(torch.nn.Linear(6, 1), lambda out, y: OTHER * (out.detach() - y).square().mean(), (A, B[:, None]))


@pytest.mark.parametrize("kind", TRACED)
def test_an_awkward_loss_is_not_taken_for_a_detached_one(kind):
    assert as_smooth("f", TRACED[kind], ZERO).value_and_gradient(ZERO)[0] == TRACED[kind](ZERO).item()


@pytest.mark.parametrize("empty", [TRACED["constant"], LeastSquares(A[:0], []), LeastSquares(sp.csr_array((0, 6)), [])])
def test_a_worker_may_have_no_rows(empty):
    torch.testing.assert_close(ta.solve_consensus([squares, empty], ZERO).x, BEST, atol=1e-5, rtol=0)


def products(C):
    return MatrixFree(torch.tensor(C).mv, torch.tensor(C).T.mv)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator, lambda C: torch.tensor(C).mv, products])
def test_nonconvex_takes_every_form_of_map_whole_or_by_blocks(form):
    C, target = A[:2].numpy(), np.ones(6)
    nearest = target - np.linalg.pinv(C) @ C @ target
    for given in form(C), [form(C[:, :2]), form(C[:, 2:])]:
        result = ta.solve_nonconvex(LeastSquares(1, target), ZERO, given, [0, 0], blocks=[2, 4], tol=1e-4)
        np.testing.assert_allclose(result.x, nearest, atol=1e-3)


STANDARD = [
    None,
    L1(2.0),
    L2(np.arange(3.0)),
    ElasticNet(2.0, 1.0),
    Box(-0.1, np.array([0.0, 0.05, np.inf])),
    NonNegative(),
    GroupL2([5.0, 0.0, 9.0], [0, 1, 2]),
]


@pytest.mark.parametrize("penalty", STANDARD, ids=lambda penalty: type(penalty).__name__)
def test_a_standard_penalty_minimises_a_quadratic_model(penalty):
    flat = as_penalty(penalty, ZERO.view(2, 3))
    x = ZERO
    for _ in range(3):  # a call that changes the support stops early
        x = flat.minimise(Assembled(A.T @ A), 0.0, x, A.T @ (A @ x - B), 1e-10)
    torch.testing.assert_close(flat.prox(x - 0.01 * A.T @ (A @ x - B), 0.01), x, atol=1e-9, rtol=0)
    single = as_penalty(penalty, ZERO.view(2, 3).float())
    assert isinstance(single, Regulariser)
    torch.testing.assert_close(single.prox(BEST.float(), 0.01), flat.prox(BEST, 0.01).float())


def test_a_subclass_keeps_its_own_prox():
    class Positive(L1):
        def prox(self, v, step):
            return super().prox(v, step).clamp(min=0)

    assert not any(isinstance(as_penalty(penalty, ZERO), Regulariser) for penalty in (Positive(1.0), Simplex()))
    assert as_penalty(Positive(1.0), ZERO[:2]).prox(A.new_tensor([-3, 3]), 1.0).tolist() == [0, 2]
