"""Measuring a plan, the ranks' agreement on it, pinning it, and keeping it in a checkpoint."""

import json
import time
from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchadmm
from tests.commands import houses
from tests.commands import torchadmm as command
from tests.machines import machine
from tests.oracle import assert_certified, optimum, task
from tests.pretend import pretend_cuda
from tests.test_choices import TALL, TEXT
from torchadmm import InputError, storage
from torchadmm.problems.least_squares.cost import Fits
from torchadmm.problems.planning import timing
from torchadmm.problems.planning.plan import REFERENCE, Plan

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
OF_THE_DEVICE = ("data_bandwidth", "gram_flops", "algebra_bandwidth", "factor_flops")
GPU = Plan(data_bandwidth=1e12, gram_flops=2e13)
WIDE = {"sparse": True, "columns": 400, "l1_ratio": 0.0, "alpha": 1e-3}


def speeds(plan, names=OF_THE_DEVICE):
    return [plan[name] / REFERENCE[name] for name in names]


def fit(rows=slice(None), **options):
    return task("logistic", **WIDE).fit(rows, **{"shards": 2} | options).result_


def same_run(first, second):
    steps = [[(row.primal_residual, row.inner_steps) for row in result.history] for result in (first, second)]
    return steps[0] == steps[1] and torch.equal(first.x, second.x)


# One process


@pytest.mark.parametrize(("host", "speed"), [(0.15, 1), (1, 1), (7, 1), (1 / 20, 1 / 16), (50, 64)])
def test_a_cpu_is_the_reference_unless_it_is_far_from_it(host, speed):
    with machine(host=host):
        model = task("logistic").fit()
    assert speeds(model.result_.plan) == [speed] * 4
    assert_certified(task("logistic"), model, optimum("logistic"))


def test_first_calls_and_lost_time_slices_do_not_count():
    with machine(stalls=[0.5, 0.01, 0.0, 0.01] * 10):
        assert task("logistic").fit().result_.plan == REFERENCE


def test_a_process_measures_once_and_a_small_or_pinned_fit_never():
    small, large = task("logistic"), task("logistic", rows=2000)
    with machine(host=64, large=50_000) as clock:
        assert small.fit().result_.plan == large.fit(plan={}).result_.plan == REFERENCE and clock.probes == 0
        first, probes = large.fit().result_, clock.probes
        assert large.fit().result_.plan == first.plan != REFERENCE and clock.probes == probes
        assert small.fit().result_.plan == REFERENCE  # whatever the process has done before


@pytest.mark.parametrize("host", [0.2, 1, 5])
def test_measuring_takes_some_milliseconds(host):
    with machine(host=host) as clock:
        task("logistic").fit()
    assert 0 < clock.now < 0.02


@pytest.mark.parametrize(("columns", "algebra"), [(30, 1), (70_000, 64)])
def test_rows_are_timed_on_the_gpu_and_the_algebra_where_it_lives(columns, algebra):
    X = np.random.default_rng(0).standard_normal((6, columns))
    with machine(gpu=64), pretend_cuda():
        model = torchadmm.LogisticRegression(device="cuda", max_iter=1).fit(X, [0, 1] * 3)
    assert speeds(model.result_.plan) == [64, 64, algebra, algebra]


def test_the_real_probes_move_no_number_and_draw_none(monkeypatch):
    ticks = iter(range(1000))
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    with pretend_cuda() as gpu:
        before = torch.get_rng_state(), torch.cuda.get_rng_state()
        for device in torch.device("cpu"), torch.device("cuda", 0):
            rates = [probe.__wrapped__(device) for probe in (timing.bandwidth, timing.gram_flops, timing.factor_flops)]
            assert rates == [4 * 512**2, 256**3, 256**3 / 3]
        assert all(map(torch.equal, before, (torch.get_rng_state(), torch.cuda.get_rng_state())))
    assert gpu.flops.total() == 4 * (2 * 512**2 + 2 * 256**3)
    assert gpu.read_bytes.total() == gpu.uploads.total() == gpu.cast_bytes.total() == 0


def test_a_gpu_buys_a_larger_sample_and_spares_the_hosts_factorisations():
    tall = replace(TALL, rows=10**6, entries=5 * 10**8)
    on_gpu = replace(tall, plan=GPU)
    assert on_gpu.request(500).fraction > 2 * tall.request(500).fraction
    wide = replace(tall, features=5000, entries=5 * 10**9)
    assert (wide.request(5000).metric, replace(wide, plan=GPU).request(5000).metric) == ("full", "diagonal")
    assert replace(wide, plan=GPU).first_size() < wide.first_size()
    assert on_gpu.forcing_fraction(500) < tall.forcing_fraction(500)  # its gradients are cheap beside a round
    ridge = Fits(rows=10**6, entries=3 * 10**8, features=300, targets=1, alphas=1, sets=1, ridge=True)
    assert ridge.worthwhile(GPU) and not ridge.worthwhile(Plan())


def test_a_narrow_link_sends_no_matrix_and_a_gpu_has_no_sparse_gram_product():
    narrow = replace(TALL, plan=Plan(link_bandwidth=1e5))
    assert (TALL.request(500).metric, narrow.request(500).metric) == ("full", "diagonal")
    text = replace(TEXT, features=1000, entries=10**6)
    assert replace(text, on_device=True).best_price(1000) > 5 * text.best_price(1000)


# Pinning


def test_a_plan_repeats_its_run_on_another_machine(tmp_path):
    with machine(host=1 / 256):
        slow = task("logistic", **WIDE).fit(shards=2)
    torchadmm.save(slow, tmp_path / "model")
    plan = torchadmm.load(tmp_path / "model").result_.plan
    with machine():
        assert same_run(fit(plan=plan), slow.result_) and not same_run(fit(), slow.result_)


def test_fits_from_gram_matrices_and_paths_report_their_plan():
    problem, plan = task("squared"), asdict(GPU)
    wide = problem.X[:20], problem.X[:20, :3]
    results = [
        problem.fit(plan=plan).result_,
        torchadmm.Ridge(plan=plan).fit(*wide).result_,
        torchadmm.LassoCV(plan=plan, alphas=[1e-6], cv=2).fit(problem.X, problem.y).result_,
        *torchadmm.fit_path(torchadmm.HuberRegressor(plan=plan), problem.X, problem.y, alphas=2).results,
    ]
    assert [result.plan for result in results] == [plan] * 5


@pytest.mark.parametrize("name", REFERENCE)
def test_no_rate_costs_accuracy(name):
    for rate in 1.0, 1e6 if name == "latency" else 1e20:
        for loss, shards in ("logistic", 2), ("squared", 1):
            assert_certified(task(loss), task(loss).fit(plan={name: rate}, shards=shards), optimum(loss))


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ("fast", "dictionary of rates"),
        ({"latancy": 1}, "Did you mean 'latency'"),
        ({"gram_flops": 0}, "gram_flops in plan must be a finite number at least 1"),
        ({"latency": float("nan")}, "latency in plan"),
    ],
)
def test_a_bad_plan_is_refused(plan, cause):
    with pytest.raises(InputError, match=cause):
        fit(plan=plan)


def test_the_command_reports_a_plan_that_it_takes_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    houses().to_csv("houses.csv", index=False)
    line = "fit houses.csv --target price --plan"
    plan = command(line, "latency=0.05,gram_flops=1e12").json["plan"]
    assert plan == REFERENCE | {"latency": 0.05, "gram_flops": 1e12}
    assert command(line, json.dumps(plan)).json["plan"] == plan
    command(line, "fast").refuses("--plan must be NAME=RATE")


# Several ranks


def on_machines(rank, size, machines, *calls):
    """Each call's result, and the collectives that really travelled."""
    found = []
    with machine(**machines[rank]) as clock:
        for options in calls or [{}]:
            before, result = clock.sums, fit(slice(rank, None, size), shards=1, distributed=True, **options)
            found.append((result, clock.sums - before))
    return found


def test_the_slowest_rank_that_measured_decides(ranks):
    machines = [{"host": 64, "link": 16}, {"host": 16, "link": 1 / 64}, {"host": 1 / 64, "large": 1e9}]
    results = [found[0][0] for found in ranks(3).run(on_machines, machines)]
    assert all(result.plan == results[0].plan and torch.equal(result.x, results[0].x) for result in results)
    assert speeds(results[0].plan, [*OF_THE_DEVICE, "link_bandwidth"]) == [16] * 4 + [1 / 64]
    assert results[0].converged


@pytest.mark.parametrize(
    ("traits", "latency", "extra"),
    [
        ({}, 0, 7),
        ({"large": 1e9}, 0, 0),
        ({"latency": 0.02}, 1 / 64, 0),
        ({"latency": 0.1, "share": 0.3, "large": 1e9}, 1 / 16, 0),
        ({"latency": 0.02, "share": 0.3, "large": 1e9}, 0, 0),
        ({"latency": 0.02, "share": 0.3, "link": 0.1}, 0, 7),
    ],
    ids=["large", "small", "far", "far and busy", "busy", "large and busy"],
)
def test_only_the_first_large_fit_on_a_near_link_times_it(ranks, traits, latency, extra):
    (first, travelled), (second, again) = ranks(2).run(on_machines, [traits] * 2, {}, {})[0]
    assert first.plan == second.plan == REFERENCE | {"latency": latency} and same_run(first, second)
    assert (first.rounds, first.bytes_sent) == (second.rounds, second.bytes_sent)
    assert (travelled, again) == (first.rounds + extra, first.rounds)


def test_a_rank_that_waited_for_a_late_one_does_not_blame_the_link(ranks):
    assert ranks(2).run(on_machines, [{"latency": 5.0, "large": 1e9}, {"large": 1e9}])[0][0][0].plan == REFERENCE


def pinned_by_rank(rank, size):
    return fit(distributed=True, plan={"latency": rank})


def test_ranks_must_pin_the_same_plan(ranks):
    assert all("disagree on plan" in str(outcome) for outcome in ranks(2).outcomes(pinned_by_rank))


# Checkpoints


def test_a_resumed_run_keeps_its_plan_on_a_faster_machine(tmp_path):
    with machine(host=1 / 256):
        whole = fit()
        fit(checkpoint=tmp_path, max_iter=2)
    with machine() as clock:
        fit(checkpoint=tmp_path, max_iter=3)
        resumed = fit(checkpoint=tmp_path)
        assert clock.probes == 0 and not same_run(fit(), whole)
    assert resumed.resumed_from == 3 and resumed.plan == whole.plan and same_run(resumed, whole)


def test_ranks_keep_their_plan_when_the_link_changes(ranks, tmp_path):
    far, near, kept = [{"latency": 1.0}] * 2, [{}] * 2, {"checkpoint": tmp_path / "{rank}"}
    (whole, _), _ = ranks(2).run(on_machines, far, {}, kept | {"max_iter": 2})[0]
    for (resumed, _), (fresh, _) in ranks(2).run(on_machines, near, kept, {}):
        assert resumed.resumed_from == 2 and same_run(resumed, whole) and not same_run(fresh, whole)


def test_a_torn_save_gives_way_to_the_plan_of_the_one_before(tmp_path):
    plan = fit(checkpoint=tmp_path, checkpoint_every=1, max_iter=2, plan={"latency": 1.0}).plan
    max(tmp_path.iterdir()).write_bytes(b"torn")
    with pytest.warns(UserWarning, match="Skipping a checkpoint"):
        resumed = fit(checkpoint=tmp_path)
    assert (resumed.resumed_from, resumed.plan) == (1, plan)


@pytest.mark.parametrize("change", ["a pin", "other ranks", "no plan"])
def test_a_resumed_run_plans_anew_where_the_old_plan_cannot_hold(ranks, tmp_path, change):
    first = {"checkpoint": tmp_path, "max_iter": 2, "plan": {"latency": 1.0}}
    ranks(2).run(on_machines, [{}] * 2, first) if change == "other ranks" else fit(**first)
    for file in tmp_path.iterdir() if change == "no plan" else ():
        arrays, content = storage.read(file, kind="checkpoint", version=1)
        del content["plan"]
        storage.write(file, arrays, content, kind="checkpoint", version=1)
    resumed = fit(checkpoint=tmp_path, plan={} if change == "a pin" else None)
    assert (resumed.resumed_from, resumed.converged, resumed.plan) == (2, True, REFERENCE)
    assert resumed.objective == pytest.approx(fit().objective, rel=1e-6)


@pytest.mark.parametrize(("then", "now", "status"), [(1e-6, 1, "converged"), (1, 1e-6, "time_limit")])
def test_a_time_limit_goes_by_todays_speed(tmp_path, monkeypatch, then, now, status):
    """At a millionth of the speed a step takes seconds, so that none fits into the limit."""
    start = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: start)
    with machine(host=then):
        plan = fit(checkpoint=tmp_path, max_iter=1).plan
    with machine(host=now):
        resumed = fit(checkpoint=tmp_path, time_limit=10)
    assert (resumed.status, resumed.plan) == (status, plan)
