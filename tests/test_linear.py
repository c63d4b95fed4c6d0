"""Linear models in one process, against scikit-learn."""

import numpy as np
import pytest
import torch
from sklearn import linear_model

import torchadmm
from tests.oracle import assert_certified, optimum, task
from tests.stray import meta_by_default
from torchadmm import ConvergenceWarning, InputError, forcing
from torchadmm.linalg import kernels
from torchadmm.linalg.iterative import POWER_STEPS

LOSSES = ["squared", "logistic", "multinomial"]
METHODS = [
    {},
    *({"metric": "diagonal", "x_solver": solver} for solver in ("lbfgs", "pcg", "cholesky", "sketch", "gradient")),
    *({"metric": "scalar", "x_solver": solver} for solver in ("lbfgs", "pcg", "cholesky")),
    *({"metric": metric, "x_solver": solver} for metric in ("nystrom", "full") for solver in ("lbfgs", "pcg")),
    {"method": "proximal_newton"},
]


def label(options):
    return "-".join(map(str, options.values())) or "auto"


@pytest.fixture
def pure_torch(monkeypatch):
    """No CPU shortcut, and a default device on which a tensor made without one is useless."""
    monkeypatch.setattr(kernels, "PURE_TORCH", True)
    with meta_by_default():
        yield


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5, 0.0])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("method", ["auto", "proximal_newton"])  # auto takes small least squares to Gram matrices
def test_default_fit_is_the_certified_optimum(method, loss, sparse, l1_ratio):
    shape = {"sparse": sparse, "l1_ratio": l1_ratio}
    model = task(loss, **shape).fit(method=method)
    assert_certified(task(loss, **shape), model, optimum(loss, **shape))
    assert (model.result_.metric, model.result_.x_solver) == ("hessian", "closed_form")


@pytest.mark.parametrize("options", METHODS, ids=label)
@pytest.mark.parametrize(("loss", "sparse"), [("squared", True), ("logistic", False), ("multinomial", True)])
def test_every_method_on_pure_torch_kernels(pure_torch, loss, sparse, options):
    model = task(loss, sparse=sparse).fit(shards=2, **options)
    assert_certified(task(loss, sparse=sparse), model, optimum(loss, sparse=sparse))
    for name, value in options.items():
        assert getattr(model.result_, name) == value


@pytest.mark.parametrize("pure", [False, True])
@pytest.mark.parametrize("options", METHODS[:4], ids=label)
@pytest.mark.parametrize("sparse", [False, True])
def test_wide_data_grows_a_working_set(request, sparse, options, pure):
    if pure:
        request.getfixturevalue("pure_torch")
    shape = {"rows": 100, "columns": 3000, "sparse": sparse, "alpha": 0.1 if sparse else 0.2}
    model = task("squared", **shape).fit(shards=2, **options)
    assert_certified(task("squared", **shape), model, optimum("squared", **shape))
    assert max(row.variables for row in model.result_.history) < 1000


@pytest.mark.parametrize("pure", [False, True])
def test_wide_sparse_ridge_matches_the_closed_form(request, pure):
    if pure:
        request.getfixturevalue("pure_torch")
    problem = task("squared", rows=100, columns=8000, sparse=True, l1_ratio=0.0, alpha=1.0)
    X, y = problem.X.toarray(), problem.y
    X, y = X - X.mean(0), y - y.mean()
    expected = X.T @ np.linalg.solve(X @ X.T + 100 * np.eye(100), y)
    np.testing.assert_allclose(problem.fit(tol=1e-12).coef_, expected, atol=1e-6)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_cholesky_on_shards_wider_than_they_are_tall(loss):
    shape = {"rows": 24, "columns": 60, "l1_ratio": 0.0, "alpha": 0.1}
    assert_certified(
        task(loss, **shape), task(loss, **shape).fit(shards=3, x_solver="cholesky"), optimum(loss, **shape)
    )


def test_a_sampled_hessian_reaches_the_optimum_despite_rare_features():
    problem = task("squared", rows=20_000, columns=150, alpha=1e-3)
    X = problem.X.copy()
    X[:, -20:] = 0
    X[np.arange(20), np.arange(130, 150)] = 50
    problem = problem.but(X=X)
    model = problem.fit()
    reference = linear_model.Lasso(alpha=1e-3, precompute=True, tol=1e-12, max_iter=10_000).fit(X, problem.y)
    assert_certified(problem, model, problem.objective(reference))
    assert model.result_.rounds <= 60


@pytest.mark.parametrize("loss", LOSSES)
def test_without_an_intercept(loss):
    model = task(loss).fit(fit_intercept=False)
    assert_certified(task(loss), model, task(loss).optimum(fit_intercept=False))
    assert not np.any(model.intercept_)


@pytest.mark.parametrize("options", METHODS[:2], ids=label)
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_gap_covers_the_error_of_an_unfinished_fit(loss, l1_ratio, options):
    problem, best = task(loss, l1_ratio=l1_ratio), optimum(loss, sparse=False, l1_ratio=l1_ratio)
    for iterations in (1, 2, 3, 5):
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            model = problem.fit(max_iter=iterations, tol=0, shards=2, **options)
        assert (model.result_.status, model.result_.n_iter) == ("max_iter", iterations)
        assert problem.objective(model) / best - 1 <= model.result_.gap


@pytest.mark.parametrize("sequence", ["residual", "power:3", "geometric:0.7", "steps:7", forcing.Power(scale=0.1)])
def test_each_forcing_sequence_converges(sequence):
    model = task("logistic").fit(shards=3, forcing=sequence, x_solver="lbfgs")
    assert_certified(task("logistic"), model, optimum("logistic"))


def test_history_shows_the_tolerance_and_the_accuracy_reached():
    history = task("logistic").fit(shards=3, x_solver="pcg", forcing=forcing.Power(scale=0.1)).result_.history
    assert [row.tolerance for row in history] == pytest.approx([0.1 / row.iteration**2 for row in history])
    assert all(0 < row.accuracy <= row.tolerance and row.misses == 0 for row in history)


def test_the_default_forcing_takes_under_half_the_steps_of_tight_solves():
    tight = forcing.Geometric(rate=1, scale=1e-10)
    fits = [task("logistic").fit(shards=3, x_solver="lbfgs", forcing=sequence) for sequence in ("residual", tight)]
    loose, exact = (sum(row.inner_steps for row in fit.result_.history) for fit in fits)
    assert loose <= exact / 2


def test_a_worker_that_misses_its_tolerance_gets_a_larger_budget():
    options = {"x_solver": "gradient", "forcing": forcing.Geometric(rate=1, scale=1e-12), "rho": 0.01, "max_iter": 3}
    with pytest.warns(ConvergenceWarning, match="missed their tolerance in 3 iterations"):
        history = task("logistic").fit(**options).result_.history
    assert all(row.misses == 1 and row.accuracy > row.tolerance for row in history)
    assert history[0].inner_steps < history[2].inner_steps == 4 * 25 + POWER_STEPS  # a new diagonal needs a new bound


@pytest.mark.parametrize("options", [{"deadline": 9.0}, {"private": True}, {"participation": 0.5}, {"rho": 1.0}])
def test_the_hessian_metric_refuses_what_it_cannot_honour(options):
    with pytest.raises(InputError, match=next(iter(options))):
        task("squared").fit(metric="hessian", **options)
    assert task("squared").fit(shards=2, **options).result_.metric == "diagonal"


def test_a_misspelt_choice_gets_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean 'lbfgs'"):
        torchadmm.Lasso(x_solver="L-BFGS").fit(np.eye(3), np.arange(3))


def test_a_fit_gives_the_threads_back():
    before = torch.get_num_threads()
    task("squared").fit()
    assert torch.get_num_threads() == before


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("options", METHODS, ids=label)
@pytest.mark.parametrize("sparse", [False, True])
def test_cuda(sparse, options):
    model = task("logistic", sparse=sparse).fit(device="cuda", shards=2, **options)
    assert_certified(task("logistic", sparse=sparse), model, optimum("logistic", sparse=sparse))
