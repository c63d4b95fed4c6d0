"""solve_consensus, solve_nonconvex and fit_module: the answer and status in any units, and with a wrong gradient."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize
from sklearn.linear_model import Lasso
from torch import nn
from torch.nn.functional import mse_loss, softplus

from torchadmm import ConvergenceWarning, InputError, SmoothFunction, fit_module, solve_consensus, solve_nonconvex
from torchadmm.penalties import L1, Box, Custom, GroupL2, Simplex

SIZE = 4


@dataclass(frozen=True)
class Units:
    objective: float = 1.0
    variables: np.ndarray = field(default_factory=lambda: np.ones(SIZE))
    constraints: tuple[float, float] = (1.0, 1.0)
    shift: float = 0.0
    dtype: torch.dtype = torch.float64

    @property
    def atol(self):
        return 1e-5 if self.dtype == torch.float64 else 2e-3


CHANGES = {
    "large": Units(1e8, np.array([1e-8, 1, 1e8, 1]), (1e-8, 1)),
    "small": Units(1e-8, np.array([1, 1e8, 1, 1e-8]), (1e8, 1e-8)),
    "shifted": Units(shift=1e8),
    "float32": Units(1e-8, np.array([1e8, 1, 1, 1e-8]), (1, 1e8), dtype=torch.float32),
}
any_units = pytest.mark.parametrize(("seed", "units"), list(enumerate(CHANGES.values())), ids=list(CHANGES))


def tensor(values, dtype=torch.float64):
    return torch.tensor(np.asarray(values), dtype=dtype)


def regression(seed, units):
    """Two shards in the given units, the L1 strengths there, and the lasso's coefficients in plain units."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(40, SIZE)) + random.normal(size=(40, 1))
    y = X @ [1, 0, -2, 0.5] + random.normal(size=40)
    rows, targets = tensor(X / units.variables, units.dtype), tensor(y + units.shift, units.dtype)
    best = Lasso(alpha=0.1, tol=1e-14).fit(X, y).coef_
    return list(zip(rows.chunk(2), targets.chunk(2), strict=True)), 0.2 * units.objective / units.variables, best


@any_units
def test_a_consensus_has_one_answer_in_any_units(seed, units):
    shards, strengths, best = regression(seed, units)
    losses = [lambda w, X=X, y=y: units.objective * mse_loss(X @ w[:-1] + w[-1], y) / 2 for X, y in shards]
    result = solve_consensus(losses, torch.zeros(SIZE + 1, dtype=units.dtype), penalty=L1(np.append(strengths, 0)))
    assert result.converged
    np.testing.assert_allclose(result.x[:-1].numpy() / units.variables, best, atol=units.atol)


@any_units
def test_a_module_has_one_answer_in_any_units(seed, units):
    shards, strengths, best = regression(seed, units)
    module = nn.Linear(SIZE, 1, dtype=units.dtype)
    nn.utils.vector_to_parameters(torch.zeros(SIZE + 1, dtype=units.dtype), module.parameters())
    result = fit_module(module, lambda out, y: units.objective * mse_loss(out[:, 0], y), shards, penalty=L1(strengths))
    assert result.converged
    np.testing.assert_allclose(result.x[:-1].numpy() / units.variables, best, atol=units.atol)


@any_units
def test_a_nonconvex_problem_has_one_answer_in_any_units(seed, units):
    random = np.random.default_rng(seed)
    centre, A, inside = tensor(random.normal(size=SIZE)), random.normal(size=(2, SIZE)), random.uniform(-0.5, 0.5, SIZE)
    scale, shift = units.variables, units.shift

    def rippled(x):
        return ((x - 2 * centre).square() + (2 * x).cos()).sum()

    def solve(units, f, A, b):
        penalty = Box(units.shift - units.variables, units.shift + units.variables)
        return solve_nonconvex(f, tensor([units.shift] * SIZE, units.dtype), A, b, penalty=penalty)

    plain = solve(Units(), rippled, A, A @ inside)
    constraint = LinearConstraint(A, A @ inside, A @ inside)
    nearby = minimize(lambda x: float(rippled(tensor(x))), plain.x, bounds=[(-1, 1)] * SIZE, constraints=constraint)
    assert plain.objective == pytest.approx(nearby.fun, rel=1e-6)
    rows = np.array(units.constraints)[:, None] * A / scale
    result = solve(
        units,
        lambda u: units.objective * rippled((u - shift) / tensor(scale, units.dtype)),
        rows,
        rows @ (inside * scale + shift),
    )
    assert plain.converged and result.converged
    np.testing.assert_allclose((result.x.numpy() - shift) / scale, plain.x, atol=units.atol)


def unconstrained(f, x0, **options):
    return solve_nonconvex(f, x0, np.zeros((0, len(x0))), [], **options)


either_solver = pytest.mark.parametrize("solve", [solve_consensus, unconstrained])


@either_solver
def test_a_column_far_from_zero_does_not_hide_its_slope(solve):
    random = np.random.default_rng(0)
    column = random.normal(size=30)
    y = 3 * column + random.normal(size=30)
    X = tensor(np.c_[column + 1e6, np.ones(30)])
    result = solve(lambda w: mse_loss(X @ w, tensor(y)), X.new_zeros(2))
    assert result.converged and result.x[0].item() == pytest.approx(np.polyfit(column, y, 1)[0], rel=1e-4)


def far_columns(shift):
    """The losses of two workers on two columns far from zero, and their least sum."""
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 2))
    X, y = tensor(X + shift), tensor(X @ [3, -3] + random.normal(size=40))
    losses = [lambda w, k=k: (X[k::2] @ w - y[k::2]).square().sum() for k in range(2)]
    return losses, np.linalg.lstsq(X, y)[1].item()


@either_solver
def test_a_flat_valley_is_no_solution_under_a_penalty_known_by_its_prox(solve):
    (first, second), least = far_columns(1e8)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        penalty = Custom(lambda v, step: v.clamp(-9, 9))
        result = solve(lambda w: first(w) + second(w), tensor([0, 0]), penalty=penalty, max_iter=30)
    assert not result.converged or result.objective == pytest.approx(least, rel=1e-5)


def solve_discreetly(rank, size):
    result = solve_consensus(far_columns(1e7)[0][rank], tensor([0, 0]), metric="diagonal", distributed=True)
    return result.converged, result.objective


def test_ranks_that_share_only_a_diagonal_find_the_end_of_a_flat_valley(ranks):
    assert ranks(2).run(solve_discreetly) == [(True, pytest.approx(far_columns(1e7)[1], rel=1e-6))] * 2


@either_solver
def test_a_far_start_does_not_loosen_the_tolerance(solve):
    result = solve(lambda x: (x - 1).cosh().sum(), tensor([25, -3]))
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_separable_classes_have_no_consensus():
    margins = tensor([[1, 0.5], [0.2, 2], [1, -0.3]])
    with pytest.warns(ConvergenceWarning):
        assert not solve_consensus(lambda w: softplus(-margins @ w).sum(), margins.new_zeros(2), max_iter=40).converged


@pytest.mark.parametrize(
    ("f", "A", "b"),
    [(lambda x: x @ x, [[1e-8, 1e-8]], 3e-8), (lambda x: x[0] ** 2 + (-60 * x[1]).exp(), [[0, 1]], 1.5)],
    ids=["a tiny row", "a row on a flat variable"],
)
def test_a_constraint_that_weighs_little_must_still_hold(f, A, b):
    with pytest.warns(ConvergenceWarning, match="no solution"):
        assert solve_nonconvex(f, [1, 1], A, b, penalty=Box(0, 1)).status == "stalled"


@pytest.mark.parametrize("penalty", [Box(0, 1), GroupL2(0.01, np.arange(24) // 3), Simplex()], ids=type)
def test_nearly_parallel_blocks_take_few_sweeps(penalty):
    random = np.random.default_rng(0)
    X = tensor(random.normal(size=(80, 24)) + 3 * random.normal(size=(80, 1)) * (type(penalty) is not Simplex))
    target = X[:, :6].mean(1) + tensor(0.05 * random.standard_cauchy(80))
    A, blocks = np.linspace(0, 1, 24)[None], [8] * 3 if type(penalty) is Box else None

    def cauchy(w):
        return (X @ w - target).square().log1p().mean()

    result = solve_nonconvex(cauchy, X.new_zeros(24), A, 0.2, blocks=blocks, penalty=penalty, max_iter=60)
    slope = torch.func.grad(cauchy)(result.x) + tensor(A).T @ result.y
    assert result.converged and (A @ result.x.numpy()).item() == pytest.approx(0.2)
    torch.testing.assert_close(penalty.prox(result.x - slope, 1.0), result.x, atol=1e-7, rtol=0)


@either_solver
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_wrong_gradient_is_refused_in_any_units(solve, unit):
    scale = tensor([unit, 1])
    with pytest.raises(InputError, match="autograd does not see"):
        solve(lambda x: (x[0].detach() / unit - 3) ** 2 + (x[1] - 1) ** 2, 0 * scale)
    with pytest.raises(InputError, match="not that of its values"):
        solve(SmoothFunction(lambda x: (x / scale - 3).square().sum(), gradient=lambda x: x / scale - 3), 0 * scale)


@either_solver
def test_a_term_that_is_detached_only_near_the_solution_is_found_there(solve):
    with pytest.warns(ConvergenceWarning) as caught:
        result = solve(lambda x: ((x - 50).square() + (x.detach() - 40).relu()).sum() + 9, tensor([0, 0]), max_iter=30)
    assert result.status == "stalled" and "gradient does not show" in str(caught[0].message)


def test_ripples_far_from_the_origin_are_no_wrong_gradient():
    result = solve_consensus(lambda x: ((x - 1e8).square() / 1e6 + x.sin()).sum(), tensor([1e8] * 3))
    assert result.converged and result.objective == pytest.approx(-3, abs=1e-3)


def fit_partly_detached(rank, size):
    shards, _, _ = regression(0, Units())
    torch.manual_seed(0)

    def loss(out, y):
        return mse_loss(out[:, 0], y) + (rank == 1) * out.detach().square().mean()

    with pytest.warns(ConvergenceWarning):
        return fit_module(nn.Linear(SIZE, 1).double(), loss, shards[rank], max_iter=20, distributed=True).status


def solve_partly_detached(rank, size):
    solve_consensus(lambda x: (x - 1).square().sum() + rank * x.detach().sum(), tensor([0, 0]), distributed=True)


def test_every_rank_learns_of_a_term_that_one_has_detached(ranks):
    assert set(ranks(2).run(fit_partly_detached)) in ({"stalled"}, {"max_iter"})
    for outcome in ranks(2).outcomes(solve_partly_detached):
        assert isinstance(outcome, InputError) and "autograd does not see" in str(outcome)
