"""`--loss cox`, on the Stanford heart transplant data that statsmodels ships, with made-up wards and blood groups."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.commands import torchadmm
from tests.federation import NAMES
from tests.test_cli_ranks import on_rank
from torchadmm import load

FLAGS = "--loss cox --target survival --event died --alpha 0 --standard-errors"
TABLE = sm.datasets.heart.load_pandas().data.rename(columns={"censors": "died"})
TABLE["blood"] = np.array(["A", "B", "O"])[np.arange(len(TABLE)) % 3]
TABLE["ward"] = np.array(["east", "north", "west", "7"])[np.arange(len(TABLE)) % 4]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("all.csv", index=False)
    for rank in range(3):
        TABLE[23 * rank : 23 * rank + 23].to_csv(f"part{rank}.csv", index=False)


def assert_matches(outcome, strata):
    X = pd.get_dummies(TABLE[["age", "blood"]], prefix_sep="=", drop_first=True, dtype=float)
    expected = sm.PHReg(TABLE.survival, X, TABLE.died, strata=strata, ties="efron").fit()
    terms = pd.DataFrame(outcome.json["terms"]).set_index("name").loc[X.columns]
    np.testing.assert_allclose(terms[["estimate", "se"]].T, [expected.params, expected.bse], rtol=1e-5)
    assert outcome.json["rows"] == len(TABLE)


def test_fit_show_predict_and_score():
    assert_matches(torchadmm(f"fit all.csv {FLAGS} --strata ward"), TABLE.ward)
    assert "reference" in torchadmm("show model.safetensors").out
    TABLE[["blood", "age"]].to_csv("new.csv", index=False)
    risks = np.array(torchadmm("predict model.safetensors new.csv").out.split()[1:], float)
    X = pd.get_dummies(TABLE[["age", "blood"]], dtype=float)
    np.testing.assert_allclose(risks, X @ load("model.safetensors").coef_)
    time, died, ward = (TABLE[name].to_numpy()[:, None] for name in ("survival", "died", "ward"))
    pairs = (ward == ward.T) & (died > 0) & ((time < time.T) | ((time == time.T) & (died.T == 0)))
    expected = (np.sign(risks[:, None] - risks)[pairs].mean() + 1) / 2
    assert torchadmm("score model.safetensors all.csv").json["concordance"] == pytest.approx(expected)
    TABLE.drop(columns="died").to_csv("new.csv", index=False)
    torchadmm("score model.safetensors new.csv").refuses("no column 'died'")


@pytest.mark.parametrize("data", ["all.csv", "part*.csv"])
@pytest.mark.parametrize("strata", ["--strata ward", "--ignore ward"])
def test_how_we_split_files_does_not_change_the_model(ranks, tmp_path, data, strata):
    first, *_ = ranks(3).run(on_rank, tmp_path, [f"fit {data} {FLAGS} {strata} --shards 2"] * 3)
    assert_matches(first, TABLE.ward if "strata" in strata else None)
    assert ("at most 1 of the 3 ranks" in first.err) == ("ignore" in strata)


def test_files_of_a_rank_s_own_are_a_stratum(ranks, tmp_path):
    first, *_ = ranks(3).run(on_rank, tmp_path, [f"fit part{{rank}}.csv {FLAGS} --ignore ward"] * 3)
    assert_matches(first, np.arange(len(TABLE)) // 23)
    assert "each rank is a stratum" in first.err
    for outcome in ranks(3).run(on_rank, tmp_path, [f"fit all.csv part{{rank}}.csv {FLAGS}"] * 3):
        outcome.refuses("every path must hold {rank}, or none")


def test_no_site_names_its_strata(ranks, hubs, tmp_path):
    hub = hubs(3).folder
    site = "--roster {0}/roster.toml --key {0}/{1}.key --out {1}.safetensors --log {1}.jsonl --timeout 30".format
    lines = [f"fit part{rank}.csv {FLAGS} --strata ward {site(hub, NAMES[rank])}" for rank in range(3)]
    for name, outcome in zip(NAMES, ranks(3).run(at_site, tmp_path, lines), strict=False):
        assert_matches(outcome, TABLE.ward + (TABLE.index // 23).astype(str))
        sent = (tmp_path / f"{name}.jsonl").read_text()
        assert "ward" in sent and "north" not in sent


def at_site(rank, size, folder, lines):
    with contextlib.chdir(folder):
        return torchadmm(lines[rank])


def test_events_may_be_truth_values_and_alpha_may_be_validated():
    TABLE.assign(died=TABLE.died > 0).to_csv("truth.csv", index=False)
    line = "--loss cox --target survival --event died --strata ward --cv 3 --alphas 0.01,1"
    first, second = (torchadmm(f"fit {name} {line}").json for name in ("all.csv", "truth.csv"))
    assert first["status"] == "converged" and first["cv_loss"] == second["cv_loss"]


def test_bad_input_names_its_cause():
    TABLE.assign(died=TABLE.died + 1).to_csv("coded.csv", index=False)
    torchadmm(f"fit coded.csv {FLAGS}").refuses("line 2, column 'died': '2.0' is neither 1")
    TABLE.assign(ward=TABLE.ward.mask(TABLE.index == 1)).to_csv("gap.csv", index=False)
    torchadmm(f"fit gap.csv {FLAGS} --strata ward").refuses("line 3, column 'ward': the value is missing")
    torchadmm(f"fit all.csv {FLAGS} --strata died").refuses("--event and --strata")
    torchadmm("fit all.csv --target survival --event died").refuses("--event does not apply to --loss squared")
    assert "without --event" in torchadmm("fit all.csv --loss cox --target survival --ignore died").err
