"""What a site learns of the others in a Python fit, and the rules by which it keeps its own rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import KFold, LeaveOneOut, StratifiedGroupKFold

import torchadmm as ta
from tests.federation import site
from tests.witness import assert_same_view, witnessed

rng = np.random.default_rng(0)
X = rng.standard_normal((180, 3))
Y = X[:, 0] + rng.standard_normal(180)
WORDS = np.array(["low", "middle", "high"])[np.digitize(Y, [-0.5, 0.5])]
WEIGHTS, WARDS = rng.uniform(0.5, 2, 180), np.array(list("abcd") * 45)
EVEN, MOVED = (np.split(np.arange(180), [cut, 120]) for cut in (60, 76))  # the last site keeps its rows
SWAPPED = [MOVED[1], MOVED[0], MOVED[2]]
SECOND = "site 'cleveland'"


def fit(rank, folder, model, X, y, shares=EVEN, rules=None, extra=None):
    """`rules` are the second site's."""
    rows, federation = shares[rank], site(folder, rank, **(rules if rules and rank == 1 else {}))
    more = {name: values[rows] for name, values in (extra or {}).items()}
    return clone(model).set_params(distributed=federation).fit(X[rows], y[rows], **more)


@pytest.fixture
def views(ranks, hubs):
    return lambda job, *arguments: ranks(3).run(witnessed, job, hubs(3).folder, *arguments)


def assert_refused(views, public, secret, summed=False):
    """The second site alone sees the `secret`. Unless `summed`, no sum was made."""
    first, own, last = views
    assert isinstance(own.outcome, ta.InputError) and secret in str(own.outcome), own.outcome
    for view in (first, last):
        assert isinstance(view.outcome, ta.InputError), view.outcome
        assert str(view.outcome).startswith(f"{SECOND} refused its input") and public in str(view.outcome)
        assert secret not in view.text and (summed or not view.sums)


def changed(values, rows, new):
    values = values.astype(np.result_type(values, np.asarray(new)))
    values[rows] = new
    return values


@pytest.mark.parametrize(
    ("model", "y", "extra"),
    [
        (ta.LogisticRegression(alpha=0), Y > 0, {}),
        (ta.LogisticRegression(alpha=0.01, class_weight="balanced"), WORDS, {"sample_weight": WEIGHTS}),
        (ta.PoissonRegressor(alpha=0.01), np.exp(Y).round(), {}),
        (ta.LogisticRegressionCV(alphas=[0.1], cv=StratifiedGroupKFold(2)), Y > 0, {"groups": WARDS}),
    ],
    ids=["two classes", "balanced text", "poisson", "groups"],
)
def test_moving_rows_between_the_other_sites_changes_nothing_that_a_site_receives(views, model, y, extra):
    model.set_params(method="proximal_newton")  # ADMM sums local solutions, which follow the split
    before, after = (views(fit, model, X, y, shares, None, extra)[2] for shares in (EVEN, MOVED))
    assert_same_view(before, after)
    np.testing.assert_allclose(after.outcome.coef_, clone(model).fit(X, y, **extra).coef_, atol=2e-3)


@pytest.mark.parametrize(
    "model",
    [ta.Lasso(alpha=0.1), ta.HuberRegressor(private=True), ta.QuantileRegressor(alpha=0.01), ta.LassoCV(cv=KFold(3))],
    ids=["lasso", "private", "quantile", "gram matrices"],
)
def test_a_site_cannot_tell_which_of_the_others_holds_which_rows(views, model):
    assert_same_view(*(views(fit, model, X, Y, shares)[2] for shares in (MOVED, SWAPPED)))


def test_folds_are_dealt_without_the_sizes_of_other_sites(views):
    model = ta.LogisticRegressionCV(alphas=[0.1], cv=4)
    before, after = (views(fit, model, X, Y > 0, shares)[2] for shares in (EVEN, MOVED))
    assert before.messages == after.messages
    sizes = after.sums[0].reshape(4, 2, 2)  # folds, their sides, and classes
    assert (sizes[:, 1].sum(0) == np.bincount(Y > 0)).all() and np.ptp(sizes[:, 1], axis=0).max() <= 3


def train(rank, folder, shares, rules=None, options=None, loss=torch.nn.functional.mse_loss):
    torch.manual_seed(0)
    data = torch.tensor(X[shares[rank]]), torch.tensor(Y[shares[rank], None])
    federation = site(folder, rank, **(rules if rules and rank == 1 else {}))
    loss = loss if rank == 1 else torch.nn.functional.mse_loss
    return ta.fit_module(torch.nn.Linear(3, 1).double(), loss, data, distributed=federation, **options or {}).x


def test_a_module_pools_its_rows_in_a_sum(views):
    before, after = (views(train, shares)[2] for shares in (EVEN, MOVED))
    assert_same_view(before, after, sums=3)  # the module, the rows and their shares; local solves follow the split
    assert_same_view(after, views(train, SWAPPED)[2])
    assert before.sums[1][-1] == 180
    np.testing.assert_allclose(after.outcome, np.linalg.lstsq(np.c_[X, np.ones(180)], Y, rcond=None)[0], atol=1e-4)


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.1)


def test_a_module_is_held_to_the_rules(views):
    for rules, options, public, secret in [
        ({"min_rows": 61}, {}, "--min-rows", "60 rows"),
        ({"max_parameters_per_row": 0.05}, {}, "--max-parameters-per-row", "on 60 rows"),
        ({"min_level_rows": 9}, {"optimizer": sgd, "batch_size": 4, "local_steps": 2}, "minibatches", "comes to 8"),
    ]:
        found = views(train, EVEN, rules, options)
        assert_refused(found, public, secret, summed=True)
        assert len(found[0].sums) == 2 and found[0].sums[1][-1] == 120  # it has added nothing of its own


def mse_loss(output, target):
    raise KeyError(f"canary {target[0]}")


def test_only_the_type_of_a_foreign_exception_leaves(views):
    first, own, _ = views(train, EVEN, None, None, mse_loss)
    assert isinstance(own.outcome, ta.PeerError) and "canary" in str(own.outcome)
    assert isinstance(first.outcome, ta.PeerError) and f"{SECOND} failed with KeyError" in str(first.outcome)
    assert "canary" not in first.text


def fit_cell(rank, folder):
    table = X[EVEN[rank]].astype(object)
    table[5, 1] = "canary" if rank == 1 else 0.0
    return ta.Lasso(distributed=site(folder, rank)).fit(table, Y[EVEN[rank]])


def test_a_bad_cell_stays_at_its_site(views):
    assert_refused(views(fit_cell), "X cannot be used", "canary")
    assert_refused(views(fit, ta.Lasso(), X, changed(Y, 77, np.inf)), "y contains infinity", "position 17")
    assert_refused(views(fit, ta.Lasso(), changed(X, 77, np.nan), Y), "X contains NaN", "row 17", summed=True)


def test_the_floor_counts_rows_of_weight_above_zero(views):
    weights = {"sample_weight": changed(WEIGHTS, slice(60, 111), 0.0)}
    assert_refused(views(fit, ta.Ridge(), X[:, :1], Y, EVEN, None, weights), "--min-rows", "9 rows")
    assert views(fit, ta.Ridge(), X[:, :1], Y, EVEN, {"min_rows": 9}, weights)[1].outcome.result_.converged


def test_the_cap_counts_the_classes_of_all_sites(views):
    rules, y = {"max_parameters_per_row": 0.1}, (Y > 0).astype(int)
    assert views(fit, ta.LogisticRegression(), X, y, EVEN, rules)[1].outcome.result_.converged
    found = views(fit, ta.LogisticRegression(), X, changed(y, slice(0, 9), 2), EVEN, rules)
    assert_refused(found, "--max-parameters-per-row", "12 parameters on 60 rows")


@pytest.mark.parametrize("kind", [str, object, bytes])
def test_a_rare_label_is_withheld_and_serves_if_another_site_names_it(views, kind):
    y = changed(np.where(Y > 0, "ill", "healthy"), slice(61, 120), "ill")
    y[60], model = "healthy", ta.LogisticRegression(alpha=0.01)
    view = views(fit, model, X, y.astype(kind))[0]
    assert (
        "healthy" not in str([each[1] for each in view.messages])
        and "7" not in view.messages[0][1]["value"]["own"][0]["dtype"]
    )
    np.testing.assert_allclose(view.outcome.coef_, clone(model).fit(X, y).coef_, atol=1e-4)
    assert (view.outcome.classes_ == np.unique(y.astype(kind))).all()


def test_a_rare_label_that_no_site_names_is_refused(views):
    y = changed(np.where(Y > 0, "ill", "well"), [60, 61], "ill canary")
    assert_refused(views(fit, ta.LogisticRegression(), X, y), "--min-level-rows", "ill canary")
    assert "ill canary" in views(fit, ta.LogisticRegression(), X, y, EVEN, {"min_level_rows": 2})[0].outcome.classes_


def test_the_labels_of_rare_groups_stay(views):
    model = ta.LassoCV(alphas=[0.1], cv=2)
    found = views(fit, model, X, Y, EVEN, None, {"groups": changed(WARDS, 70, "canary")})
    assert_refused(found, "groups has a value", "canary")
    patients = changed(WARDS, slice(60, 120), [f"patient {max(row, 5)}" for row in range(60)])
    assert_refused(views(fit, model, X, Y, EVEN, None, {"groups": patients}), "groups has a value", "patient")


@pytest.mark.parametrize(
    ("cv", "public"),
    [
        (25, "a fold would isolate"),
        (LeaveOneOut(), "a fold would isolate"),
        ([(range(30), range(30, 60)), (range(31), range(40, 60))], "the difference between two folds"),
    ],
)
def test_folds_may_not_isolate_a_few_rows(views, cv, public):
    for view in views(fit, ta.LassoCV(alphas=[0.1], cv=cv), X, Y):
        assert isinstance(view.outcome, ta.InputError) and public in str(view.outcome) and not view.sums


def fit_named(rank, folder, names):
    table = pd.DataFrame(X[EVEN[rank]], columns=names[rank])
    return ta.LassoCV(alphas=[0.1], cv=KFold(3), distributed=site(folder, rank)).fit(table, Y[EVEN[rank]])


def test_sites_that_differ_are_named_and_a_row_is_not_taken_for_names(views):
    names, row = ["age", "sex", "chol"], ["63", "1", "233.5"]
    view = views(fit_named, [names, row, names])[0]
    assert "the sites disagree on the column names" in str(view.outcome) and "233.5" not in view.text
    assert "site 'basel' has ['age'" in str(view.outcome) and SECOND in str(view.outcome)
    assert views(fit_named, [row] * 3)[0].outcome.feature_names_in_.tolist() == row


def consensus(rank, folder):
    return ta.solve_consensus(lambda x: x @ x, torch.ones(2), participation=0.5, distributed=site(folder, rank))


def test_partial_participation_is_refused_everywhere(views):
    jobs = (fit, ta.Lasso(participation=0.5), X, Y), (train, EVEN, None, {"participation": 0.5}), (consensus,)
    for view in (view for job in jobs for view in views(*job)):
        assert isinstance(view.outcome, ta.InputError) and "can isolate one's update" in str(view.outcome)
