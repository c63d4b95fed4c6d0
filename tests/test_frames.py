"""Data frames in the estimators, against scikit-learn's one-hot encoding and against the command line."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import torchadmm as ta
from tests.commands import torchadmm
from tests.federation import site
from tests.witness import witnessed
from torchadmm.io.advice import without_flags

pytestmark = pytest.mark.filterwarnings("error::torchadmm.estimators.frames.FrameWarning")

ROWS = 120
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "area": rng.normal(size=ROWS),
        "town": rng.choice(["east", "north", "west"], ROWS),
        "floors": pd.Categorical(rng.choice([1, 2, 10], ROWS)),
        "new": rng.random(ROWS) < 0.5,
        "photo": list(rng.normal(size=(ROWS, 2))),
    }
)
FLAT = TABLE[["area", "town", "new"]]
Y = (3 * TABLE.area + 2 * (TABLE.town == "west") - (TABLE.floors == 2) + TABLE.new + rng.normal(size=ROWS)).to_numpy()
WORDS = np.where(Y > 1, "dear", "cheap")
NAMES = ["area", "town=east", "town=north", "town=west", "floors=1", "floors=10", "floors=2", "new"]
NAMES += ["photo[0]", "photo[1]"]
LEVELS = OneHotEncoder(sparse_output=False).fit_transform(TABLE[["town", "floors"]].astype(str))
MATRIX = np.column_stack([TABLE.area, LEVELS, TABLE.new, np.stack(TABLE.photo)])
ENCODED = pd.DataFrame(MATRIX, columns=NAMES)
RIDGE = ta.Ridge(alpha=0.1, tol=1e-10)


@pytest.fixture(params=["pandas", "arrow", "polars"])
def convert(request):
    """From a pandas frame to one of each library."""
    if request.param == "pandas":
        return lambda table: table
    last = pytest.importorskip("polars").from_arrow if request.param == "polars" else pa.table

    def convert(table):
        if request.param == "polars":  # its categories are text
            table = table.apply(lambda each: each.cat.rename_categories(str) if hasattr(each, "cat") else each)
        return last(pa.Table.from_pandas(table, preserve_index=False))

    return convert


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(X, y=Y, model=RIDGE, **options):
    return clone(model).set_params(**options).fit(X, y)


def assert_same(found, expected):
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-4)
    np.testing.assert_allclose(found.intercept_, expected.intercept_, atol=1e-4)


def predicted(path):
    """By the command line."""
    outcome = torchadmm("predict model.safetensors", path)
    assert outcome.code == 0, outcome.err
    return np.array(outcome.out.split()[1:], float)


def test_a_frame_fits_as_its_one_hot_encoding(convert):
    model, expected = fitted(convert(TABLE)), fitted(MATRIX)
    assert_same(model, expected)
    assert (model.feature_names_in_.tolist(), model.n_features_in_) == (NAMES, len(NAMES))
    shuffled = TABLE.assign(y=Y, remark="any")[["y", *TABLE.columns[::-1], "remark"]]
    for X in (TABLE, shuffled, ENCODED, ENCODED[NAMES[::-1]].assign(y=Y)):
        np.testing.assert_allclose(model.predict(convert(X)), expected.predict(MATRIX), atol=1e-4)
    assert model.predict(convert(TABLE[7:8])) == pytest.approx(expected.predict(MATRIX[7:8]), abs=1e-4)


@pytest.mark.parametrize(
    ("convert", "kind"), [("pandas", "category"), ("arrow", "str"), ("polars", "str")], indirect=["convert"]
)
def test_labels_may_be_a_column_of_text(convert, kind):
    y = convert(pd.DataFrame({"y": WORDS}).astype(kind))["y"]
    logistic = ta.LogisticRegression(alpha=0.1, tol=1e-10)
    model, expected = fitted(convert(TABLE), y, logistic), fitted(MATRIX, WORDS, logistic)
    assert model.classes_.tolist() == ["cheap", "dear"] and model.schema_.text_target
    for method in ("predict_proba", "decision_function"):
        np.testing.assert_allclose(getattr(model, method)(convert(TABLE)), getattr(expected, method)(MATRIX), atol=1e-4)
    assert model.score(convert(TABLE), y) == np.mean(expected.predict(MATRIX) == WORDS)


@pytest.mark.parametrize("convert", ["polars"], indirect=True)
def test_paths_folds_and_strata(convert):
    X, wards = convert(TABLE), convert(TABLE)["town"]
    path = ta.fit_path(ta.Lasso(tol=1e-10), X, Y, alphas=3)
    assert path.feature_names.tolist() == NAMES
    assert path.alphas == pytest.approx(ta.fit_path(ta.Lasso(), MATRIX, Y, alphas=3).alphas)
    chooser = ta.ElasticNetCV(alphas=[10, 0.02, 0], cv=3, tol=1e-10)
    with warnings.catch_warnings(action="ignore"):  # the best may end the grid
        found, expected = (clone(chooser).fit(each, Y, groups=wards) for each in (X, MATRIX))
    np.testing.assert_allclose(found.cv_losses_[:2], expected.cv_losses_[:2], rtol=1e-4)
    follow_up = {"time": np.exp(-Y), "event": X["new"], "strata": wards}
    found, expected = (ta.CoxRegressor(alpha=0.1, tol=1e-10).fit(each, **follow_up) for each in (X, MATRIX))
    assert_same(found, expected)
    assert found.score(X, **follow_up) == pytest.approx(expected.score(MATRIX, **follow_up))


def test_a_search_over_a_pipeline():
    pipeline, grid = make_pipeline(FunctionTransformer(), RIDGE), {"ridge__alpha": [0.01, 1]}
    found, expected = (GridSearchCV(pipeline, grid, cv=KFold(2)).fit(X, Y) for X in (TABLE, MATRIX))
    assert found.cv_results_["mean_test_score"] == pytest.approx(expected.cv_results_["mean_test_score"], abs=1e-5)


def test_options_by_name_and_by_column():
    factors, upper = [1, 0, 0, 0, 1, 1, 1, 1, 2, 2], [1, *[np.inf] * 7, 0, 0]
    expected = fitted(MATRIX, penalty_factors=factors, bounds=(None, upper)).predict(MATRIX)
    named = {"penalty_factors": {"town": 0, "photo": 2}, "bounds": {"area": (None, 1), "photo": (None, 0)}}
    listed = {"penalty_factors": np.array([1, 0, 1, 1, 2]), "bounds": (None, [1, np.inf, np.inf, np.inf, 0])}
    for options in (named, listed, {"penalty_factors": factors, "bounds": (None, upper)}):
        np.testing.assert_allclose(fitted(TABLE, **options).predict(TABLE), expected, atol=1e-4)
    lasso = ta.GroupLasso(alpha=0.1, tol=1e-10)
    for groups, labels in (("columns", "abbbcccdee"), (list("abbac"), "abbbbbbacc")):
        assert_same(fitted(TABLE, model=lasso, groups=groups), fitted(MATRIX, model=lasso, groups=list(labels)))
    with pytest.raises(ta.InputError, match=r"penalty_factors names 'twon'.*Did you mean 'town'"):
        fitted(TABLE, penalty_factors={"twon": 0})
    with pytest.raises(ta.InputError, match="bounds must give 'area' a pair"):
        fitted(TABLE, bounds={"area": 0})


@pytest.mark.parametrize("intercept", [True, False])
def test_standard_errors_have_a_reference_level(intercept):
    from statsmodels.formula.api import ols

    X = TABLE[["town", "floors", "area"]]
    summary = fitted(X, alpha=0, standard_errors=True, fit_intercept=intercept).summary()
    expected = ols("y ~ town + floors + area" + " - 1" * (not intercept), X.assign(y=Y)).fit()
    assert [name for name in summary if summary[name].note] == ["town=east"] * intercept + ["floors=1"]
    assert summary["floors=1"].note == "reference"
    for ours, theirs in {"floors=10": "floors[T.10]", "town=west": f"town[{'T.' * intercept}west]"}.items():
        assert summary[ours][:2] == pytest.approx((expected.params[theirs], expected.bse[theirs]), rel=1e-5)


def test_a_warm_start_matches_features_by_name():
    model = fitted(TABLE, WORDS, ta.LogisticRegression(alpha=0.01, warm_start=True))
    before, cold = dict(zip(NAMES, model.coef_[0], strict=True)), model.result_.n_iter
    model.fit(TABLE[TABLE.columns[::-1]], WORDS)
    assert model.result_.n_iter <= 1 < cold
    assert dict(zip(model.feature_names_in_, model.coef_[0], strict=True)) == pytest.approx(before, abs=1e-3)
    assert not hasattr(model.fit(MATRIX[:, :3], WORDS), "schema_")


def test_a_model_from_either_side_predicts_on_the_other(folder):
    TABLE.assign(y=Y).to_parquet("all.parquet")
    assert torchadmm("fit all.parquet --target y --alpha 0.1 --l1-ratio 0 --tol 1e-10").code == 0
    theirs, ours = ta.load("model.safetensors"), fitted(TABLE, penalty_factors={"area": 1}, bounds={"new": (None, 9)})
    assert_same(ours, theirs)
    expected = predicted("all.parquet")
    for X in (TABLE.assign(y=Y), ENCODED):
        np.testing.assert_allclose(theirs.predict(X), expected)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        np.testing.assert_allclose(theirs.predict(MATRIX), expected)
    ta.save(ours, "model.safetensors")
    np.testing.assert_allclose(predicted("all.parquet"), ours.predict(TABLE))
    np.testing.assert_array_equal(ta.load("model.safetensors").predict(TABLE), ours.predict(TABLE))


def test_a_gap_in_text_is_a_level_in_a_frame_and_in_its_files(folder, convert):
    X = FLAT.assign(town=FLAT.town.where(FLAT.town != "east"))
    X.loc[X.index[X.town.isna()][::2], "town"] = "NA"
    model = fitted(convert(X))
    assert model.feature_names_in_[1] == "town=(missing)"
    assert_same(model, fitted(FLAT))
    ta.save(model, "model.safetensors")
    X.to_csv("X.csv", index=False)
    X.to_parquet("X.parquet")
    for path in ("X.csv", "X.parquet"):
        np.testing.assert_allclose(predicted(path), model.predict(convert(X)))


def test_a_models_own_rules_for_gaps_offsets_and_units_hold_in_a_frame(folder):
    table = pd.DataFrame({"area": TABLE.area, "wait": pd.to_timedelta(np.arange(ROWS) % 7, "s").as_unit("s")})
    table = table.assign(exposure=TABLE.new / 2, y=np.abs(Y).round())
    table.loc[[3, 4], "area"] = np.nan, -999
    table.to_parquet("all.parquet")
    flags = "--loss poisson --alpha 0.01 --offset exposure --missing mean --missing-values=-999"
    assert torchadmm(f"fit all.parquet --target y {flags}").code == 0
    model, expected = ta.load("model.safetensors"), predicted("all.parquet")
    np.testing.assert_allclose(model.predict(table.assign(wait=table.wait.dt.as_unit("ms"))), expected)
    np.testing.assert_allclose(model.predict(table[["area", "wait"]]), expected / np.exp(table.exposure))


def test_columns_without_names_count_as_in_a_file_without_a_header(folder):
    X = FLAT[["area", "town"]].set_axis(range(2), axis=1)
    X.assign(y=Y).to_csv("all.csv", header=False, index=False)
    assert torchadmm("fit all.csv --target 3 --alpha 0.1 --l1-ratio 0 --tol 1e-10").code == 0
    for model in (ta.load("model.safetensors"), fitted(X)):
        np.testing.assert_allclose(model.predict(X), predicted("all.csv"), atol=1e-4)


def with_gap(column, gap=None):
    cells = list(TABLE[column])
    return TABLE.assign(**{column: [*cells[:5], gap, *cells[6:]]})


@pytest.mark.parametrize("column", ["area", "new", "photo"])
def test_a_missing_number_is_an_error(convert, column):
    for call in (fitted, fitted(TABLE).predict):
        with pytest.raises(ta.InputError, match=rf"row 5 \(counting from 0\).*'{column}'.*missing") as caught:
            call(convert(with_gap(column)))
        assert "--" not in str(caught.value) and "Fill in" in str(caught.value)


def test_a_model_that_drops_rows_of_files_drops_none_of_a_frame(folder):
    FLAT.assign(y=Y).to_csv("all.csv", index=False)
    assert torchadmm("fit all.csv --target y --missing drop").code == 0
    with pytest.raises(ta.InputError, match="row 5"):
        ta.load("model.safetensors").predict(with_gap("area"))


@pytest.mark.parametrize(
    ("X", "words"),
    [
        (TABLE.assign(key=[f"k{row}" for row in range(ROWS)]), "'key' looks like an identifier.*drop it.*categorical"),
        (with_gap("area", "many"), "row 5.*'many' is not a number"),
        (with_gap("area", "NA"), "row 5.*missing"),
        (with_gap("area", np.inf), "row 5.*infinite"),
        (with_gap("photo", [1.0]), "lists of different lengths.*drop it from X"),
        (with_gap("town", {"a": 1}), "'town' of X holds objects"),
        (TABLE.assign(tags=[["a"]] * ROWS), "'tags' holds list.*not numbers or text"),
        (TABLE[["town", "area", "town"]], "more than one column named 'town'"),
        (with_gap("area", np.inf).assign(key=[f"k{row}" for row in range(ROWS)]), "2 problems.*infinite.*identifier"),
        (TABLE[:0], "no rows|0 sample"),
    ],
)
def test_errors_name_the_cause_and_no_flag(X, words):
    with pytest.raises(ValueError, match=f"(?s){words}") as caught:
        fitted(X, Y[: len(X)])
    assert "--" not in str(caught.value) and "flag" not in str(caught.value)


def test_rewording_spares_names_cells_and_a_sites_own_flags():
    assert without_flags("it's '--ignore. a'; --ignore 'a. b' leaves it out. See --min-rows (min_rows in Python).") == (
        "it's '--ignore. a'. See --min-rows (min_rows in Python). To leave a column out, drop it from X."
    )


def test_new_data_that_differs_from_the_fits():
    model = fitted(TABLE)
    with pytest.warns(UserWarning, match="'town' has values that the model never saw.*'south'") as caught:
        found = model.predict(TABLE.assign(town="south"))
    assert [each.filename for each in caught] == [__file__]
    np.testing.assert_allclose(found, model.predict(ENCODED.assign(**dict.fromkeys(NAMES[1:4], 0))))
    np.testing.assert_array_equal(model.predict(TABLE.rename(columns=str.upper)), model.predict(TABLE))
    with pytest.raises(ta.InputError, match=r"X has no column 'town', which the model has\. Did you mean 'twon'"):
        model.predict(TABLE.rename(columns={"town": "twon"}))


@pytest.mark.filterwarnings("ignore:pandas.DataFrame with sparse")
def test_pandas_own_types():
    bands, mixed = pd.cut(TABLE.area, [-9, 0, 9]), TABLE.town.astype(object).replace("east", 1)
    X = pd.DataFrame({"band": bands, "mixed": mixed, "thin": pd.arrays.SparseArray(TABLE.area)})
    X = X.assign(count=pd.array(np.arange(ROWS) % 3, "Int64")).set_axis([f"r{row}" for row in range(ROWS)])
    expected = np.column_stack([TABLE.area <= 0, TABLE.area > 0, LEVELS[:, :3], TABLE.area, np.arange(ROWS) % 3])
    model = fitted(X)
    assert_same(model, fitted(expected))
    assert model.feature_names_in_[:3].tolist() == ["band=(-9, 0]", "band=(0, 9]", "mixed=1"]


def test_what_converts_to_numbers_stays_numbers(convert):
    numbers = pd.DataFrame({"area": TABLE.area, "floors": TABLE.floors.astype(int)})
    expected = fitted(numbers.to_numpy())
    assert_same(fitted(convert(numbers.astype({"floors": str}))), expected)
    with pytest.warns(UserWarning, match="'floors' did too, where the command line would read levels"):
        model = fitted(convert(TABLE[["area", "floors"]]))
    assert_same(model, expected)
    assert not hasattr(model, "schema_")
    np.testing.assert_allclose(model.predict(convert(TABLE[TABLE.columns[::-1]])), model.predict(numbers))
    with pytest.raises(ValueError, match="NaN"):
        model.predict(convert(numbers.assign(area=np.nan)))
    with pytest.warns(UserWarning, match="'day' did too, where the command line would read dates"):
        fitted(convert(pd.DataFrame({"day": pd.date_range("2024-01-01", periods=ROWS)})))


DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(3 * row) for row in range(ROWS)]


@pytest.mark.parametrize(
    ("convert", "days"),
    [("pandas", pd.to_datetime(DAYS)), ("arrow", pd.to_datetime(DAYS, utc=True)), ("polars", DAYS)],
    indirect=["convert"],
)
def test_dates_are_time_as_on_the_command_line(folder, convert, days):
    X, y = FLAT.assign(day=days), Y + np.arange(ROWS) / 10
    model, later = fitted(convert(X[:100]), y[:100]), X[100:]
    assert np.abs(model.predict(convert(later)) - y[100:]).mean() < 2  # a level for each day would miss the trend
    X.assign(y=y)[:100].to_parquet("all.parquet")
    later.to_csv("later.csv", index=False)
    assert torchadmm("fit all.parquet --target y --dates day --alpha 0.1 --l1-ratio 0 --tol 1e-10").code == 0
    for each in (model, ta.load("model.safetensors")):
        np.testing.assert_allclose(each.predict(convert(later)), predicted("later.csv"), atol=1e-3)


def test_a_refit_that_takes_dates_as_numbers_forgets_that_they_were_time():
    X = pd.DataFrame({"day": pd.to_datetime(DAYS)})
    model = fitted(pd.DataFrame({"day": DAYS}), standardize=True)
    expected = model.predict(X)
    with pytest.warns(UserWarning, match="would read dates"):
        np.testing.assert_allclose(model.fit(X, Y).predict(X), expected, atol=1e-4)


# Several ranks.

THIRDS = np.array_split(np.arange(ROWS), 3)


def fit_own(rank, size, frames, targets, options):
    model = fitted(frames[rank], targets[rank], distributed=True, **options)
    return model, model.predict(frames[rank])


def test_ranks_agree_on_levels_whatever_each_holds(ranks):
    table = TABLE.assign(town=TABLE.town.replace("east", "1"), day=pd.to_datetime(DAYS))
    for X in (table[["area", "town"]], table):
        digits, words = X[X.town == "1"], X[X.town != "1"]
        frames = [pd.DataFrame(columns=X.columns), digits, words[X.columns[::-1]]]
        options = {"penalty_factors": {"town=west": 2}}  # the second rank alone has no such feature
        outcomes = ranks(3).run(fit_own, frames, [Y[each.index] for each in frames], options)
        expected = fitted(X, **options)
        for (model, own), rows in zip(outcomes, frames, strict=True):
            assert model.feature_names_in_.tolist() == expected.feature_names_in_.tolist()
            np.testing.assert_allclose(own, expected.predict(X)[rows.index], atol=1e-3)


def test_numbers_take_no_further_round_unless_their_order_differs(ranks):
    frames, targets = [ENCODED.iloc[rows] for rows in THIRDS], [Y[rows] for rows in THIRDS]
    moved = [frames[0], frames[1][NAMES[::-1]], frames[2][NAMES[3:] + NAMES[:3]]]
    options = {"method": "proximal_newton"}
    bare, named, mixed = (
        ranks(3).run(fit_own, each, targets, options)[1][0]
        for each in ([MATRIX[rows] for rows in THIRDS], frames, moved)
    )
    assert named.result_.rounds == bare.result_.rounds < mixed.result_.rounds
    assert mixed.feature_names_in_.tolist() == NAMES
    assert_same(mixed, bare)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (TABLE, with_gap("area"), "rank 1: X, row 5"),
        (TABLE, MATRIX, "rank 1: X is not a data frame"),
        (TABLE, TABLE.drop(columns="town"), "X of rank 1 has no column 'town', which X of rank 0 has"),
        (TABLE, with_gap("town", {"a": 1}), "rank 1: column 'town' of X holds objects"),
        (ENCODED, ENCODED[1:], "rank 1: X and y have inconsistent"),
        (ENCODED, ENCODED.rename(columns={"new": "old"}), "disagree on the column names"),
    ],
)
def test_one_ranks_fault_is_raised_on_all(ranks, first, second, words):
    for outcome in ranks(3).outcomes(fit_own, [first, second, first], [Y] * 3, {}):
        assert isinstance(outcome, ta.InputError) and words in str(outcome) and "--" not in str(outcome)


def fit_site(rank, folder, X, weights):
    rows = THIRDS[rank]
    model = clone(RIDGE).set_params(distributed=site(folder, rank))
    return model.fit(X.iloc[rows], Y[rows], weights[rows] if rank == 1 else None)


def at_second_site(column, value, count):
    X = FLAT.astype({column: object})
    X.loc[THIRDS[1][:count], column] = value
    return X


def test_sites_fit_the_pooled_model(ranks, hubs):
    X, weights = at_second_site("town", "south", 3), 1.0 + np.isin(np.arange(ROWS), THIRDS[1][:9])
    expected = clone(RIDGE).fit(X, Y, weights)
    for view in ranks(3).run(witnessed, fit_site, hubs(3).folder, X, weights):
        assert_same(view.outcome, expected)
        assert view.outcome.schema_ == expected.schema_


@pytest.mark.parametrize(
    ("X", "weightless", "public"),
    [
        (at_second_site("town", "secret", 2), 0, "too rare to name"),
        (at_second_site("town", "secret", 4), 2, "too rare to name"),
        (at_second_site("area", "secret", 1), 0, "not a usable number"),
    ],
)
def test_a_rare_level_or_a_cell_stays_at_its_site(ranks, hubs, X, weightless, public):
    weights = 1.0 - np.isin(np.arange(ROWS), THIRDS[1][:weightless])
    first, own, last = ranks(3).run(witnessed, fit_site, hubs(3).folder, X, weights)
    assert isinstance(own.outcome, ta.InputError) and "secret" in str(own.outcome)
    for view in (first, last):
        assert isinstance(view.outcome, ta.InputError) and public in str(view.outcome)
        assert "secret" not in view.text


def fit_under_names(rank, folder, names):
    X = pd.DataFrame({"town": TABLE.town, "day": pd.to_datetime(DAYS)})
    return fit_site(rank, folder, X.set_axis(names, axis=1) if rank == 1 else X, np.ones(ROWS))


@pytest.mark.parametrize("names", [["233.5", "secret"], ["west", "secret"]])
def test_names_that_may_be_a_row_stay_at_their_site(ranks, hubs, names):
    for view in ranks(3).run(witnessed, fit_under_names, hubs(3).folder, names):
        assert "may be a row of data" in str(view.outcome) and "secret" not in view.text
