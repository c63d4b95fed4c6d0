"""What `auto` chooses, and that each choice reaches the optimum.

A test problem is too small for most choices to be worth making, so the cost model is given a slower machine.
"""

import logging
from dataclasses import replace

import numpy as np
import pytest

import torchadmm
from tests.oracle import assert_certified, optimum, task
from torchadmm import InputError
from torchadmm.metrics.measurement import Measurement
from torchadmm.problems.linear.cost import Costs
from torchadmm.problems.planning.plan import Plan

SIZES = {"rows": 100_000, "features": 500, "outputs": 1, "entries": 50_000_000, "ranks": 2, "workers": 2}
TALL = Costs(**SIZES, sparse=False, float32=False, collinear=False, quadratic=False, hinged=False, huber=False)
TEXT = replace(TALL, features=100_000, entries=10_000_000, sparse=True)
SLOW_MACHINES = {
    "slow factorisations": ({"factor_flops": 100}, False, ("nystrom", 1.0)),
    "slow factorisations, sparse": ({"factor_flops": 100}, True, ("diagonal", 1.0)),
    "slow Gram products": ({"gram_flops": 1e8}, False, ("full", 0.1)),
    "this one": ({}, False, ("full", 1.0)),
}


def local_steps(model):
    return sum(row.inner_steps for row in model.result_.history)


@pytest.fixture
def requests(monkeypatch):
    seen, measure = [], Measurement.__init__
    monkeypatch.setattr(Measurement, "__init__", lambda *a, **k: seen.append(a[1]) or measure(*a, **k))
    return seen


@pytest.mark.parametrize(
    ("costs", "method"),
    [
        (TALL, "admm"),
        (TEXT, "admm"),
        (replace(TALL, quadratic=True), "admm"),
        (replace(TALL, workers=1, ranks=1), "proximal_newton"),
        (replace(TALL, hinged=True), "proximal_newton"),
        (replace(TALL, huber=True), "proximal_newton"),
        (replace(TALL, quadratic=True, rows=60, entries=30_000), "proximal_newton"),
        (replace(TEXT, quadratic=True), "proximal_newton"),
        (replace(TEXT, quadratic=True, plan=Plan(latency=0.0625)), "admm"),
    ],
)
def test_the_method(costs, method):
    assert costs.method(smooth=False) == method


def test_a_sketch_grows_with_the_time_spent():
    wide = replace(TALL, features=20_000, entries=2 * 10**9)
    first, later = (wide.shared_metric(20_000, None, spent, None) for spent in (0.0, 1e3))
    assert first.metric == later.metric == "nystrom" and first.rank < later.rank


@pytest.mark.parametrize("x_solver", ["auto", "pcg"])
@pytest.mark.parametrize("machine", SLOW_MACHINES)
def test_each_metric_that_auto_chooses_reaches_the_optimum(requests, machine, x_solver):
    rates, sparse, (metric, fraction) = SLOW_MACHINES[machine]
    shape = {"rows": 2000, "sparse": sparse, "l1_ratio": 0.5}
    model = task("logistic", **shape).fit(shards=2, x_solver=x_solver, plan=rates)
    assert_certified(task("logistic", **shape), model, optimum("logistic", **shape))
    assert model.result_.method == "admm" and local_steps(model) > 0
    assert requests[0].metric == metric and requests[0].fraction == pytest.approx(fraction, abs=0.06)


@pytest.mark.parametrize(
    ("sparse", "options", "x_solver"),
    [(False, {}, "lbfgs"), (False, {"private": True}, "pcg"), (True, {"private": True}, "lbfgs")],
)
def test_the_local_solver(sparse, options, x_solver):
    model = task("logistic", sparse=sparse).fit(shards=2, **options)
    assert_certified(task("logistic", sparse=sparse), model, optimum("logistic", sparse=sparse))
    assert model.result_.x_solver == x_solver


def test_a_slow_link_buys_fewer_rounds_with_more_local_work():
    problem = task("logistic", sparse=True, columns=400, l1_ratio=0.0, alpha=1e-3)
    slow = {"data_bandwidth": 2.4e6, "factor_flops": 1.0}
    near, far = (problem.fit(shards=2, plan=slow | {"latency": latency}) for latency in (0.0, 16.0))
    assert far.result_.rounds < near.result_.rounds
    assert local_steps(far) / far.result_.n_iter > local_steps(near) / near.result_.n_iter


@pytest.mark.parametrize("options", [{"x_solver": "lbfgs"}, {"forcing": "residual:0.2"}, {"method": "admm"}], ids=str)
def test_naming_a_part_of_admm_gives_local_solves_even_to_one_worker(options):
    model = task("squared").fit(**options)
    assert_certified(task("squared"), model, optimum("squared"))
    assert model.result_.method == "admm" and local_steps(model) > 0


@pytest.mark.parametrize(
    "options", [{}, {"shards": 2, "metric": "hessian"}, {"shards": 2, "method": "proximal_newton"}]
)
def test_proximal_newton_goes_by_its_name_and_counts_no_local_steps(caplog, options):
    with caplog.at_level(logging.INFO, "torchadmm"):
        model = task("logistic").fit(**options)
    assert model.result_.method == "proximal_newton" and local_steps(model) == 0
    assert "proximal_newton" in caplog.text


def test_proximal_newton_refuses_a_local_solver():
    with pytest.raises(InputError, match="no local solves"):
        task("logistic").fit(method="proximal_newton", x_solver="pcg")


@pytest.mark.parametrize("x_solver", ["lbfgs", "pcg"])
def test_tighter_forcing_takes_more_local_steps(x_solver):
    sequences = ("residual:0.5", "residual:0.01", "residual:0.0001")
    steps = [local_steps(task("logistic").fit(shards=3, x_solver=x_solver, forcing=each)) for each in sequences]
    assert steps[0] < steps[1] < steps[2]


@pytest.mark.parametrize("options", [{"private": True}, {"participation": 0.5}, {"deadline": 9.0}], ids=str)
def test_federated_options_measure_only_the_diagonal(requests, options):
    task("logistic").fit(shards=2, x_solver="pcg", **options)
    assert {request.metric for request in requests} == {"diagonal"}


def test_many_shards_sorted_by_label_need_at_most_twice_the_iterations():
    problem = task("logistic", rows=4000)
    shuffled, ordered = problem.fit(shards=2), problem.fit(np.argsort(problem.y), shards=16)
    assert ordered.result_.converged and ordered.result_.n_iter <= 2 * shuffled.result_.n_iter


@pytest.mark.parametrize("seed", range(4))
def test_admm_survives_a_loss_that_flattens_out(seed):
    """Most rows of a Huber fit start with no curvature, so an unguarded Hessian would throw z far away."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 20))
    y = 30 * X[:, :5].sum(1) + rng.standard_t(2, 60)
    admm, newton = (
        torchadmm.HuberRegressor(alpha=1e-3, shards=4, method=method).fit(X, y).result_
        for method in ("admm", "proximal_newton")
    )
    assert admm.converged and admm.objective == pytest.approx(newton.objective, rel=2e-6)
