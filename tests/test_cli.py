"""fit, predict, score and show, in one process."""

import io
import re
import signal
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, metrics
from sklearn.datasets import dump_svmlight_file

import torchadmm as package
from tests.commands import design, houses, torchadmm
from torchadmm.cli import main
from torchadmm.cli.console import print_json

MODEL = "model.safetensors"
FIT = "fit houses.csv --target price"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    houses().to_csv("houses.csv", index=False)
    return houses()


def read(text):
    return pd.read_csv(io.StringIO(text), skip_blank_lines=False)


def test_a_table_becomes_scikit_learns_model_and_predictions(table):
    fitted = torchadmm(f"{FIT} --alpha 0.1 --tol 1e-10")
    assert (fitted.code, fitted.complaints) == (0, [])
    assert fitted.json.items() >= {"status": "converged", "resumed_from": None, "rows": 120, "features": 5}.items()
    assert fitted.json["gap"] <= 1e-10 and fitted.json["rounds"] > fitted.json["n_iter"] > 0
    peer = linear_model.ElasticNet(alpha=0.1, tol=1e-12).fit(design(table), table.price)
    expected = peer.predict(design(table))
    assert package.load(MODEL).predict(design(table)) == pytest.approx(expected, abs=1e-4)

    table[["town", "age", "area"]].to_csv("new.csv", index=False)
    assert read(torchadmm(f"predict {MODEL} new.csv").out).prediction.tolist() == pytest.approx(expected, abs=1e-4)
    scored = torchadmm(f"score {MODEL} houses.csv").json
    assert scored["r2"] == pytest.approx(metrics.r2_score(table.price, expected), abs=1e-5)
    torchadmm(f"score {MODEL} new.csv").refuses("no column 'price'")
    listed = read(torchadmm(f"show {MODEL} --csv --top 2").out)
    assert listed.feature.tolist() == ["(intercept)", "area", "town=west"]
    assert listed.coefficient.tolist() == pytest.approx([peer.intercept_, *peer.coef_[[0, 4]]], abs=1e-4)
    assert "above the optimum" in torchadmm(f"show {MODEL}").out


def test_libsvm_labels_stay_whole_and_a_narrower_file_scores(table):
    X, y = design(table).to_numpy(copy=True), np.where(table.price > 0, 1, -1)
    dump_svmlight_file(X, y, "train", zero_based=False)
    X[:, -1] = 0
    dump_svmlight_file(X, y, "test", zero_based=False)
    assert torchadmm("fit train --loss logistic --alpha 0.01 --class-weight -1=2").code == 0
    model = package.load(MODEL)
    assert model.class_weight == {-1: 2} and model.classes_.dtype == np.int64
    assert torchadmm(f"score {MODEL} test").json == pytest.approx(
        {
            "accuracy": model.score(X, y),
            "balanced_accuracy": metrics.balanced_accuracy_score(y, model.predict(X)),
            "log_loss": metrics.log_loss(y, model.predict_proba(X)),
            "roc_auc": metrics.roc_auc_score(y, model.decision_function(X)),
            "rows": 120,
        }
    )
    assert torchadmm(f"predict {MODEL} test").out.startswith("prediction,probability_-1,probability_1\n")


@pytest.mark.parametrize(
    ("flags", "name", "options"),
    [
        ("--loss huber --delta 0.5", "HuberRegressor", {"delta": 0.5}),
        ("--loss quantile --quantile 0.8", "QuantileRegressor", {"quantile": 0.8}),
        ("--groups columns", "GroupLasso", {"groups": [0, 1, 2, 2, 2]}),
        ("--penalty-factors Town=0.5,age=4", "ElasticNet", {"penalty_factors": [1, 4, 0.5, 0.5, 0.5]}),
        ("--bounds area=:1,town=west=0:0.2", "ElasticNet", {"bounds": ([-9, -9, -9, -9, 0], [1, 9, 9, 9, 0.2])}),
        ("--loss hinge", "LinearSVC", {}),
        ("--loss multinomial --class-weight balanced", "LogisticRegression", {"class_weight": "balanced"}),
    ],
)
def test_flags_give_the_estimator_that_python_would(table, flags, name, options):
    if name in ("LinearSVC", "LogisticRegression"):
        table["price"] = np.digitize(table.price, [-1, 2])
        table.to_csv("houses.csv", index=False)
    report = torchadmm(f"{FIT} --alpha 0.05 {flags}").json
    twin = getattr(package, name)(alpha=0.05, **options).fit(design(table), table.price)
    assert (report["estimator"], report["objective"]) == (name, pytest.approx(twin.result_.objective, rel=2e-6))
    assert torchadmm(f"score {MODEL} houses.csv").json["rows"] == 120


def test_weights_and_offsets_reach_the_fit_and_the_predictions(table):
    rng = np.random.default_rng(1)
    table["w"], table["log_years"] = rng.integers(1, 4, 120), rng.normal(size=120)
    years = np.exp(table.log_years)
    table["price"] = rng.poisson(years * np.exp(table.area / 2))
    table.to_csv("houses.csv", index=False)
    assert torchadmm(f"{FIT} --loss poisson --alpha 0.1 --weight w --offset log_years --tol 1e-10").code == 0
    alpha = 0.1 * table.w.sum() / (table.w * years).sum()
    peer = linear_model.PoissonRegressor(alpha=alpha, tol=1e-10).fit(
        design(table), table.price / years, table.w * years
    )
    expected = peer.predict(design(table)) * years
    assert read(torchadmm(f"predict {MODEL} houses.csv").out).prediction.tolist() == pytest.approx(expected, rel=1e-3)
    deviance = metrics.mean_poisson_deviance(table.price, expected, sample_weight=table.w)
    assert torchadmm(f"score {MODEL} houses.csv").json["deviance"] == pytest.approx(deviance, rel=1e-4)


def test_an_unconverged_fit_is_written_and_can_be_continued():
    stopped = torchadmm(f"{FIT} --alpha 0.01 --metric diagonal --max-iter 2")
    assert (stopped.code, stopped.json["status"]) == (3, "max_iter")
    assert len(stopped.complaints) == 1 and "Raise max_iter" in stopped.err
    assert "did not converge" in torchadmm(f"score {MODEL} houses.csv").err
    cold = torchadmm(f"{FIT} --alpha 0.01 --metric diagonal").json
    warm = torchadmm(f"{FIT} --alpha 0.01 --metric diagonal --warm-start {MODEL}").json
    assert warm["status"] == "converged" and warm["n_iter"] < cold["n_iter"]


def test_cross_validation_is_stored_and_drawn_with_names_as_text(table):
    name = r"$\frac{ <b> & $"
    table.rename(columns={"area": name, "age": "_age"}).to_csv("houses.csv", index=False)
    report = torchadmm(f"{FIT} --l1-ratio 1 --cv 3 --alphas 8 --plot fit.svg").json
    twin = package.LassoCV(cv=3, alphas=8).fit(design(table), table.price)
    assert (report["alpha"], report["cv_loss"]) == pytest.approx((twin.alpha_, twin.cv_losses_.mean(1).min()), rel=1e-3)
    assert package.load(MODEL).coef_path_.shape == (8, 5)
    texts = set(ElementTree.parse("fit.svg").getroot().itertext())
    assert {name, "_age", "Cross-validation", "certified", "communication"} <= texts
    assert not any("mathdefault" in text for text in texts)


def test_labels_and_names_cannot_become_formulas(table):
    table["price"] = np.where(table.price > 0, "=1+1", "@né")
    table.rename(columns={"area": "-area\x1b[2J"}).to_csv("houses.csv", index=False)
    assert torchadmm(f"{FIT} --loss logistic").code == torchadmm(f"predict {MODEL} houses.csv --out p.csv").code == 0
    assert set(pd.read_csv("p.csv").prediction) == {"'=1+1", "'@né"}
    assert "'-area\x1b[2J" in read(torchadmm(f"show {MODEL} --csv").out).feature.tolist()
    assert "\x1b" not in torchadmm(f"show {MODEL}").out
    torchadmm(FIT).refuses("--loss logistic")


def test_output_is_utf8_in_any_locale(table, monkeypatch):
    table.rename(columns={"area": "面積"}).to_csv("houses.csv", index=False)
    assert ".svg keeps them" in torchadmm(f"{FIT} --cv 2 --alphas 2 --plot fit.png").err
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["show", MODEL, "--csv"]) == 0
    assert "面積".encode() in sys.stdout.buffer.getvalue()


def test_a_model_of_bare_arrays_takes_bare_arrays(table):
    np.savez("rows.npz", X=design(table), y=table.price)
    torchadmm("fit rows.npz")
    model = package.load(MODEL)
    assert not hasattr(model, "feature_names_in_")
    r2 = model.score(design(table).to_numpy(), table.price)
    assert torchadmm(f"score {MODEL} rows.npz").json["r2"] == pytest.approx(r2)


def test_a_dropped_row_keeps_its_line(table):
    table.loc[[1, 119], "age"] = np.nan
    table.to_csv("houses.csv", index=False)
    assert torchadmm(f"{FIT} --missing drop").json["rows"] == 118
    assert read(torchadmm(f"predict {MODEL} houses.csv").out).prediction.isna().equals(table.age.isna())


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [0.0, 1.0], ["0", "1"]], ids=str)
def test_a_model_from_python_scores_files(table, labels):
    X, y = table[["area", "age"]], np.array(labels)[(table.price > 0).astype(int)]
    model = package.LogisticRegression().fit(X, y)
    package.save(model, MODEL)
    table.assign(price=y)[["price", "age", "area"]].to_csv("houses.csv", index=False)
    assert torchadmm(f"score {MODEL} houses.csv --target price").json["accuracy"] == pytest.approx(model.score(X, y))


def test_unknown_labels_count_as_mistakes(table):
    table.assign(price=np.sign(table.price)).to_csv("houses.csv", index=False)
    torchadmm(f"{FIT} --loss logistic")
    table.assign(price=table.price.gt(0).astype(int)).to_csv("other.csv", index=False)
    scored = torchadmm(f"score {MODEL} other.csv")
    assert "not among the model's classes" in scored.err
    assert scored.json["accuracy"] <= table.price.gt(0).mean() and scored.json["log_loss"] is None


def test_no_output_overwrites_an_input(table):
    torchadmm(FIT)
    Path("link.csv").symlink_to("houses.csv")
    Path("c.toml").write_text("alpha = 1")
    np.save("X.npy", design(table))
    np.save("y.npy", table.price)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in (
        f"{FIT} --out ./houses.csv",
        f"{FIT} --out link.csv",
        f"{FIT} --config c.toml --out c.toml",
        "fit h*.csv --out houses.csv",
        "fit X.npy --out y.npy",
        f"predict {MODEL} houses.csv --out houses.csv",
        f"predict {MODEL} houses.csv --out {MODEL}",
    ):
        torchadmm(line).refuses("would overwrite the input")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_misspelt_feature_gets_the_nearest():
    torchadmm(f"{FIT} --bounds aera=0:1").refuses("Did you mean 'area'?")


def test_the_demos_configuration_shows_local_solves_under_a_shared_matrix():
    config = Path(__file__).parent.parent / "configs/inexact-lbfgs.toml"
    fitted = torchadmm(f"{FIT} --loss squared --shards 2 --config", config)
    assert [fitted.json[key] for key in ("status", "method", "metric")] == ["converged", "admm", "full"]
    assert (
        len(re.findall(r"^admm iteration .* gap .* local steps, tolerance", fitted.err, re.M)) == fitted.json["n_iter"]
    )


def test_the_bar_goes_to_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(f"{FIT} --x-solver lbfgs".split()) == 0
    out, err = capsys.readouterr()
    assert re.search(r"%\|.* admm 1: gap .* local steps, tolerance", err) and out.count("\n") == 1


@pytest.mark.parametrize(
    ("flags", "method", "metric"),
    [
        ("", "proximal_newton", "hessian"),
        ("--shards 2 --method proximal_newton", "proximal_newton", "hessian"),
        ("--shards 2 --metric hessian", "proximal_newton", "hessian"),
        ("--method admm --metric nystrom", "admm", "nystrom"),
        ("--shards 2 --metric full --forcing residual:0.2", "admm", "full"),
        ("--shards 2 --metric hessian --x-solver pcg", "admm", "full"),
        ("--shards 2 --private", "admm", "diagonal"),
    ],
)
def test_the_report_the_log_and_show_name_the_method(flags, method, metric):
    fitted = torchadmm(f"{FIT} --alpha 0.1 --verbose {flags}")
    assert (fitted.code, fitted.json["method"], fitted.json["metric"]) == (0, method, metric)
    assert fitted.complaints == [str(row) for row in package.load(MODEL).result_.history]
    for number, line in enumerate(fitted.complaints, 1):
        assert line.startswith(f"{method} iteration {number}: gap ")
        assert ("local steps, tolerance" in line) == (method == "admm")
    assert re.search(rf"^method +{method}\b", torchadmm(f"show {MODEL}").out, re.MULTILINE)


@pytest.mark.parametrize(("flags", "code"), [("", 3), ("--cv 2", 143)])
def test_sigterm_keeps_a_fits_model_and_abandons_cross_validation(capsys, monkeypatch, flags, code):
    monkeypatch.setattr(package.Iteration, "__str__", lambda row: signal.raise_signal(signal.SIGTERM) or "")
    assert main(f"{FIT} --metric diagonal --verbose {flags}".split()) == code
    assert Path(MODEL).exists() == (code == 3)


def test_json_is_strict(capsys):
    print_json({"objective": float("nan"), "gap": float("inf")})
    assert capsys.readouterr().out == '{"objective": null, "gap": null}\n'
