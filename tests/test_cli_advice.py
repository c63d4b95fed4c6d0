"""What `torchadmm fit` says of a model without `--auto`: its training score, and where a default may have spoilt it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from tests.commands import torchadmm
from tests.test_cli_auto import ALONE, TABLE, at_site, table
from tests.test_cli_ranks import on_rank
from tests.witness import witnessed
from torchadmm import Ridge
from torchadmm.cli import advice, rarity, tally
from torchadmm.io.schema import Dataset, Schema

FIT = "fit a.csv --target y"
ROWS = np.arange(150)
NOTES = {"zero": "left no coefficient", "scales": "scales differ widely", "classes": "If they are classes"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notes(outcome):
    assert outcome.code == 0, outcome.err
    lines = {name: line for name, words in NOTES.items() for line in outcome.err.splitlines() if words in line}
    assert all("--auto" in line for line in lines.values())
    return set(lines)


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        ("price", "--alpha 0.1"),
        ("price", "--loss quantile --quantile 0.8 --alpha 0.01 --tol 0.1"),
        ("sold", "--loss logistic --class-weight balanced"),
        ("band", "--loss logistic"),
        ("band", "--loss hinge --tol 0.1"),
        ("visits", "--loss poisson --offset age"),
        ("days", "--loss cox --event died --strata town"),
    ],
)
def test_the_training_score_is_that_of_the_score_command_on_all_rows(ranks, tmp_path, target, flags):
    table(target, w=ROWS % 3, died=ROWS % 4 > 0).to_csv("a.csv", index=False)
    found = ranks(3).run(on_rank, tmp_path, [f"{FIT} --weight w {flags}"] * 3)[0].json["training_score"]
    scored = torchadmm("score model.safetensors a.csv").json
    assert found and found == pytest.approx({name: scored[name] for name in found}, rel=1e-9)


def test_a_target_far_off_centre_keeps_its_score():
    scores = []
    for shift in (0, 1e10):
        table().assign(y=TABLE.price + shift).to_csv("a.csv", index=False)
        scores.append(torchadmm(FIT).json["training_score"])
    assert scores[1] == pytest.approx(scores[0], rel=1e-4)


@pytest.mark.parametrize(
    ("frame", "flags", "expected"),
    [
        (table(), "--alpha 100", {"zero"}),
        (table(), "--alpha 100 --penalty-factors area=0", {"zero"}),
        (table(age=TABLE.age * 1e5), "", {"scales"}),
        (table(age=TABLE.age * 1e-5), "--cv 2 --alphas 3", {"scales"}),
        (table(age=TABLE.age * 1e5), "--standardize", set()),
        (table(age=TABLE.age * 1e5), "--alpha 0", set()),
        (table(year=2e6 + ROWS % 9, always=0.1 * 3, once=ROWS == 5, town=[*"a" * 149, "b"]), "", set()),
        (table("sold"), "--alpha 0.01", {"classes"}),
        (table("sold"), "--alpha 0.01 --loss squared", set()),
        (table("visits"), "--alpha 0.01", set()),
    ],
)
def test_a_note_says_what_may_have_spoilt_the_model(frame, flags, expected):
    frame.to_csv("a.csv", index=False)
    assert notes(torchadmm(f"{FIT} {flags}")) == expected


def test_sparse_counts_and_values_that_are_small_by_chance_raise_no_alarm():
    X = np.random.default_rng(0).poisson(300 / np.arange(1, 400) ** 2, (150, 399)).astype(float)
    X[0, -1] = 1e-5
    dump_svmlight_file(sparse.csr_matrix(X), X[:, 0] / 7, "a.svm")
    assert notes(torchadmm("fit a.svm")) == set()


def test_ranks_pool_their_findings_and_a_site_keeps_its_own(ranks, hubs, tmp_path):
    frame = pd.DataFrame({"a": TABLE.area, "b": TABLE.age * np.where(ROWS < 90, 54321, 1), "y": (ROWS < 90) * 86421})
    for rank, part in enumerate([frame[120:], frame[:90], frame[90:120]]):
        part.to_csv(f"{rank}.csv", index=False)
    assert notes(ranks(3).run(on_rank, tmp_path, ["fit {rank}.csv --target y"] * 3)[0]) == {"scales", "classes"}
    views = ranks(3).run(witnessed, at_site, hubs(3).folder, tmp_path, "")
    assert [notes(view.outcome) for view in views] == [set(), {"scales"}, set()]
    assert not any(word in str(view.messages) for view in views for word in ("86421", "scales"))


def test_no_copy_of_the_matrix_is_made():
    X = np.random.default_rng(0).standard_normal((40_000, 500), np.float32)
    y, model = X[:, 0].astype(float), Ridge().fit(X[:50], X[:50, 0])
    dataset = Dataset(X=X, y=y, schema=Schema(n_features=500), pooled_rows=len(y), kept=np.ones(len(y), bool))
    tracemalloc.start()
    try:
        advice.findings({"implied": {"loss": "squared"}}, dataset)
        rarity.shares(dataset, ALONE)
        found = tally.training_score(model, dataset, y, ALONE)
        assert tracemalloc.get_traced_memory()[1] < X.nbytes / 3
    finally:
        tracemalloc.stop()
    assert found["r2"] == pytest.approx(model.score(X, y))
