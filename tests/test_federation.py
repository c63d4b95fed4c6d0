"""Fits through a hub give the pooled answer, and a process's session outlasts them and their failures."""

import copy
import os
import pickle
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn import linear_model
from sklearn.base import clone

import torchadmm
from tests.federation import Loopback, in_threads, site
from tests.machines import machine
from tests.oracle import assert_certified, optimum, task
from torchadmm import InputError, LeastSquares, PeerError
from torchadmm.penalties import L1
from torchadmm.problems.planning.plan import REFERENCE
from torchadmm.transport.federation.wire import Kind
from torchadmm.transport.rendezvous import connect

SHAPE = {"columns": 8}
X, Y = task("squared", **SHAPE).X, task("squared", **SHAPE).y
TWO, THREE = task("logistic", **SHAPE).y, task("multinomial", **SHAPE).y
TIGHT = {"alpha": 0.02, "tol": 1e-9}
FITS = {
    "Lasso": (torchadmm.Lasso(**TIGHT), Y),
    "Ridge of many targets": (torchadmm.Ridge(**TIGHT), np.column_stack([Y, TWO, THREE])),
    "ElasticNet, private": (torchadmm.ElasticNet(private=True, **TIGHT), Y),
    "GroupLasso": (torchadmm.GroupLasso(groups=np.arange(8) // 2, **TIGHT), Y),
    "HuberRegressor": (torchadmm.HuberRegressor(**TIGHT), Y),
    "QuantileRegressor": (torchadmm.QuantileRegressor(alpha=0.02), Y),
    "PoissonRegressor": (torchadmm.PoissonRegressor(**TIGHT), THREE),
    "LogisticRegression": (torchadmm.LogisticRegression(class_weight="balanced", **TIGHT), THREE.astype(str)),
    "ElasticNetCV": (torchadmm.ElasticNetCV(alphas=[9.0, 0.02], cv=2, tol=1e-9), Y),
    "LogisticRegressionCV": (torchadmm.LogisticRegressionCV(alphas=[9.0, 0.02], cv=2, tol=1e-9), TWO),
    "LinearSVC": (torchadmm.LinearSVC(alpha=0.02), TWO),
}


def fit_estimator(rank, size, folder, model, X, y):
    return model.set_params(distributed=site(folder, rank, max_parameters_per_row=0.5)).fit(
        X[rank::size], y[rank::size]
    )


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("name", FITS)
def test_every_estimator_gives_the_pooled_model(ranks, hubs, name):
    model, y = FITS[name]
    pooled, (first, *others) = clone(model).fit(X, y), ranks(3).run(fit_estimator, hubs(3).folder, model, X, y)
    assert first.result_.converged and all(np.array_equal(other.coef_, first.coef_) for other in others)
    assert first.result_.objective == pytest.approx(pooled.result_.objective, rel=model.tol or 1e-4)
    np.testing.assert_allclose(first.coef_, pooled.coef_, atol=1e-3 if model.tol == 1e-9 else 0.05)


@pytest.mark.parametrize(("unit", "dtype"), [(1e-30, float), (1e30, float), (1e-150, float), (1.0, np.float32)])
def test_the_scale_of_the_data_does_not_matter(ranks, hubs, unit, dtype):
    model, units = torchadmm.Ridge(alpha=0.0, tol=1e-10), np.where(np.arange(8) % 2, unit, 1.0)
    fitted = ranks(3).run(fit_estimator, hubs(3).folder, model, (X * units).astype(dtype), Y * unit)[0]
    assert fitted.result_.converged
    np.testing.assert_allclose(fitted.coef_ * units / unit, linear_model.LinearRegression().fit(X, Y).coef_, atol=1e-4)


def validate(rank, size, folder):
    own, link, alphas = slice(rank, None, size), site(folder, rank), [0.3, 0.1, 0.01]
    folds = halves(own)
    chosen = torchadmm.LassoCV(alphas=alphas, cv=folds, tol=1e-10, distributed=link).fit(X[own], Y[own])
    path = torchadmm.fit_path(torchadmm.Lasso(tol=1e-10, distributed=link), X[own], Y[own], alphas=alphas)
    return chosen.alpha_, chosen.coef_, np.array([result.x[0, :-1].tolist() for result in path.results])


def halves(rows):
    late = np.arange(len(X))[rows] >= len(X) // 2
    return [(np.flatnonzero(side), np.flatnonzero(~side)) for side in (late, ~late)]


def test_cross_validation_and_a_path(ranks, hubs):
    alpha, coef, path = ranks(3).run(validate, hubs(3).folder)[0]
    pooled = linear_model.LassoCV(alphas=[0.3, 0.1, 0.01], cv=halves(slice(None)), tol=1e-12).fit(X, Y)
    assert alpha == pooled.alpha_
    np.testing.assert_allclose(coef, pooled.coef_, atol=1e-4)
    np.testing.assert_allclose(
        path, [linear_model.Lasso(a, tol=1e-12).fit(X, Y).coef_ for a in (0.3, 0.1, 0.01)], 0, 1e-4
    )


def solve(rank, size, folder, kind, **options):
    """The lasso without an intercept, at 0.05."""
    options |= {"distributed": site(folder, rank), "tol": 1e-8}
    rows, y = torch.from_numpy(X[rank::size]), torch.from_numpy(Y[rank::size])
    if kind == "consensus":
        start = torch.zeros(8, dtype=torch.float64)
        result = torchadmm.solve_consensus(LeastSquares(rows, y), start, penalty=L1(0.05 * len(X)), **options)
    elif kind == "sharing":
        own = np.array_split(X, size, axis=1)[rank]
        start = torch.zeros(own.shape[1], dtype=torch.float64)
        result = torchadmm.solve_sharing(L1(0.05 * len(X)), LeastSquares(1, Y), start, A=own, **options)
    else:
        layer = torch.nn.Linear(8, 1, bias=False, dtype=torch.float64)
        result = torchadmm.fit_module(layer, torch.nn.MSELoss(), (rows, y[:, None]), penalty=L1(0.1), **options)
    return result.converged, result.x.tolist()


@pytest.mark.parametrize("kind", ["consensus", "sharing", "module"])
def test_the_general_solvers(ranks, hubs, kind):
    converged, parts = zip(*ranks(3).run(solve, hubs(3).folder, kind), strict=True)
    pooled = linear_model.Lasso(0.05, fit_intercept=False, tol=1e-14).fit(X, Y)
    assert all(converged)
    np.testing.assert_allclose(np.concatenate(parts) if kind == "sharing" else parts[0], pooled.coef_, atol=1e-5)


def fit_logistic(rank, size, folder, **options):
    return task("logistic", **SHAPE).fit(slice(rank, None, size), distributed=site(folder, rank), **options)


def certified(models):
    for model in models:
        assert_certified(task("logistic", **SHAPE), model, optimum("logistic", **SHAPE))


# The plan


def on_machines(rank, size, folder, machines):
    with machine(**machines[rank]):
        return fit_logistic(rank, size, folder).result_


def test_a_hub_is_a_slow_link_that_is_never_timed(ranks, hubs):
    with hubs(3).recording() as seen:
        results = ranks(3).run(on_machines, hubs(3).folder, [{"host": 64}, {"host": 16}, {"large": 1e9}])
    rates = {name: 16 * rate for name, rate in REFERENCE.items()} | {"latency": 1 / 64, "link_bandwidth": 5e8 / 16}
    assert [result.plan for result in results] == [rates] * 3
    assert sum(each.kind is not Kind.HELLO for each in seen) == results[0].rounds


# Failures


def stop_at(iteration, error):
    def callback(row):
        if row.iteration == iteration:
            raise error

    return callback


def fail_then_fit(rank, size, folder, kind, error):
    """Nobody would wait out this timeout."""
    options = {"callback": stop_at(1, error) if rank == 1 else None, "timeout": 1000}
    try:
        fit_logistic(rank, size, folder, **options) if kind == "linear" else solve(rank, size, folder, kind, **options)
    except BaseException as caught:
        return f"{type(caught).__name__}: {caught}", fit_logistic(rank, size, folder)


@pytest.mark.parametrize(
    ("kind", "error"),
    [
        ("linear", KeyboardInterrupt),
        ("linear", KeyError),
        ("consensus", OSError),
        ("sharing", SystemExit),
        ("module", KeyError),
    ],
)
def test_an_exception_at_one_site_ends_the_fit_at_all_and_the_next_one_works(ranks, hubs, kind, error):
    errors, models = zip(*ranks(3).run(fail_then_fit, hubs(3).folder, kind, error), strict=True)
    assert errors[1].startswith(error.__name__)
    assert all(each.startswith("PeerError") and "site 'cleveland' left" in each for each in errors[::2])
    certified(models)


def resume(rank, size, folder, saves):
    options = {"checkpoint": saves / str(rank), "checkpoint_every": 1}
    whole = fit_logistic(rank, size, folder)
    with pytest.raises((PeerError, KeyError)):
        fit_logistic(rank, size, folder, callback=stop_at(3, KeyError) if rank == 2 else None, **options)
    return whole, fit_logistic(rank, size, folder, **options)


def test_a_run_resumes_from_a_folder_at_each_site(ranks, hubs, tmp_path):
    for whole, resumed in ranks(3).run(resume, hubs(3).folder, tmp_path):
        assert resumed.result_.resumed_from >= 2 and np.array_equal(resumed.coef_, whole.coef_)


def test_each_call_has_its_own_timeout(hubs):
    folder, over = hubs(2).folder, threading.Event()

    def stall(rank, size):
        connect(distributed=site(folder, rank), timeout=1000).gather(None)
        try:
            return over.wait(60) if rank else connect(distributed=site(folder, rank), timeout=0.5).gather(None)
        finally:
            over.set()

    error, woken = in_threads(2, stall)
    assert isinstance(error, PeerError) and "site 'cleveland' did not answer" in str(error) and woken


def test_fits_share_a_session_and_dial_again_when_the_hub_has_restarted(tmp_path):
    hub = Loopback(2, tmp_path)
    try:
        for runs in 1, 1:
            certified(in_threads(2, fit_logistic, tmp_path))
            assert hub.runs == runs
        hub.close()
        hub.start()
        certified(in_threads(2, fit_logistic, tmp_path))
        assert hub.runs == 2
    finally:
        hub.close()


def test_a_site_that_hears_late_of_a_hang_up_still_joins_the_next_call(hubs):
    folder, begun = hubs(2).folder, threading.Event()

    def leave_between(rank, size):
        (comm := connect(distributed=site(folder, rank))).gather(None)
        if rank and begun.wait(20):
            comm.link.hang_up()
        comm = connect(distributed=site(folder, rank), timeout=20)
        begun.set()
        return comm.gather(rank), comm.rounds

    assert in_threads(2, leave_between) == [([0, 1], 1)] * 2


def test_within_one_call_a_site_does_not_dial_again(hubs):
    """A command reads its tables and then fits. A site that had started afresh would be reading while it fitted."""

    def command(rank, size, folder):
        comm = connect(distributed=site(folder, rank))
        with comm.held():
            comm.gather(None)
            return comm.link.hang_up() if rank else fit_logistic(rank, size, folder, timeout=20)

    assert "site 'cleveland' left" in str(in_threads(2, command, hubs(2).folder)[0])


def test_a_second_thread_cannot_take_a_seat_that_is_in_use(hubs):
    folder, refusals = hubs(2).folder, []

    def fit(rank, size):
        def intrude(row):
            refusals.extend(in_threads(1, lambda *_: fit_logistic(rank, size, folder)))

        return fit_logistic(rank, size, folder, callback=intrude)

    certified(in_threads(2, fit))
    assert refusals and all(isinstance(each, InputError) and "one fit at a time" in str(each) for each in refusals)


def fork_between(rank, size, folder):
    comm = connect(distributed=site(folder, rank))
    comm.gather(None)
    if not (child := os.fork()):
        signal.alarm(30)
        try:
            with pytest.raises(PeerError, match="same masks"):
                comm.sum(torch.ones(1))
            with pytest.raises(InputError, match="GRPC_ENABLE_FORK_SUPPORT=1"):
                connect(distributed=site(folder, rank))
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1], fit_logistic(rank, size, folder)


def test_a_forked_child_never_uses_its_parents_masks(ranks, hubs):
    codes, models = zip(*ranks(2).run(fork_between, hubs(2).folder), strict=True)
    assert codes == (0, 0)
    certified(models)


# The object


def test_copies_and_files_hold_no_key(hubs, tmp_path):
    folder = hubs(2).folder
    model = in_threads(2, fit_logistic, folder)[0]
    assert not torch.distributed.is_initialized()
    for twin in clone(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert twin.get_params()["distributed"] == site(folder, 0)
    torchadmm.save(model, tmp_path / "model")
    assert torchadmm.load(tmp_path / "model").distributed is False
    assert b"basel" not in (tmp_path / "model").read_bytes()
    assert {type(value) for value in vars(model.distributed).values()} == {str, int, float, type(None)}
    secret = (folder / "basel.key").read_bytes().splitlines()[2]
    assert "basel.key" in repr(model.distributed) and secret not in pickle.dumps(model) + repr(model).encode()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": None}, "key must be the path of a file"),
        ({"key": "-----BEGIN PRIVATE KEY-----\nsecret"}, "key must be the path of a file; got another str.$"),
        ({"log": True}, "log must be the path"),
        ({"key": "a.key", "log": "./a.key"}, "log must be a file of its own"),
        ({"min_rows": 0}, "min_rows must be"),
        ({"key": "nobody.key"}, "nobody.key"),
    ],
)
def test_bad_arguments_are_named(hubs, options, cause):
    with pytest.raises(InputError, match=cause):
        connect(distributed=replace(site(hubs(2).folder, 0), **options))
