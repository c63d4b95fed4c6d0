"""Cross-validation by groups, on ranks with few rows, and at the ends of its grid."""

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut, StratifiedGroupKFold, cross_val_score

import torchadmm as ta

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha")

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 4))
Y = X[:, 0] + rng.standard_normal(60)
SITES = rng.choice(list("abcdefg"), 60)
ALPHAS = [0.3, 0.03]


def held_out_losses(pairs):
    models = (linear_model.Lasso(alpha=alpha, tol=1e-12) for alpha in ALPHAS)
    return np.array([cross_val_score(model, X, Y, cv=pairs, scoring="neg_mean_squared_error") for model in models]) / -2


@pytest.mark.parametrize("cv", [3, GroupKFold(3)], ids=["a number", "a splitter"])
def test_groups_are_held_out_whole(cv):
    model = ta.LassoCV(alphas=ALPHAS, cv=cv).fit(X, Y, groups=SITES)
    np.testing.assert_allclose(model.cv_losses_, held_out_losses(list(GroupKFold(3).split(X, Y, SITES))), rtol=1e-5)


def validate(rank, size, model, y, cuts, grouped):
    rows = np.split(np.arange(60), cuts)[rank]
    return model.set_params(distributed=True).fit(X[rows], y[rows], groups=SITES[rows] if grouped else None).cv_losses_


@pytest.mark.parametrize("cv", [3, LeaveOneGroupOut(), StratifiedGroupKFold(2)], ids=lambda cv: type(cv).__name__)
def test_a_group_on_several_ranks_gives_the_pooled_folds(ranks, cv):
    model = ta.LogisticRegressionCV(alphas=[0.1], cv=cv)
    for losses in ranks(3).run(validate, model, Y > 0, [0, 25], True):
        np.testing.assert_allclose(losses, model.fit(X, Y > 0, groups=SITES).cv_losses_, rtol=1e-3)


def test_ranks_with_too_few_rows_for_a_splitter_only_train(ranks):
    pairs = [(np.r_[0, 1, train + 2], test + 2) for train, test in KFold(3).split(X[2:])]
    for losses in ranks(3).run(validate, ta.LassoCV(alphas=ALPHAS, cv=KFold(3)), Y, [0, 2], False):
        np.testing.assert_allclose(losses, held_out_losses(pairs), rtol=1e-5)
    for outcome in ranks(3).outcomes(validate, ta.LassoCV(cv=KFold(30)), Y, [20, 40], False):
        assert isinstance(outcome, ta.InputError) and "every rank has too few" in str(outcome)


@pytest.mark.parametrize(
    ("cv", "groups", "message"),
    [
        (3, SITES[1:], "one label for each of the 60 rows"),
        (3, np.r_[np.nan, np.arange(59)], "missing labels"),
        (8, SITES, "number of groups"),
        ([([0, 1], [2])], SITES, "already lists the rows"),
    ],
)
def test_bad_groups_name_their_cause(cv, groups, message):
    with pytest.raises(ValueError, match=message):
        ta.LassoCV(cv=cv).fit(X, Y, groups=groups)


@pytest.mark.parametrize(
    ("y", "alphas", "advice"),
    [
        (Y, [0.8, 0.4], "smaller"),
        (X[:, 0], 5, "smaller"),
        (Y, [0.01, 0.001], "larger"),
        (Y, [0.8, 0.05, 1e-4], None),
        (X[:, 0], [0.1, 0.0], None),
        (Y, [0.4], None),
        (Y, [200, 100], None),
    ],
)
def test_a_best_alpha_at_an_open_end_of_the_grid_is_reported(recwarn, y, alphas, advice):
    ta.LassoCV(alphas=alphas, cv=KFold(3)).fit(X, y)
    assert [f"Pass {advice} ones" in str(warning.message) for warning in recwarn] == [True] * bool(advice)
