"""Standard errors, against statsmodels on its own real data, and against exact arithmetic where that loses digits."""

import csv
import io
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import statsmodels.formula.api as smf

import torchadmm as ta
from tests.commands import houses, torchadmm
from tests.pretend import pretend_cuda
from tests.rounding import unlike
from tests.test_cli_ranks import on_rank
from torchadmm import InputError, devices
from torchadmm.estimators import inference

each_kind = pytest.mark.parametrize("kind", [True, "sandwich"])
COVARIANCE = {True: "nonrobust", "sandwich": "HC0"}
STUDIES = {
    "stackloss": (ta.Lasso, sm.OLS),
    "longley": (ta.Ridge, sm.OLS),
    "spector": (ta.LogisticRegression, sm.Logit),
    "cpunish": (ta.PoissonRegressor, sm.Poisson),
}
rng = np.random.default_rng(0)
Z, NOISE, DUMMIES = rng.normal(size=(30, 3)), rng.normal(size=30), np.eye(3)[np.arange(30) % 3]
Y = Z @ [1.0, 2.0, 3.0] + NOISE


def study(name):
    data = getattr(sm.datasets, name).load_pandas()
    return data.exog.iloc[:, :4] if name == "cpunish" else data.exog, data.endog


def reference(name, X, y, kind, intercept=True, **given):
    model = STUDIES[name][1](y, sm.add_constant(X) if intercept else X, **given)
    iterative = {} if isinstance(model, sm.OLS) else {"disp": False, "maxiter": 200}
    return model.fit(cov_type=COVARIANCE[kind], use_t=False, **iterative)


def assert_table(summary, expected, names=None):
    found = np.array([summary[name][:6] for name in names or summary])
    table = np.column_stack([expected.params, expected.bse, expected.tvalues, expected.pvalues, expected.conf_int()])
    np.testing.assert_allclose(found[:, :3], table[:, :3], rtol=1e-5)
    np.testing.assert_allclose(found[:, 3:], table[:, 3:], rtol=1e-4)  # which magnify the errors of the first three


def errors(model):
    return np.append(model.coef_se_, model.intercept_se_)


@each_kind
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("intercept", [True, False])
def test_the_table_is_that_of_statsmodels(name, kind, intercept):
    X, y = study(name)
    model = STUDIES[name][0](alpha=0, standard_errors=kind, fit_intercept=intercept).fit(X, y)
    assert model.summary().names == ["(intercept)"] * intercept + list(X)
    assert_table(model.summary(), reference(name, X, y, kind, intercept))
    assert model.coef_se_.shape == model.coef_.shape and np.shape(model.intercept_se_) == np.shape(model.intercept_)
    assert np.all(model.intercept_se_ > 0) == intercept


@each_kind
@pytest.mark.parametrize(
    ("form", "options"),
    [
        (sp.csr_array, {"alpha": 0, "shards": 3}),
        (np.float32, {"alpha": 0, "standardize": True}),
        (np.asarray, {"alpha": 1, "penalty_factors": np.zeros(3), "bounds": (None, None)}),
    ],
)
def test_other_forms_of_the_same_model(form, options, kind):
    X, y = study("spector")
    X = X.to_numpy("float32").astype(float)
    summary = ta.LogisticRegression(standard_errors=kind, **options).fit(form(X), y).summary()
    assert summary.names == ["(intercept)", "x1", "x2", "x3"]
    assert_table(summary, reference("spector", X, y, kind))


@each_kind
@pytest.mark.parametrize("name", ["stackloss", "spector", "cpunish"])
def test_a_weight_counts_as_copies_and_an_offset_as_known(name, kind):
    X, y = map(np.asarray, study(name))
    weights = (np.arange(len(y)) + 1) % 4
    copies = np.repeat(np.arange(len(y)), weights)
    given = {"offset": np.sin(np.arange(len(y)))} if name == "cpunish" else {}
    model = STUDIES[name][0](alpha=0, standard_errors=kind).fit(X, y, weights, **given)
    expected = reference(name, X[copies], y[copies], kind, **{key: value[copies] for key, value in given.items()})
    assert_table(model.summary(), expected)


def part(rank, size, name, kind):
    X, y = study(name)
    rows = slice(*[0, 2, 2, len(y)][rank : rank + 2])  # too few for a fit, none, and the rest
    model = STUDIES[name][0](alpha=0, standard_errors=kind, distributed=True)
    with unlike(rank, 1e-14):
        return model.fit(X[rows], y[rows]).summary()


@pytest.mark.parametrize(("name", "kind"), [("longley", True), ("spector", "sandwich"), ("cpunish", True)])
def test_uneven_ranks_that_round_differently_get_one_pooled_table(ranks, name, kind):
    summaries = ranks(3).run(part, name, kind)
    assert summaries[0] == summaries[1] == summaries[2]
    assert_table(summaries[0], reference(name, *study(name), kind))


def collinear_part(rank, size, kind):
    model = ta.Ridge(alpha=0, standard_errors=kind, distributed=True)
    with unlike(rank), pytest.warns(UserWarning, match="collinear"):
        return model.fit(np.c_[Z, DUMMIES][rank::size], Y[rank::size]).coef_se_


@each_kind
def test_such_ranks_agree_on_what_is_collinear(ranks, kind):
    first, second = ranks(2).run(collinear_part, kind)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, [*exact_errors(np.c_[Z, DUMMIES[:, 1:]], Y, kind)[:3], *[np.nan] * 3], rtol=1e-6)


@each_kind
def test_they_take_one_round_which_is_counted(kind, monkeypatch):
    compute, before = inference.standard_errors, []
    monkeypatch.setattr(inference, "standard_errors", lambda *args: before.append(args[-1].rounds) or compute(*args))
    model = ta.LogisticRegression(alpha=0, standard_errors=kind).fit(*study("spector"))
    assert model.result_.rounds == before[0] + 1


@each_kind
@pytest.mark.parametrize("short", [0, devices._SHORT])
def test_a_gpu_gives_the_errors_of_the_cpu(kind, short, monkeypatch):
    X, model = np.c_[Z, DUMMIES], ta.Ridge(alpha=0, standard_errors=kind)
    monkeypatch.setattr(devices, "_SHORT", short)
    with pytest.warns(UserWarning, match="collinear"):
        expected = errors(model.fit(X, Y))
        with pretend_cuda(devices=2):
            np.testing.assert_allclose(errors(model.set_params(device="cuda:1").fit(X, Y)), expected, rtol=1e-6)


# Hard data


def exact_errors(X, y, kind):
    """Those of least squares, by Gauss-Jordan elimination on fractions."""
    X, y = (np.vectorize(Fraction, otypes=[object])(a) for a in (np.c_[X, np.ones(len(y))], y))
    (rows, width), table = X.shape, np.c_[X.T @ X, X.T]
    for k in range(width):
        pivot = table[k] / table[k, k]
        table -= np.outer(table[:, k], pivot)
        table[k] = pivot
    influence = table[:, width:]
    squares = (y - X @ (influence @ y)) ** 2
    squares = squares if kind == "sandwich" else np.full(rows, squares.sum() / (rows - width))
    return [math.exp((math.log(v.numerator) - math.log(v.denominator)) / 2) for v in influence**2 @ squares]


@each_kind
@pytest.mark.parametrize(
    ("X", "y"),
    [
        pytest.param(np.vander(np.linspace(1990, 2020, 30), 5)[:, :-1], Y, id="polynomial"),
        pytest.param(np.c_[Z, Z[:, 0] + 1e-8 * NOISE[::-1]], Y, id="nearly collinear"),
        pytest.param(Z + 1e12, Y + 1e9, id="huge means"),
        pytest.param(Z * [1e100, 1e-100, 1], Y * 1e100, id="huge units"),
        pytest.param(Z * [1e100, 1e-100, 1], Y * 1e-100, id="tiny units"),
        pytest.param(Z, Y - (1 - 1e-8) * NOISE, id="tiny residuals"),
    ],
)
def test_ill_conditioning_costs_no_accuracy(X, y, kind):
    model = ta.Ridge(alpha=0, standard_errors=kind).fit(X, y)
    np.testing.assert_allclose(errors(model), exact_errors(X, y, kind), rtol=1e-5)


@each_kind
@pytest.mark.parametrize(
    ("X", "names"),
    [
        (np.c_[Z + 1e9, DUMMIES], ["(intercept)", "x4", "x5", "x6"]),
        (np.c_[Z, Z[:, 0] + 1e-6 * Z[:, 1]], ["x1", "x2", "x4"]),
        (np.c_[Z + 1e6, 3 * (Z[:, 0] + 1e6)], ["x1", "x4"]),
        (np.c_[Z, 1.8 * Z[:, 0] + 32], ["(intercept)", "x1", "x4"]),
        (np.c_[Z, Z[:, 0] + 1e-7 * NOISE[::-1], Z[:, 2]], ["x3", "x5"]),
    ],
)
def test_collinear_terms_are_named_and_the_others_keep_their_errors(X, names, kind):
    with pytest.warns(UserWarning, match="exactly collinear") as caught:
        model = ta.Ridge(alpha=0, standard_errors=kind).fit(X, Y)
    assert str(caught[0].message).endswith(f": {', '.join(map(repr, names))}.") and caught[0].filename == __file__
    summary = model.summary()
    assert np.isnan([summary[name][:6] for name in names]).all()
    expected = dict(zip([*summary.names[1:-1], "(intercept)"], exact_errors(X[:, :-1], Y, kind), strict=True))
    for name in set(summary) - set(names):
        assert summary[name].se == pytest.approx(expected[name], rel=1e-5)


def test_a_constant_column_has_no_error_and_takes_no_degree_of_freedom():
    model = ta.Ridge(alpha=0, standard_errors=True).fit(np.c_[np.full(30, 0.1), Z], Y)
    assert np.isnan(model.coef_se_[0]) and model.summary()["x1"].note == "constant"
    np.testing.assert_allclose(errors(model)[1:], exact_errors(Z, Y, True), rtol=1e-9)
    assert "26 residual degrees of freedom. Student's t would widen the intervals by 5%." in str(model.summary())


def test_rounding_in_an_exact_fit_is_not_significant():
    summary = ta.Ridge(alpha=0, standard_errors=True).fit(Z, Z @ [1.0, 0.0, 3.0] + 1e3).summary()
    assert summary["x2"].se == 0 and math.isnan(summary["x2"].p)


@pytest.mark.parametrize(
    ("model", "X", "y", "warning", "cause"),
    [
        (ta.LogisticRegression(), Z, Z[:, 0] > 0, "separable", "did not converge (separated)"),
        (ta.LogisticRegression(), np.c_[Z, Y > 4], Y + 5 * Z[::-1, 0] * (Y < 4) > 0, "separable", "(separated)"),
        (ta.PoissonRegressor(max_iter=1), Z, np.abs(Y).round(), "max_iter", "did not converge (max_iter)"),
        (ta.Ridge(), Z[:4], Y[:4], "no residuals", "4 rows leave 4 parameters no residuals"),
    ],
)
def test_a_fit_that_supports_no_errors_shows_none(model, X, y, warning, cause):
    with pytest.warns(Warning, match=warning):
        model.set_params(alpha=0, standard_errors=True).fit(X, y)
    assert np.isnan(errors(model)).all() and cause in str(model.summary())
    assert np.isnan([term[1:6] for term in model.summary().terms]).all()


# Refusals, refits and files

REFUSED = [
    (ta.Lasso(), Y, "alpha is 1.*Set alpha=0"),
    (ta.LogisticRegression(penalty_factors=[0, 0, 1]), Y > 0, "Set alpha=0"),
    (ta.Ridge(alpha=0, positive=True), Y, "bounds or positive"),
    (ta.Ridge(alpha=0, bounds=(None, 9)), Y, "bounds or positive"),
    (ta.Ridge(alpha=0, private=True), Y, "private=True"),
    (ta.Ridge(alpha=0), np.c_[Y, Y], "one target"),
    (ta.HuberRegressor(), Y, "HuberRegressor is none"),
    (ta.LinearSVC(alpha=0), Y > 0, "LinearSVC is none"),
    (ta.LogisticRegression(alpha=0), np.arange(30) % 3, "two classes, and y has 3"),
    (ta.LogisticRegression(alpha=0, class_weight="balanced"), Y > 0, "class_weight"),
    (ta.LassoCV(), Y, "cross-validation"),
]


def refused(rank, size, case):
    model, y, _ = REFUSED[case]
    model.set_params(standard_errors=True, distributed=True, callback=pytest.fail).fit(Z[rank::size], y[rank::size])


@pytest.mark.parametrize("case", range(len(REFUSED)))
def test_every_rank_refuses_a_model_that_has_no_valid_errors(ranks, case):
    for outcome in ranks(3).outcomes(refused, case):
        with pytest.raises(InputError, match=REFUSED[case][2]):
            raise outcome


def test_a_bad_request_is_refused():
    for value in "HC0", 1, None, np.array([True, True]):
        with pytest.raises(InputError, match="must be True, False or 'sandwich'"):
            ta.Ridge(alpha=0, standard_errors=value).fit(Z, Y)
    with pytest.raises(InputError, match="at most 2,000 features"):
        ta.Ridge(alpha=0, standard_errors=True).fit(sp.eye_array(30, 2001), Y)
    with pytest.raises(InputError, match="not a path"):
        ta.fit_path(ta.Lasso(standard_errors=True), Z, Y)


def test_the_errors_belong_to_the_latest_fit():
    model = ta.Ridge(alpha=0, standard_errors="sandwich").fit(Z, Y)
    summary = model.summary()
    with pytest.raises(InputError):
        model.set_params(alpha=1, standard_errors=True, fit_intercept=False).fit(Z, Y)
    assert model.summary() == summary
    model.set_params(standard_errors=False).fit(Z, Y)
    assert not hasattr(model, "coef_se_") and not hasattr(model, "intercept_se_")
    with pytest.raises(InputError, match="no standard errors"):
        model.summary()


def test_a_resumed_fit_can_add_them(tmp_path):
    (X, y), model = study("spector"), ta.LogisticRegression(alpha=0, checkpoint=tmp_path)
    model.fit(X, y).set_params(standard_errors=True).fit(X, y)
    assert model.result_.resumed_from
    assert_table(model.summary(), reference("spector", X, y, True))


# The command line

FIT = "fit houses.csv --target price --alpha 0"


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = houses().assign(floors=np.array([2, 10, 3])[np.arange(120) % 3])
    table.to_csv("houses.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("flags", "kind", "references"),
    [
        ("--standard-errors", True, ["town=east", "floors=2"]),
        ("--sandwich --no-fit-intercept", "sandwich", ["floors=2"]),
    ],
)
def test_text_columns_have_a_reference_as_in_a_formula(table, flags, kind, references):
    outcome = torchadmm(f"{FIT} --categorical floors {flags}")
    assert outcome.code == 0 and not outcome.complaints
    model, formula = ta.load("model.safetensors"), "price ~ town + C(floors) + area + age" + " - 1" * ("no-" in flags)
    expected, summary = smf.ols(formula, table).fit(cov_type=COVARIANCE[kind], use_t=False), model.summary()
    assert [name for name in summary if summary[name].note == "reference"] == references
    names = ["(intercept)" if model.fit_intercept else "town=east", "town=north", "town=west", "floors=3", "floors=10"]
    assert_table(summary, expected, [*names, "area", "age"])
    assert outcome.json["terms"] == summary.records()
    assert torchadmm("show model.safetensors").out.endswith(f"\n\n{summary}\n")
    predicted = torchadmm("predict model.safetensors houses.csv").out.split()[1:]
    np.testing.assert_allclose(np.array(predicted, float), expected.fittedvalues, atol=1e-6)


def test_show_gives_the_table_as_csv_and_names_stay_text(table):
    table.rename(columns={"area": "=1+1", "age": "007"}).assign(twice=2 * table.floors).to_csv(
        "houses.csv", index=False
    )
    outcome = torchadmm(f"{FIT} --standard-errors")
    assert len(outcome.complaints) == 1 and outcome.complaints[0].endswith("errors: 'floors', 'twice'.")
    terms = {term["name"]: term for term in outcome.json["terms"]}
    rows = {row["feature"]: row for row in csv.DictReader(io.StringIO(torchadmm("show model.safetensors --csv").out))}
    assert (float(rows["'=1+1"]["se"]), float(rows["007"]["p"])) == (terms["=1+1"]["se"], terms["007"]["p"])
    assert (rows["twice"]["coefficient"], rows["twice"]["note"], terms["twice"]["se"]) == ("", "collinear", None)


def test_ranks_share_a_reference_that_one_of_them_lacks(table, ranks, tmp_path):
    table.sort_values("town").to_csv("houses.csv", index=False)
    outcome = ranks(2).run(on_rank, tmp_path, [f"{FIT} --standard-errors"] * 2)[0]
    expected = smf.ols("price ~ town + area + age + floors", table).fit(use_t=False)
    names = ["(intercept)", "town=north", "town=west", "area", "age", "floors"]
    assert outcome.json["ranks"] == 2
    assert_table(ta.load("model.safetensors").summary(), expected, names)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--standard-errors", "the default --alpha is not 0"),
        ("--sandwich --alpha 0.1", "Give --alpha 0"),
        ("--sandwich --no-standard-errors --alpha 0", "cannot be used with"),
        ("--standard-errors --loss huber", "does not apply to --loss huber"),
        ("--standard-errors --cv 3", "cross-validation"),
    ],
)
def test_the_command_line_refuses(table, flags, cause):
    torchadmm(f"fit houses.csv --target price {flags}").refuses(cause)
