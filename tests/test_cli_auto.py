"""`torchadmm fit --auto`."""

import shlex

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from tests.commands import design, houses, torchadmm
from tests.federation import NAMES
from tests.test_cli_ranks import on_rank
from tests.witness import witnessed
from torchadmm import load
from torchadmm.cli import search
from torchadmm.cli.auto import as_flags
from torchadmm.cli.parser import parse
from torchadmm.cli.target import Kind, kind_of
from torchadmm.estimators.folds import make_folds
from torchadmm.transport.communicator import Communicator

RNG = np.random.default_rng(1)
TABLE = houses(150)
ALONE = Communicator(torch.device("cpu"))
TARGETS = {
    "price": TABLE.price,
    "sold": (TABLE.price > 1).astype(int),
    "band": pd.qcut(TABLE.price, 3, labels=["low", "mid", "high"]),
    "visits": RNG.poisson(np.exp(0.8 * TABLE.area)),
    "days": RNG.exponential(np.exp(-TABLE.area)),
}
QUICK = "--l1-ratio 0 --cv 2 --alphas 0.1,0.01"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(target="price", **more):
    return TABLE.drop(columns="price").assign(y=TARGETS[target], **more)


def fit(frame, flags=""):
    """With --auto; and again with the flags that it prints in its place, which must give the same model."""
    if frame is not None:
        frame.to_csv("a.csv", index=False)
    line = f"fit {'' if frame is None else 'a.csv --target y'} {flags}"
    first = torchadmm(f"{line} --auto --out first")
    assert (first.code, first.complaints) == (0, []), first.err
    assert f"replace --auto with: {first.json['auto_flags']}\n" in first.err
    again = torchadmm(f"{line} --out again", *shlex.split(first.json["auto_flags"]))
    assert again.code == 0, again.err
    assert load("first").schema_ == load("again").schema_
    np.testing.assert_allclose(load("first").coef_, load("again").coef_, rtol=1e-9, atol=1e-12)
    return first


@pytest.mark.parametrize(
    ("target", "flags", "loss", "metric", "least"),
    [
        ("price", "", "squared", "r2", 0.85),
        ("sold", QUICK, "logistic", "accuracy", 0.8),
        ("band", QUICK, "logistic", "accuracy", 0.7),
        ("visits", QUICK, "poisson", "d2", 0.2),
        ("price", f"{QUICK} --quantile 0.7 --tol 0.01", "quantile", "coverage", 0.6),
        ("visits", f"{QUICK} --offset age", "poisson", "d2", 0.1),
        ("days", f"{QUICK} --event died", "cox", "concordance", 0.65),
    ],
)
def test_the_loss_follows_from_the_target_and_the_flags(target, flags, loss, metric, least):
    found = fit(table(target, died=np.arange(150) % 4 > 0), flags)
    assert f"--loss {loss} " in found.json["auto_flags"] and "held-out score on" in found.err
    assert least < found.json["held_out_score"][metric] < 1


@pytest.mark.parametrize(
    ("flags", "options", "absent"),
    [
        ("--loss huber --alpha 0.5 --l1-ratio 0", {"alpha": 0.5, "delta": 1.0}, "--loss"),
        ("--alpha 0.5", {"alpha": 0.5, "standardize": True}, "--alpha"),
        ("--no-standardize", {"standardize": False}, "--standardize"),
        ("--missing drop --l1-ratio 0.3", {"l1_ratio": 0.3}, "--missing"),
        ("--cv 3", {}, "--alpha "),
        ("--alphas 7,9 --random-state 3", {"alpha": 7}, "--alpha "),
        ("--standard-errors", {"alpha": 0, "standard_errors": True}, "--standardize"),
        ("--groups columns --alpha 0.1", {"group_weights": None}, "--l1-ratio"),
        ("--warm-start old", {"warm_start": True}, "--cv"),
        ("--config a.toml", {"l1_ratio": 0.5}, "--l1-ratio"),
    ],
)
def test_a_flag_overrules_a_choice(flags, options, absent, tmp_path):
    (tmp_path / "a.toml").write_text("l1_ratio = 0.5")
    table().to_csv("a.csv", index=False)
    torchadmm("fit a.csv --target y --out old")
    found = fit(table(age=TABLE.age.mask(TABLE.index < 5)), flags).json
    assert options.items() <= load("first").get_params().items() and absent not in found["auto_flags"]
    assert (found["rows"], found["cv"]) == (145 if "drop" in flags else 150, 3 if "--cv" in flags else 5)


def test_awkward_names_survive_a_shell_and_the_parser():
    names = ("-id", "city, state", 'the "key"', "it's $HOME", "two\nlines", "a=b", "", "größe")
    flags = as_flags({"ignore": names, "dates": ("-1",), "partition_keys": True, "standardize": False, "alpha": 3e-5})
    given = parse(["fit", "a.csv", *shlex.split(flags)])[1]
    assert given["ignore"] == tuple(name.replace("\n", " ") for name in names) and given["dates"] == ("-1",)
    assert (given["partition_keys"], given["standardize"], given["alpha"]) == (True, False, 3e-5)


@pytest.mark.parametrize(
    ("rows_by_value", "kind"),
    [
        ({0: 998, 1: 2}, Kind.CLASSES),
        ({2: 40, 4: 25}, Kind.CLASSES),
        ({0: 800, 1: 150, 2: 50}, Kind.CLASSES),
        (dict.fromkeys(range(1, 27), 30), Kind.CLASSES),
        (dict.fromkeys(range(100, 600, 100), 30), Kind.CLASSES),
        ({1: 210, 2: 280, 3: 35, 4: 3, 5: 9, 6: 17, 7: 40}, Kind.CLASSES),
        ({0: 400, 1: 330, 2: 170, 3: 70, 4: 20, 5: 3, 6: 5, 9: 1}, Kind.COUNTS),
        ({count: 200 // (1 + count) for count in range(80)}, Kind.COUNTS),
        ({3: 10, 4: 53, 5: 681, 6: 638, 7: 199, 8: 18}, Kind.WHOLE),
        (dict.fromkeys(range(100), 5), Kind.WHOLE),
        ({3: 1, 5: 1, 8: 1}, Kind.WHOLE),
        ({7: 50}, Kind.WHOLE),
        ({0.5: 50, 1: 50}, Kind.QUANTITY),
    ],
)
def test_whole_numbers_are_classes_counts_or_quantities(rows_by_value, kind):
    assert kind_of(np.repeat(list(rows_by_value), list(rows_by_value.values())), ALONE) == kind


def test_counts_that_add_up_get_least_squares():
    size = RNG.lognormal(size=150)
    found = fit(pd.DataFrame({"size": size, "y": RNG.poisson(9 * size)}), QUICK)
    assert "--loss squared" in found.json["auto_flags"] and "looks like counts" in found.err


def test_each_fold_is_scored_by_a_model_and_an_alpha_that_it_had_no_part_in():
    rng, alphas = np.random.default_rng(0), [10, 3, 1, 0.3]
    X = rng.normal(size=(40, 20))
    y, errors = X[:, :4].sum(1) / 2 + rng.normal(size=40), np.zeros((4, 5))
    for k, (training, held_out) in enumerate(make_folds(5, X, y, np.ones(40), np.zeros(40, int), 0, ALONE)):
        scaled = StandardScaler().fit(X[training]).transform(X)
        ridges = [Ridge(alpha * len(training)).fit(scaled[training], y[training]) for alpha in alphas]
        errors[:, k] = [np.mean((ridge.predict(scaled[held_out]) - y[held_out]) ** 2) for ridge in ridges]
    honest = errors[(errors.sum(1, keepdims=True) - errors).argmin(0), range(5)].mean()
    np.savez("a.npz", X=X, y=y)
    found = fit(None, "a.npz --l1-ratio 0 --alphas 10,3,1,0.3 --tol 1e-10").json
    assert found["alpha"] == alphas[errors.mean(1).argmin()] and honest > 1.01 * errors.mean(1).min()
    assert found["held_out_score"] == pytest.approx({"r2": 1 - honest / y.var(), "rmse": honest**0.5}, rel=1e-4)


def test_separable_classes_keep_a_penalty():
    found = fit(pd.DataFrame({"x": np.r_[1:21, 31:51], "y": np.arange(40) // 20}), "--l1-ratio 0").json
    assert found["held_out_score"]["accuracy"] == 1 and found["alpha"] >= 1e-5


def test_a_wide_table_with_a_few_causes_gets_the_lasso():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 101))).add_prefix("x")
    found = fit(wide.assign(y=wide.x0 - wide.x1 + 0.3 * wide.x100).drop(columns="x100")).json
    assert found["l1_ratio"] == 1 and found["held_out_score"]["r2"] > 0.8


def test_the_reader_s_choices_are_repeated_too(tmp_path):
    days = pd.date_range("2024-01-01", periods=150).strftime("%Y-%m-%d")
    frame = table(**{'-it\'s, "a" key': [f"k{n}" for n in range(150)], "sold\non": days, "junk": 1})
    (tmp_path / "a.toml").write_text('ignore = ["junk"]')
    assert "--dates 'sold on'" in fit(frame, "--config a.toml --l1-ratio 0").json["auto_flags"]
    assert [column.name for column in load("first").schema_.columns][:3] == ["area", "age", "town"]
    assert load("first").n_features_in_ == 6 and load("first").coef_path_.shape[1] == 6


@pytest.mark.parametrize(
    ("unit", "flags"),
    [(1e-9, "--l1-ratio 0"), (1e9, "--l1-ratio 1"), (1, "--no-standardize --l1-ratio 0"), (1e9, "--l1-ratio 0.5")],
)
def test_the_grid_reaches_the_best_alpha_in_any_units(unit, flags):
    volume, x = np.arange(40) * 7 % 40 * 1e7, np.arange(40) % 2
    found = fit(pd.DataFrame({"volume": volume, "x": x, "y": unit * (volume / 1e8 + 10 * x + 0.01) / 3}), flags)
    assert found.json["held_out_score"]["r2"] > 1 - 1e-8


def test_the_search_crosses_a_plateau():
    start = 1.7e9 + 1e7 * TABLE.area
    frame = pd.DataFrame({"start": start, "end": start + 1e4 * TABLE.age, "y": TABLE.age + TABLE.price / 30})
    assert fit(frame, "--l1-ratio 0").json["held_out_score"]["r2"] > 0.99


def test_rare_levels_are_penalised_as_if_they_were_not_scaled():
    rng = np.random.default_rng(0)
    frame = table(town=[f"t{number}" for number in rng.zipf(1.3, 150) % 60])
    assert "--shrink-rare" in fit(frame, "--l1-ratio 0").json["auto_flags"]
    X, model = design(frame), load("first")
    scales = X.std(ddof=0) / np.sqrt((X != 0).mean())
    ridge = Ridge(150 * model.alpha).fit(X / scales, frame.y)
    np.testing.assert_allclose(model.coef_, (ridge.coef_ / scales)[model.feature_names_in_], atol=1e-3)
    torchadmm("fit a.csv --target y --shrink-rare").refuses("needs --standardize")


@pytest.mark.parametrize("y", [[2.5], [1.0, 2.5], [0, 1], [0, 0, 1], [4, 4, 4], list("aaaabc")])
def test_tiny_tables_and_rare_classes_get_a_model(y):
    found = fit(pd.DataFrame({"x": np.arange(len(y)), "y": y}), "--l1-ratio 0")
    assert (found.json["held_out_score"] is None) == (y in ([2.5], [0, 1])) == ("too few" in found.err)
    if y == list("aaaabc"):  # no fold could have predicted the lone rows
        assert found.json["held_out_score"]["accuracy"] <= 4 / 6 + 1e-12 and "Classes of one row (2)" in found.err


def test_libsvm_and_numpy_files():
    X, y = design(TABLE).to_numpy(np.float32), 2 * TARGETS["sold"].to_numpy() - 1
    dump_svmlight_file(X, y, "a.svm")
    np.savez("a.npz", X=X, y=y)
    sparse, dense = (fit(None, f"{name} {QUICK}").json for name in ("a.svm", "a.npz"))
    assert "--missing" not in sparse["auto_flags"] and "--missing mean" in dense["auto_flags"]
    assert sparse["held_out_score"] == pytest.approx(dense["held_out_score"], abs=1e-3)


def test_many_rows_need_two_folds_and_one_penalty(monkeypatch):
    monkeypatch.setattr(search, "_PLENTY", 100)
    found = fit(table()[["area", "y"]]).json
    assert (found["cv"], found["l1_ratio"]) == (2, 0) and found["held_out_score"]["r2"] > 0.6


def test_ranks_choose_as_one_though_each_has_one_class_or_no_rows(ranks, tmp_path):
    frame = table("sold")
    for rank in range(3):
        frame[frame.y == rank].to_csv(f"{rank}.csv", index=False)
    line = f"fit {{rank}}.csv --target y --auto {QUICK} --out three"
    first, *others = ranks(3).run(on_rank, tmp_path, [line] * 3)
    assert others == [(0, "", "")] * 2
    alone = fit(frame.sort_values("y", kind="stable"), f"--l1-ratio 0 --alpha {first.json['alpha']}").json
    assert first.json["training_score"] == pytest.approx(alone["training_score"], abs=1e-3)
    assert first.json["held_out_score"] == pytest.approx(alone["held_out_score"], abs=0.06)
    for outcome in ranks(3).run(on_rank, tmp_path, [line, line, f"{line} --loss hinge"]):
        outcome.refuses("disagree on --loss")


def at_site(rank, hub, folder, flags):
    site = f"--roster {hub}/roster.toml --key {hub}/{NAMES[rank]}.key --out {folder}/{rank}.model --timeout 30"
    return torchadmm(f"fit {folder}/{rank}.csv --target y {site} {flags}")


def test_sites_choose_as_one_by_sums_and_keep_their_folds_above_the_floor(ranks, hubs, tmp_path):
    frame = pd.DataFrame({"x": TABLE.area, "y": np.round(TABLE.area + 3).clip(0) * 1000 + 77777})
    for rank, part in enumerate([frame[:12], frame[12:100], frame[100:]]):
        part.to_csv(f"{rank}.csv", index=False)
    views = ranks(3).run(witnessed, at_site, hubs(3).folder, tmp_path, "--auto")
    reports = [view.outcome.json for view in views]
    assert all(report["held_out_score"] == reports[0]["held_out_score"] for report in reports)
    assert reports[0]["cv"] == 4 and reports[0]["held_out_score"]["r2"] > 0.85
    assert not any("777" in str(view.messages) for view in views)
    assert all("replace --auto with" in view.outcome.err for view in views)
