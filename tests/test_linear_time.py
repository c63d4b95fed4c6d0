"""`time_limit` of linear models, on a clock that moves only when a test says so."""

import time

import numpy as np
import pytest

import torchadmm as ta
from tests.oracle import optimum, task
from torchadmm.penalties.grouped import _Search
from torchadmm.problems.least_squares import steps
from torchadmm.problems.linear.cost import Costs
from torchadmm.problems.linear.strategy import Strategy

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning", "ignore:The best alpha")


class Clock:
    """Ten seconds pass in each iteration. A run's start is read from the real clock, which hardly moves meanwhile."""

    def __init__(self):
        self.real, self.passed = time.monotonic, 0.0

    def __call__(self):
        return self.real() + self.passed

    def tick(self, row=None):
        self.passed += 10


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time, "monotonic", fake := Clock())
    return fake


def test_each_point_of_a_path_and_the_chosen_fit_have_the_whole_limit(clock):
    problem = task("logistic")
    model = ta.LogisticRegressionCV(alphas=8, cv=2, time_limit=200, callback=clock.tick).fit(problem.X, problem.y)
    assert clock.passed > 400 and model.cv_converged_.all() and model.result_.converged


def test_classes_share_the_limit_and_none_goes_without(clock):
    problem = task("multinomial")
    model = ta.LinearSVC(time_limit=200, tol=0, callback=clock.tick).fit(problem.X, problem.y)
    assert model.result_.status == "time_limit" and 180 <= clock.passed <= 220 and model.coef_.any(1).all()


def test_targets_that_find_no_time_get_their_means(clock):
    problem = task("squared")
    Y = problem.y[:, None] * np.arange(1, 31) + np.arange(30)
    model = ta.Lasso(alpha=0.01, method="proximal_newton", time_limit=5, callback=clock.tick).fit(problem.X, Y)
    assert model.result_.status == "time_limit" and clock.passed <= 20
    np.testing.assert_allclose(model.predict(problem.X)[0, 1:], Y.mean(0)[1:])
    objective = ((model.predict(problem.X) - Y) ** 2).mean(0).sum() / 2 + 0.01 * np.abs(model.coef_).sum()
    assert model.result_.objective == pytest.approx(objective)


def test_a_batch_stops_inside_its_step_with_a_true_gap(clock, monkeypatch):
    solve, calls = steps.Inverses.solve, []
    monkeypatch.setattr(steps.Inverses, "solve", lambda *given: calls.append(clock.tick()) or solve(*given))
    result = task("squared").fit(time_limit=5).result_
    assert result.status == "time_limit" and len(calls) == 8  # one sweep
    assert 0 < result.objective / optimum("squared") - 1 <= result.gap


def test_a_long_z_step_watches_the_clock(clock, monkeypatch):
    step, problem = _Search.newton_step, task("squared")
    monkeypatch.setattr(Costs, "long_z_step", lambda *_: True)
    monkeypatch.setattr(_Search, "newton_step", lambda search: clock.tick() or step(search))
    model = ta.GroupLasso(alpha=0.1, groups=3, time_limit=5).fit(problem.X, problem.y)
    assert model.result_.status == "time_limit" and clock.passed == 10 and model.coef_.any()


def dear_curvature(rank, size, first):
    """Measuring it takes an hour, from the first or the second time on. Only the last rank has a limit."""
    problem, prices, asked = task("logistic"), Strategy.prices, []

    def dearer(strategy, stage):
        plain, whole = prices(strategy, stage)
        asked.append(whole > plain)
        return plain, whole + 3600 * (asked[-1] and sum(asked) >= first)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Strategy, "prices", dearer)
        limit = 600 if rank == size - 1 else None
        return problem.fit(
            slice(rank, None, size), method="proximal_newton", time_limit=limit, distributed=True
        ).result_


def test_ranks_do_not_begin_what_one_has_no_time_for(ranks):
    for result in ranks(2).run(dear_curvature, 1):
        assert (result.status, result.n_iter) == ("time_limit", 1) and not result.x[0, :-1].any()
    for result in ranks(2).run(dear_curvature, 2):
        assert result.converged and result.objective == pytest.approx(optimum("logistic"), rel=1e-6)
