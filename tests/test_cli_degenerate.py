"""predict and score on batches that leave little to predict or to explain."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import torchadmm as package
from tests.commands import torchadmm

MODEL = "model.safetensors"


@pytest.fixture(autouse=True)
def _table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fit.csv").write_text("x,y\n0,1\n1,0\n2,1\n3,1\n")


def score(rows, flags=""):
    Path("new.csv").write_text(rows)
    outcome = torchadmm(f"score {MODEL} new.csv {flags}")
    assert (outcome.code, outcome.complaints) == (0, []), outcome.err
    nulls = {name for name, value in outcome.json.items() if value is None}
    assert all(repr(name) in outcome.err for name in nulls)
    return outcome.json, nulls


@pytest.mark.parametrize(
    ("loss", "undefined"),
    [
        ("squared", set()),
        ("quantile", set()),
        ("poisson", {"d2"}),
        ("logistic", {"roc_auc"}),
        ("hinge", {"roc_auc"}),
    ],
)
def test_a_constant_target_leaves_only_the_relative_metrics_null(loss, undefined):
    torchadmm(f"fit fit.csv --target y --loss {loss}")
    for rows in "0,0,1\n1,0,1\n", "0,1,0.1\n1,1,0.7\n2,0,0\n":
        assert score(f"x,y,w\n{rows}", "--weight w")[1] == undefined
    assert score("x,y\n0,1\n")[1] - {"r2"} == undefined


def test_r2_of_a_constant_target_follows_scikit_learn_with_a_note():
    torchadmm("fit fit.csv --target y")
    for value in package.load(MODEL).intercept_, 5:  # the default alpha leaves only the intercept
        Path("new.csv").write_text(f"x,y\n0,{value}\n1,{value}\n")
        outcome = torchadmm(f"score {MODEL} new.csv")
        assert outcome.json["r2"] == (value != 5) and "does not vary" in outcome.err


def test_poisson_metrics_at_the_edges():
    torchadmm("fit fit.csv --target y --loss poisson")
    model, X = package.load(MODEL), pd.DataFrame({"x": [0.0, 1, 2]})
    assert score("x,y\n0,0\n1,0\n2,0\n")[0]["deviance"] == pytest.approx(2 * model.predict(X).mean())
    assert score("x,y\n0,0.1\n1,0.1\n2,0.1\n")[1] == {"d2"}
    assert {"mse", "deviance", "d2"} <= score("x,y\n1e9,1\n0,2\n")[1]
    assert np.isnan(model.score(X, [3, 6, 21], offset=np.log([1, 2, 7])))
    assert model.score(X, [0, 2, 5]) == pytest.approx(metrics.d2_tweedie_score([0, 2, 5], model.predict(X), power=1))


@pytest.mark.parametrize(("loss", "blank"), [("squared", '""'), ("logistic", ",,")])
def test_a_batch_of_dropped_rows_keeps_its_lines(loss, blank):
    torchadmm(f"fit fit.csv --target y --loss {loss} --missing drop")
    Path("new.csv").write_text("x,y\nNA,1\n,\n")
    assert torchadmm(f"predict {MODEL} new.csv").out.splitlines()[1:] == [blank] * 2
    torchadmm(f"score {MODEL} new.csv").refuses("every row has a missing value")
