"""Every release's names, flags, model files and checkpoints still work. fixtures/make_release.py recorded them."""

import io
import json
import shutil
import warnings
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from safetensors import safe_open
from sklearn import linear_model, svm

import torchadmm
from tests import commands
from tests.fixtures import recipes, surface
from tests.fixtures.recipes import BINARY, X, Y
from tests.oracle import Task

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("release-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def saved_history(folder):
    with safe_open(max(folder.glob("*.rank-0.safetensors")), "numpy") as file:
        return json.loads(file.metadata()["content"])["history"]


@cache
def stored(release, kind):
    if kind == "checkpoints":
        return {folder.name: saved_history(folder) for folder in sorted((release / kind).iterdir())}
    return json.loads((release / f"{kind}.json").read_text())


def each(kind, among=None):
    cases = [(release, name) for release in RELEASES for name in stored(release, kind) if not among or name in among]
    return pytest.mark.parametrize(("release", "name"), cases, ids=[f"{path.name}-{name}" for path, name in cases])


def assert_holds(found, expected, where="", *, rel=0.0):
    """`found` has all that `expected` has. Its dictionaries may have more."""
    if isinstance(expected, dict):
        assert not expected.keys() - found.keys(), where
        for key in expected:
            assert_holds(found[key], expected[key], f"{where}/{key}", rel=rel)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, item in enumerate(expected):
            assert_holds(found[index], item, f"{where}/{index}", rel=rel)
    else:
        assert found == (pytest.approx(expected, rel=rel, abs=0) if isinstance(expected, float) else expected), where


# The surface


def allowed_defaults(owner, parameter, default):
    """The one default that may differ from a release's: the estimators' and solve_consensus's `forcing`."""
    public = getattr(torchadmm, owner.removeprefix("torchadmm."), None)
    if (parameter, default) == ("forcing", "residual") and (
        public is torchadmm.solve_consensus or hasattr(public, "get_params")
    ):
        return ["residual", "auto"]
    return [default]


@each_release
def test_names_keep_their_parameters(release):
    names = surface.names()
    assert not stored(release, "names").keys() - names.keys()
    for name, before in stored(release, "names").items():
        if before is None:
            continue
        now = names[name]
        assert not before.keys() - now.keys(), f"{name} no longer names these"
        for parameter, facts in now.items():
            old, where = before.get(parameter), f"{parameter} of {name}"
            if old is None:
                assert "default" in facts or facts["kind"].startswith("VAR_"), f"{where} is new and required"
                continue
            assert facts["kind"] in (old["kind"], "POSITIONAL_OR_KEYWORD"), where
            if "position" in old:
                assert facts["position"] == old["position"], where
            if "default" in old:
                assert facts.get("default", ...) in allowed_defaults(name, parameter, old["default"]), where


def test_errors_and_statuses_keep_their_meaning():
    assert issubclass(torchadmm.InputError, ValueError) and issubclass(torchadmm.PeerError, RuntimeError)
    assert issubclass(torchadmm.ConvergenceWarning, Warning)
    assert all(status == status.name.lower() for status in torchadmm.Status)


@each_release
def test_results_keep_their_fields(release):
    results, before = surface.results(), stored(release, "results")
    assert not [(name, field) for name in before for field in before[name] if not hasattr(results[name], field)]


@each("flags")
def test_commands_keep_their_flags_and_choices(release, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not stored(release, "flags")[name].keys() - surface.flags(name).keys()
    line = "fit absent.csv" if name == "fit" else f"{name} absent.model absent.csv"
    for flag, choices in stored(release, "flags")[name].items():
        for choice in choices:  # a command gets as far as its files only if it accepts its options
            assert "absent." in commands.torchadmm(line, flag, choice).err, (flag, choice)
        if choices and flag != "--forcing":  # which is read after the data
            assert "absent." not in commands.torchadmm(line, flag, "nonsense").err, flag


@each_release
def test_forcing_sequences_keep_their_short_names(release, tmp_path):
    table, out = tmp_path / "table.csv", tmp_path / "model.safetensors"
    recipes.FRAME.assign(y=Y).to_csv(table, index=False)
    for word in stored(release, "flags")["fit"]["--forcing"]:
        outcome = commands.torchadmm(f"fit --target y --alpha 0.1 --forcing {word}", table, "--out", out)
        assert outcome.code == 0 and torchadmm.load(out).forcing == word, outcome.err


# Model files


@each("models")
def test_a_model_loads_predicts_and_is_saved_again(release, name, tmp_path):
    expected = dict(stored(release, "models")[name])
    predictions = expected.pop("predictions")
    if expected["options"]["forcing"] == "residual" and release.name == "release-0.1":  # its name for the default
        expected["options"] = expected["options"] | {"forcing": "auto"}
    model = torchadmm.load(release / f"models/{name}.safetensors")
    torchadmm.save(model, tmp_path / "again.safetensors")
    for loaded in model, torchadmm.load(tmp_path / "again.safetensors"):
        found = recipes.described(loaded, recipes.features_of(name))
        assert_holds(found, expected)
        assert_holds(found["predictions"], predictions, rel=1e-10)
        assert loaded.result_.converged and loaded.result_.status is torchadmm.Status.CONVERGED


@pytest.mark.parametrize(("name", "method"), [("lasso", "proximal_newton"), ("forcing-object", "admm")])
def test_a_model_of_format_1_gains_its_method(name, method, tmp_path):
    old, new = RELEASES[0] / f"models/{name}.safetensors", tmp_path / "new.safetensors"
    torchadmm.save(torchadmm.load(old), new)
    for file, version in (old, "1"), (new, "5"):
        with safe_open(file, "numpy") as opened:
            assert opened.metadata()["version"] == version
        model = torchadmm.load(file)
        assert {model.result_.method, *(row.method for row in model.result_.history)} == {method}
        assert model.fit(*recipes.MODELS[name][2:]).result_.method == method


@each("models", among=["lasso", "forcing-object"])
def test_a_loaded_model_fits_again(release, name):
    model = torchadmm.load(release / f"models/{name}.safetensors")
    before = model.result_.objective
    assert model.fit(*recipes.MODELS[name][2:]).result_.objective == pytest.approx(before, rel=2 * model.tol)


@each_release
def test_there_is_a_model_of_every_estimator(release):
    estimators = {name.split(".")[1] for name in stored(release, "names") if name.endswith(".get_params")}
    assert estimators == {model["class"] for model in stored(release, "models").values()}


@each_release
def test_commands_read_a_stored_model_and_its_schema(release, tmp_path):
    expected, table = stored(release, "commands"), tmp_path / "table.csv"
    recipes.TABLE[recipes.TABLE.columns[::-1]].to_csv(table, index=False)
    original, again = release / "models/command-line.safetensors", tmp_path / "again.safetensors"
    torchadmm.save(torchadmm.load(original), again)
    for file in original, again:
        assert "town=west" in commands.torchadmm("show", file).out
        assert_holds(commands.torchadmm("score", file, table).json, expected["score"], rel=1e-9)
        outcomes = {
            "show": commands.torchadmm("show --csv --top 0", file),
            "predict": commands.torchadmm("predict", file, table),
        }
        for command, outcome in outcomes.items():
            pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(csv)) for csv in (outcome.out, expected[command])))
    summary = commands.torchadmm(f"fit {recipes.MODEL_FLAGS}", table, "--warm-start", original, "--out", again).json
    assert summary["status"] == "converged" and not set(expected["fit"]) - summary.keys()


# Checkpoints


def copied(release, name, tmp_path):
    return shutil.copytree(release / "checkpoints" / name, tmp_path / name)


def assert_resumed(result, release, name):
    history = stored(release, "checkpoints")[name]
    assert result["resumed_from"] == len(history)
    *earlier, last = history  # a save comes before the last row's objective, gap and times are measured
    last = {key: last[key] for key in ("iteration", "primal_residual", "tolerance", "accuracy", "inner_steps")}
    assert_holds(result["history"][: len(history)], [*earlier, last])
    assert [row["iteration"] for row in result["history"]] == list(range(1, result["n_iter"] + 1))


def assert_optimal(result, kind, options, features, target):
    """The run converged, to a model whose objective is that of scikit-learn's."""
    x, alpha = np.atleast_2d(result["x"]), options["alpha"]
    model = SimpleNamespace(coef_=x[:, :-1], intercept_=x[:, -1])
    if kind == "LinearSVC":
        other = svm.SVC(kernel="linear", C=1 / (alpha * len(target)), tol=1e-10).fit(features, target)
        margins = [((2 * target - 1) * (features @ m.coef_[0] + m.intercept_), m.coef_) for m in (model, other)]
        ours, best = (np.maximum(0, 1 - margin).mean() + alpha * np.square(w).sum() / 2 for margin, w in margins)
    else:
        task = Task("squared" if kind == "Lasso" else "logistic", features, target, alpha, options.get("l1_ratio", 1))
        ours, best = task.objective(model), task.optimum()
    assert result["status"] == "converged" and result["gap"] <= 1e-6
    assert ours == pytest.approx(best, rel=1e-6)


@each("checkpoints", among=[*recipes.LINEAR_RUNS, "command-line"])
def test_a_linear_fit_resumes(release, name, tmp_path):
    result = recipes.plain(recipes.RUNS[name](copied(release, name, tmp_path)))
    assert_resumed(result, release, name)
    assert_optimal(result, *recipes.LINEAR_RUNS.get(name, recipes.LOGISTIC)[:4])


@pytest.mark.parametrize(("name", "method"), [("shards", "proximal_newton"), ("lbfgs", "admm"), ("consensus", "admm")])
def test_rows_that_name_no_method_gain_the_one_that_ran(name, method, tmp_path):
    result = recipes.RUNS[name](copied(RELEASES[0], name, tmp_path))
    assert {row.method for row in result.history[: result.resumed_from]} == {method}


@each_release
def test_two_ranks_resume(release, ranks, tmp_path):
    first, second = ranks(2).run(recipes.on_rank, copied(release, "two-ranks", tmp_path), {})
    assert_resumed(first, release, "two-ranks")
    assert_optimal(first, *recipes.LOGISTIC)
    assert (second["x"], second["resumed_from"]) == (first["x"], first["resumed_from"])


@each_release
def test_a_finished_run_keeps_its_model(release, tmp_path):
    """One iteration from the beginning would be far from the optimum."""
    history = stored(release, "checkpoints")["finished"]
    with warnings.catch_warnings(action="ignore", category=torchadmm.ConvergenceWarning):
        result = recipes.linear("finished", copied(release, "finished", tmp_path), max_iter=len(history) + 1)
    assert result.objective == pytest.approx(Task("logistic", X, BINARY, 0.02, 0.5).optimum(), rel=1e-6)


@each_release
def test_a_checkpoint_is_refused_by_another_problem(release, tmp_path):
    folder = copied(release, "lasso", tmp_path)
    with pytest.raises(torchadmm.InputError, match="alpha"):
        torchadmm.Lasso(alpha=0.5, checkpoint=folder).fit(X, Y)
    with pytest.raises(torchadmm.InputError, match="data"):
        torchadmm.Lasso(alpha=0.02, checkpoint=folder).fit(X, Y + BINARY)


@each_release
def test_solve_consensus_resumes(release, tmp_path):
    result = recipes.consensus(copied(release, "consensus", tmp_path))
    assert_resumed(recipes.plain(result), release, "consensus")
    assert result.converged
    best = linear_model.Lasso(alpha=0.02, fit_intercept=False, tol=1e-14).fit(X, Y)
    np.testing.assert_allclose(result.x, best.coef_, atol=1e-6)


@each("checkpoints", among=["module", "module-sgd"])
def test_fit_module_resumes(release, name, tmp_path):
    with warnings.catch_warnings(action="ignore", category=torchadmm.ConvergenceWarning):
        result = recipes.RUNS[name](copied(release, name, tmp_path))
    assert_resumed(recipes.plain(result), release, name)
    design = np.column_stack([X, np.ones(len(X))])
    least = np.linalg.lstsq(design, Y)[1][0]
    assert result.converged or name == "module-sgd"  # minibatches leave noise
    assert np.square(design @ result.x.numpy() - Y).sum() == pytest.approx(
        least, rel=1e-9 if result.converged else 0.01
    )
