"""The scripts in examples/ run, and show what they say that they show."""

import contextlib
import os
import re
import runpy
import subprocess
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import lasso_path

import torchadmm
from tests.commands import torchadmm as command
from tests.oracle import Task

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name, folder):
    with contextlib.chdir(folder):
        return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))


def optimum(X, y, l1_ratio):
    return Task("logistic", (X - X.mean(0)) / X.std(0), y, 0.02, l1_ratio).optimum()


@pytest.fixture(scope="module")
def pooled():
    return optimum(*load_breast_cancer(return_X_y=True), l1_ratio=1.0)


def test_every_script_is_listed_and_tested():
    scripts = {path.stem for path in EXAMPLES.glob("*.py")}
    assert scripts == set(re.findall(r"\]\((\w+)\.py\)", (EXAMPLES / "README.md").read_text(encoding="utf-8")))
    assert not [name for name in scripts if f"test_{name}" not in globals()]


def test_first_fit(tmp_path):
    script = run("first_fit", tmp_path)
    assert script.result.converged and script.accuracy > 0.93
    assert script.lowest - 1e-10 <= optimum(script.X, script.y, l1_ratio=1.0) <= script.result.objective + 1e-10
    assert 0 < np.count_nonzero(script.model.coef_) < 15


def test_several_ranks_runs_alone(tmp_path, pooled):
    assert run("several_ranks", tmp_path).result.objective == pytest.approx(pooled, rel=1e-6)


def on_rank(rank, size, folder):
    with mock.patch.dict(os.environ, RANK=str(rank), WORLD_SIZE=str(size)):
        script = run("several_ranks", folder)
    return set(script.y[script.mine]), script.model.coef_


def test_several_ranks(ranks, tmp_path, pooled):
    labels, coefs = zip(*ranks(2).run(on_rank, tmp_path), strict=True)
    model = torchadmm.load(tmp_path / "tumours.safetensors")
    assert labels == ({0, 1}, {1})
    assert all(np.array_equal(coef, model.coef_) for coef in coefs)
    assert model.result_.objective == pytest.approx(pooled, rel=1e-6)


def at_hospital(rank, size, folder, commands):
    with contextlib.chdir(folder):
        return command("", *commands[rank])


def test_four_hospitals(ranks, tmp_path, pooled, monkeypatch):
    """The hub and one hospital start as the script has it. Three run their commands in a pool, to spare the imports."""
    pool, commands, outcomes, fresh = ranks(3), [], [], subprocess.Popen

    def start(args, **options):
        if "fit" not in args or "north.csv" in args:
            return fresh(args, **options)
        rank, process = len(commands), SimpleNamespace(args=args, kill=lambda: None)
        commands.append(args[3:])
        if len(commands) == 3:
            outcomes.extend(pool.run(at_hospital, options["cwd"], commands))

        def communicate():
            process.returncode = outcomes[rank].code
            return outcomes[rank].out, None

        process.communicate = communicate
        return contextlib.nullcontext(process)

    monkeypatch.setattr(subprocess, "Popen", start)
    script = run("four_hospitals", tmp_path)
    assert [report["objective"] for report in script.reports] == pytest.approx([pooled] * 4, rel=1e-8)
    assert script.difference < 1e-4 and (script.coefs == script.coefs[0]).all()
    assert script.hub.returncode == 0 and not list(tmp_path.iterdir())


def test_inexact_solves(tmp_path, capsys):
    script = run("inexact_solves", tmp_path)
    best = optimum(script.X, script.y, l1_ratio=0.0)
    for result in script.watched, *script.results.values():
        assert result.converged and result.objective == pytest.approx(best, rel=1e-6)
    assert script.work["L-BFGS, tight"] > script.work["L-BFGS, loose"] > 0
    assert len(re.findall(r"^ +\d+ ", capsys.readouterr().out, re.MULTILINE)) == script.watched.n_iter


def test_own_loss(tmp_path):
    script = run("own_loss", tmp_path)
    X, y, w, strengths = (tensor.numpy() for tensor in (script.X, script.y, script.result.x, script.strengths))
    gradient = X.T @ np.tanh(X @ w - y) / len(y)
    assert script.result.converged and script.movement < 1e-6 and 0 < np.count_nonzero(w) < 11
    np.testing.assert_allclose(gradient[w != 0], -(strengths * np.sign(w))[w != 0], atol=1e-6)
    assert (np.abs(gradient) <= strengths + 1e-6).all()


def test_path_and_validation(tmp_path):
    script = run("path_and_validation", tmp_path)
    _, coefs, _ = lasso_path(script.X, script.y - script.y.mean(), alphas=script.path.alphas, tol=1e-12, max_iter=10**5)
    np.testing.assert_allclose(script.X @ script.path.coefs.T, script.X @ coefs, atol=0.1)
    assert [name for _, name in script.entries[:4]] == ["bmi", "s5", "bp", "s3"]
    assert script.model.alphas_[-1] <= script.model.alpha_ < script.model.alphas_[script.simpler]


def test_classics(tmp_path):
    script = run("classics", tmp_path)
    assert all(result.converged for result in script.results.values()) and (tmp_path / "classics.png").exists()
    assert (script.denoised.x - script.photograph).norm() < 0.7 * (script.noisy - script.photograph).norm()
    assert (script.filtered.x - script.trend).norm() < 0.1 * (script.series - script.trend).norm()
    np.testing.assert_allclose(script.split.x, script.pattern, atol=1e-3)


def test_train_a_module(tmp_path):
    script = run("train_a_module", tmp_path)
    assert all(len(labels.unique()) == 2 for _, labels in script.clients)
    assert script.accuracies[-1] > 0.85
