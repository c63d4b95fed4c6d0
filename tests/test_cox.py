"""`CoxRegressor`, against statsmodels and the optimality conditions of the textbook's formula."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.datasets import heart
from statsmodels.duration.hazard_regression import PHReg

import torchadmm as ta
from tests.federation import site
from tests.rounding import unlike
from tests.survival import cohort, efron, mean_loss
from torchadmm import CoxRegressor, InputError
from torchadmm.estimators.validation import cross_validate
from torchadmm.problems.linear import hessian

X, TIME, GIVEN = cohort(0)
EVENT, STRATA = GIVEN.values()


def reference(X, time, event, strata=None):
    return PHReg(time - min(time), X, status=event, strata=strata, ties="efron").fit(tol=1e-12)


def assert_optimal(model, X, time, given, tolerance=1e-6):
    """By the subgradient conditions."""
    coef, (loss, gradient) = model.coef_, mean_loss(X, time, model.coef_, **given)
    scale = np.sqrt(np.cov(X.T, aweights=given.get("sample_weight"), ddof=0).diagonal()) if model.standardize else 1
    strength = model.alpha * (1 if model.penalty_factors is None else np.array(model.penalty_factors))
    l1, l2 = strength * model.l1_ratio * scale, strength * (1 - model.l1_ratio) * scale**2
    moved = coef - gradient - l2 * coef
    prox = np.clip(np.sign(moved) * np.maximum(abs(moved) - l1, 0), *(model.bounds or (-np.inf, np.inf)))
    assert model.result_.converged and model.intercept_ == 0
    assert abs(prox - coef).max() < tolerance
    assert model.result_.objective == pytest.approx(loss + np.sum(l1 * abs(coef) + l2 * coef**2 / 2), rel=1e-10)


@pytest.mark.parametrize("days", [1, 180])
def test_stanford_heart_transplants_match_statsmodels(days):
    data = heart.load_pandas().data
    frame, time = data[["age"]].assign(square=data.age**2), np.ceil(data.survival / days)
    model = CoxRegressor(alpha=0, standard_errors=True).fit(frame, time, event=data.censors)
    expected = reference(frame, time, data.censors)
    np.testing.assert_allclose(model.coef_, expected.params, rtol=1e-7)
    np.testing.assert_allclose(model.coef_se_, expected.bse, rtol=1e-7)
    assert list(model.summary()) == ["age", "square"]
    assert model.summary()["square"].p == pytest.approx(expected.pvalues[1], rel=1e-6)
    assert model.result_.objective == pytest.approx(-expected.llf / len(data), rel=1e-12)
    np.testing.assert_allclose(model.predict(frame), frame @ model.coef_)


@pytest.mark.parametrize("strata", [1, 3, 60])
@pytest.mark.parametrize("shards", [1, 5])
def test_shards_and_blocks_never_change_the_model(monkeypatch, strata, shards):
    monkeypatch.setattr(hessian, "block_scores", lambda device: 1)
    X, time, given = cohort(1, strata=strata)
    given["strata"] = np.sort(given["strata"]) if strata == 60 else given["strata"]
    model, expected = CoxRegressor(alpha=0, standard_errors=True, shards=shards), reference(X, time, **given)
    model.fit(X, time, event=given["event"], strata=[f"ward {k}" for k in given["strata"]])
    np.testing.assert_allclose([model.coef_, model.coef_se_], [expected.params, expected.bse], rtol=1e-7)


@pytest.mark.parametrize("collinear", [False, True])
def test_the_sandwich_is_the_infinitesimal_jackknife(collinear):
    """A row's score residual is the derivative of the gradient in its weight."""
    X, time, given = cohort(2, rows=40)
    weights = np.random.default_rng(0).integers(1, 4, 40).astype(float)
    model = CoxRegressor(alpha=0, standard_errors="sandwich", shards=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(np.c_[X, X[:, 3]] if collinear else X, time, weights, **given)
    coef = torch.from_numpy(np.r_[model.coef_[:3], model.coef_[3:].sum()])
    (information, residuals), _ = torch.autograd.functional.hessian(
        lambda c, w: efron(torch.from_numpy(X) @ c, time, **given, sample_weight=w),
        (coef, torch.from_numpy(weights)),
        vectorize=True,
    )
    expected = np.sqrt(np.linalg.solve(information.numpy(), residuals.numpy()) ** 2 @ weights)
    np.testing.assert_allclose(model.coef_se_, [*expected[:3], np.nan, np.nan] if collinear else expected, rtol=1e-7)
    assert len(caught) == collinear


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, {"l1_ratio": 1}),
        (sp.csr_array, {"l1_ratio": 0.5, "standardize": True, "shards": 2}),
        (np.float32, {"penalty_factors": [0, 1, 2, 1], "l1_ratio": 1}),
        (np.asarray, {"bounds": (-0.2, 0.1)}),
        (np.asarray, {"private": True, "shards": 3, "l1_ratio": 0.5}),
        (np.asarray, {"metric": "diagonal", "x_solver": "cholesky", "shards": 4}),
        (np.asarray, {"metric": "nystrom", "x_solver": "pcg", "shards": 2}),
    ],
)
def test_penalised_fits_are_optimal(form, options):
    weights = np.random.default_rng(0).uniform(-0.3, 3, len(X)).clip(0)
    given, exact = GIVEN | {"sample_weight": weights}, X.astype(np.float32).astype(float)
    model = CoxRegressor(alpha=0.08, tol=1e-12, **options).fit(form(exact), TIME, **given)
    assert_optimal(model, exact, TIME, given, 1e-5)


def test_a_wide_sparse_lasso_in_float32_is_optimal():
    _, time, given = cohort(3, rows=400, strata=2)
    wide = sp.random_array((400, 3000), density=0.02, random_state=0, dtype=np.float32, format="csr")
    model = CoxRegressor(alpha=0.006, l1_ratio=1, tol=1e-10).fit(wide, time, **given)
    assert 10 < np.count_nonzero(model.coef_) < 300
    assert_optimal(model, wide.toarray().astype(float), time, given)


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_gap_holds_far_from_the_optimum(seed):
    X, time, given = cohort(seed, rows=40, strata=2, ties=seed > 0)
    factors, l1_ratio = np.array([seed != 1, 1, 1, 1.0]), seed / 2

    def objective(parts):
        coef = parts[:4] - parts[4:]
        loss, gradient = mean_loss(X, time, coef, **given)
        l1, l2 = np.tile(0.1 * factors * l1_ratio, 2), 0.1 * factors * (1 - l1_ratio) * coef
        return loss + l1 @ parts + l2 @ coef / 2, np.r_[gradient + l2, -gradient - l2] + l1

    least, gaps = minimize(objective, np.zeros(8), jac=True, bounds=[(0, None)] * 8, tol=1e-14).fun, []
    for steps in (1, 2, 4, 8, 30):
        model = CoxRegressor(alpha=0.1, l1_ratio=l1_ratio, penalty_factors=factors, max_iter=steps, warm_start=True)
        model.coef_, model.intercept_ = np.array([-3.0, 3, 2, -2]), 0.0
        result = model.set_params(shards=1 + seed).fit(X, time, **given).result_
        assert result.objective / least - 1 <= result.gap + 1e-13
        gaps.append(result.gap)
    assert gaps[0] > 0.01 and gaps[-1] <= 1e-6


def test_scores_that_differ_by_hundreds_within_and_between_strata():
    rng = np.random.default_rng(0)
    marker = rng.uniform(0, 400, len(X))
    time, columns = rng.gumbel(size=len(X)) - marker, np.c_[marker + 5000 * STRATA, X[:, 0]]
    model = CoxRegressor(alpha=0).fit(columns, time, **GIVEN)
    assert np.ptp(model.predict(columns)[STRATA == 0]) > 200
    assert_optimal(model, columns, time, GIVEN)


def test_weights_are_copies_of_censored_rows_and_their_scale_is_immaterial():
    copies = np.where(EVENT, 1, np.arange(len(X)) % 3)
    rows = np.arange(len(X)).repeat(copies)
    expected = CoxRegressor(alpha=0.05).fit(X[rows], TIME[rows], event=EVENT[rows], strata=STRATA[rows])
    model = CoxRegressor(alpha=0.05).fit(X, TIME, 1e-30 * copies + 1e-250, **GIVEN)
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=1e-7)
    assert model.result_.objective == pytest.approx(expected.result_.objective, rel=1e-12)


MONOTONE = {"early": TIME < -1, "never an event": ~EVENT & (X[:, 0] > 0), "in order": -TIME}


@pytest.mark.parametrize("column", MONOTONE)
@pytest.mark.parametrize("options", [{"alpha": 0}, {"alpha": 0.1, "penalty_factors": [1, 1, 0]}])
@pytest.mark.parametrize("start", [0.0, 45.0])
def test_a_monotone_likelihood_is_separated(column, options, start):
    model = CoxRegressor(warm_start=True, standard_errors=options["alpha"] == 0, **options)
    model.coef_, model.intercept_ = np.array([0, 0, -start if column == "never an event" else start]), 0.0
    with pytest.warns(ta.ConvergenceWarning):
        assert model.fit(np.c_[X[:, :2], MONOTONE[column]], TIME, **GIVEN).result_.status == "separated"


@pytest.mark.parametrize("weight", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("shards", [1, 3])
def test_a_light_row_that_alone_makes_it_monotone_is_found(weight, shards):
    lone = np.arange(len(X)) == np.where(EVENT, -np.inf, TIME).argmax()
    with pytest.warns(ta.ConvergenceWarning):
        model = CoxRegressor(alpha=0, shards=shards).fit(np.c_[X, lone], TIME, np.where(lone, weight, 1), **GIVEN)
    assert model.result_.status == "separated"


def test_one_row_out_of_order_gives_an_optimum():
    time = np.arange(30.0)
    column, given = -time[:, None], {"event": time >= 0, "strata": 0 * time}
    with pytest.warns(ta.ConvergenceWarning):
        assert CoxRegressor(alpha=0, private=True).fit(column, time).result_.status == "separated"
    column[10] = -11.001
    assert_optimal(CoxRegressor(alpha=0).fit(column, time), column, time, given)


def test_what_is_constant_in_each_risk_set_has_no_coefficient():
    level = np.where(TIME[EVENT].min() > TIME, 7.0, 0.3 * STRATA + 0.1)
    model = CoxRegressor(alpha=0, standard_errors=True).fit(np.c_[X, level], TIME, **GIVEN)
    assert model.coef_[-1] == 0 and model.summary().terms[-1].note == "constant"
    np.testing.assert_allclose(model.coef_se_[:-1], reference(X, TIME, **GIVEN).bse, rtol=1e-7)
    with pytest.warns(UserWarning, match="collinear"):
        model.fit(np.c_[X, X[:, 0] + 370 * STRATA], TIME, **GIVEN)
    np.testing.assert_allclose(model.coef_se_[1:-1], reference(X, TIME, **GIVEN).bse[1:], rtol=1e-7)
    faint = CoxRegressor(alpha=0).fit(np.c_[X[:, :3], X[:, 3] + 1e10], TIME, **GIVEN)
    np.testing.assert_allclose(faint.coef_, reference(X, TIME, **GIVEN).params, rtol=1e-3)


def test_paths_and_cross_validation():
    path = ta.fit_path(CoxRegressor(l1_ratio=1), X, TIME, alphas=4, **GIVEN)
    assert path.alphas[0] == pytest.approx(abs(mean_loss(X, TIME, np.zeros(4), **GIVEN)[1]).max(), rel=1e-3)
    assert not path.coefs[0].any() and all(result.converged for result in path.results)
    rows, model = np.arange(len(X)), CoxRegressor(l1_ratio=0.5, tol=1e-12)
    folds = [(rows[:60], rows[60:80]), (rows[40:], rows[:40])]
    found = cross_validate(model, X, TIME, cv=folds, alphas=[0.3, 0.01], **GIVEN)
    assert_optimal(model, X, TIME, GIVEN)
    for (training, held_out), loss in zip(folds, found.losses[1], strict=True):
        sides = [np.isin(rows, side).astype(float) for side in (training, np.r_[training, held_out])]
        scores = torch.from_numpy(clone(model).set_params(alpha=0.01).fit(X, TIME, sides[0], **GIVEN).predict(X))
        before, after = (float(efron(scores, TIME, **GIVEN, sample_weight=side)) for side in sides)
        assert loss == pytest.approx((after - before) / len(held_out), rel=1e-6)
    with pytest.raises(InputError, match="Lasso takes no event or strata"):
        ta.fit_path(ta.Lasso(), X, TIME, event=EVENT)


def test_a_checkpoint_knows_its_times_events_and_strata(tmp_path):
    model = CoxRegressor(alpha=0.01, checkpoint=tmp_path, checkpoint_every=1, max_iter=2)
    with pytest.warns(ta.ConvergenceWarning):
        model.fit(X, TIME, **GIVEN)
    for name, values in ({"time": TIME} | GIVEN).items():
        with pytest.raises(InputError, match=r"the data \(y\)"):
            model.fit(X, **({"time": TIME} | GIVEN | {name: np.roll(values, 1)}))
    assert_optimal(model.set_params(max_iter=100, shards=2, tol=1e-12).fit(X, TIME, **GIVEN), X, TIME, GIVEN)


def test_it_survives_a_file_a_pickle_and_a_clone(tmp_path):
    model = CoxRegressor(alpha=0, standard_errors=True).fit(X, TIME, **GIVEN)
    ta.save(model, tmp_path / "cox.safetensors")
    for twin in (
        ta.load(tmp_path / "cox.safetensors"),
        pickle.loads(pickle.dumps(model)),
        clone(model).fit(X, TIME, **GIVEN),
    ):
        assert twin.score(X, TIME, **GIVEN) == model.score(X, TIME, **GIVEN) > 0.7
        assert repr(twin.summary()) == repr(model.summary())
    assert np.isnan(model.score(X, TIME, event=0 * EVENT))


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_conventions():
    names = ["fit_score_takes_y", "n_features_in_after_fitting"]
    names += [f"sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    check_estimator(CoxRegressor(alpha=0.1), expected_failed_checks={f"check_{n}": "y is called time" for n in names})


BAD = [
    ({"time": np.r_[TIME[1:], np.nan]}, "time contains NaN"),
    ({"time": np.r_[TIME[1:], np.inf]}, "time contains infinity"),
    ({"time": TIME[1:]}, "inconsistent numbers of samples"),
    ({"time": pd.to_timedelta(TIME, "D")}, "not dates or durations"),
    ({"event": EVENT + 1}, "event must be 1 or True"),
    ({"event": np.where(EVENT, "dead", "alive")}, "event must hold numbers"),
    ({"event": np.r_[EVENT[1:], np.nan]}, "event contains NaN"),
    ({"event": EVENT[1:]}, "event must hold 120 numbers"),
    ({"strata": STRATA[1:]}, "strata must hold one label for each of the 120 rows"),
    ({"strata": np.r_[STRATA[1:], np.nan]}, "strata holds missing labels"),
    ({"strata": ["a"] * 119 + [np.nan]}, "strata holds missing labels"),
    ({"strata": pd.array(["a"] * 119 + [None], "string")}, "strata holds missing labels"),
]


def fit_on_rank(rank, size, parts, options):
    return CoxRegressor(distributed=True, **options).fit(**parts[rank]).set_params(distributed=False)


def validate_on_rank(rank, size, parts):
    part = dict(parts[rank])
    model = CoxRegressor(l1_ratio=1, distributed=True)
    return cross_validate(model, part.pop("X"), part.pop("time"), cv=2, alphas=3, **part).losses, model.coef_


def split(sites, **changes):
    whole = {"X": X, "time": TIME} | GIVEN | changes
    return [{name: values[sites == rank] for name, values in whole.items()} for rank in range(3)]


@pytest.mark.parametrize("layout", ["even", "one empty", "one without events"])
def test_each_rank_is_a_stratum(ranks, layout):
    sites = np.arange(len(X)) % (2 if layout == "one empty" else 3)
    event = EVENT & ~((sites == 0) & (layout == "one without events"))
    parts, given = split(sites, event=event), {"event": event, "strata": 3 * sites + STRATA}
    first, *others = ranks(3).run(fit_on_rank, parts, {"alpha": 0, "standard_errors": True})
    expected = reference(X, TIME, **given)
    np.testing.assert_allclose([first.coef_, first.coef_se_], [expected.params, expected.bse], rtol=1e-7)
    assert all(repr(other.summary()) == repr(first.summary()) for other in others)
    assert first.result_.rounds <= 12
    options = {"alpha": 0.05, "l1_ratio": 1, "method": "admm", "shards": 2, "tol": 1e-12}
    assert_optimal(ranks(3).run(fit_on_rank, parts, options)[2], X, TIME, given, 1e-5)
    (losses, coef), *others = ranks(3).run(validate_on_rank, parts)
    assert np.isfinite(losses).all() and coef.any() and all((other[0] == losses).all() for other in others)


def fit_unlike(rank, size, parts, options):
    with unlike(rank) as collectives:
        model = fit_on_rank(rank, size, parts, options)
    return collectives, model.result_.status, model.coef_.tolist(), repr(getattr(model, "coef_se_", 0 * X[0]).tolist())


@pytest.mark.parametrize("options", [{"alpha": 0, "standard_errors": "sandwich"}, {"alpha": 0.05, "l1_ratio": 1}])
def test_ranks_whose_arithmetic_differs_end_with_the_same_bits(ranks, options):
    first, *others = ranks(3).run(fit_unlike, split(np.arange(len(X)) % 3), options)
    assert first[1] == "converged" and all(other == first for other in others)


def fit_at_site(rank, size, folder, parts):
    model = CoxRegressor(alpha=0, standard_errors=True, distributed=site(folder, rank)).fit(**parts[rank])
    return model.coef_, model.coef_se_, model.result_.rounds


def test_through_a_hub_a_trait_of_the_site_is_constant(ranks, hubs):
    sites = np.arange(len(X)) % 3
    expected = reference(X, TIME, EVENT, 3 * sites + STRATA)
    for coef, errors, rounds in ranks(3).run(fit_at_site, hubs(3).folder, split(sites, X=np.c_[X, 0.7 * sites])):
        np.testing.assert_allclose([coef, errors], [[*expected.params, 0], [*expected.bse, np.nan]], rtol=1e-7)
        assert rounds <= 12


@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_input_on_one_rank_is_refused_on_all(ranks, change, message):
    good = {"X": X, "time": TIME} | GIVEN
    for error in ranks(3).outcomes(fit_on_rank, [good, good | change, good], {}):
        assert isinstance(error, InputError) and message in str(error)


def test_no_event_anywhere_is_refused(ranks):
    for error in ranks(3).outcomes(fit_on_rank, split(STRATA, sample_weight=1.0 - EVENT), {}):
        assert isinstance(error, InputError) and "no event to fit" in str(error)
