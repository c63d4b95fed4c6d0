"""Linear fits on ranks whose arithmetic differs: they make the same collectives, and end with the same bits."""

import math
import warnings
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchadmm
from tests.rounding import unlike
from torchadmm.driver import replica
from torchadmm.linalg import kernels, reproducible
from torchadmm.transport.rendezvous import connect

FITS = {
    "ridge logistic": ("LogisticRegression", {"alpha": 1e-2, "method": "proximal_newton"}),
    "lasso logistic": ("LogisticRegression", {"alpha": 1e-2, "l1_ratio": 1.0, "method": "admm"}),
    "diagonal": ("LogisticRegression", {"alpha": 3e-2, "l1_ratio": 0.5, "metric": "diagonal"}),
    "unpenalised": ("LogisticRegression", {"alpha": 0.0}),
    "classes": ("LogisticRegression", {"alpha": 3e-2, "l1_ratio": 1.0}),
    "weak and bounded": ("Lasso", {"alpha": 0.1, "bounds": (-0.5, 0.5), "penalty_factors": [1e-3] * 2 + [1] * 10}),
    "groups": ("GroupLasso", {"alpha": 0.2, "groups": 3, "method": "admm"}),
    "wide groups": ("GroupLasso", {"alpha": 0.02, "groups": 8}),
    "quantile": ("QuantileRegressor", {"alpha": 0.05, "tol": 1e-3}),
    "validated": ("LogisticRegressionCV", {"alphas": 3, "cv": 2, "l1_ratio": 1.0}),
    "moments": ("LassoCV", {"alphas": 4, "cv": 2}),
}


def data(name):
    rng, width = np.random.default_rng(0), 4800 if name.startswith("wide") else 12
    X = rng.standard_normal((240, width)) + 0.5 * rng.standard_normal((240, 1))
    X = sp.csr_array(X * (rng.random(X.shape) < 0.02)) if width > 12 else X
    y = X @ (rng.standard_normal(width) * (np.arange(width) % 12 < 6)) + rng.standard_normal(240)
    if name == "classes":
        return X, y.argsort().argsort() % 3
    return X, y + 2 * rng.standard_normal(240) > 0 if FITS[name][0].startswith("Logistic") else y


def model_of(name, **more):
    return getattr(torchadmm, FITS[name][0])(**FITS[name][1], **more)


def fit_unlike(rank, size, name, error, short):
    X, y = data(name)
    with (
        warnings.catch_warnings(action="ignore"),
        patch.object(replica, "_SHORT", short),
        unlike(rank, error) as record,
    ):
        result = (
            model_of(name, distributed=True, max_iter=25 if error else 500).fit(X[rank::size], y[rank::size]).result_
        )
    return record, result.status, result.n_iter, result.objective, result.gap, result.x.tolist()


@pytest.mark.parametrize("name", FITS)
def test_last_bits_change_no_collective_and_not_the_optimum(ranks, name):
    first, *others = ranks(2).run(fit_unlike, name, None, 8)
    assert others == [first] and first[1] == torchadmm.Status.CONVERGED
    if "CV" not in FITS[name][0]:  # whose folds depend on the ranks
        pooled = model_of(name).fit(*data(name))
        assert first[3] == pytest.approx(pooled.result_.objective, rel=2 * pooled.tol)


@pytest.mark.parametrize("name", FITS)
def test_errors_large_enough_to_flip_a_decision_flip_none(ranks, name):
    first, *others = ranks(2).run(fit_unlike, name, 1e-3, 4096)
    assert others == [first]


def adopt(rank, size):
    comm, outcomes = connect(distributed=True), []
    vector = torch.linspace(1, 2, 5000, dtype=torch.float64)
    other = vector.clone()
    other[[7, 9]] = other[[7, 9]].nextafter(torch.tensor([0.0, 3.0]).double())  # they cancel in a plain sum of bits
    for own in (vector, other if rank == 2 else vector):
        before = comm.rounds
        shared = replica.adopted(own, comm.sum(replica.rider(own, comm))[0], comm)
        outcomes.append((torch.equal(shared, vector), comm.rounds - before))
    return outcomes


def test_a_long_vector_is_sent_only_if_its_copies_differ(ranks):
    assert ranks(3).run(adopt) == [[(True, 1), (True, 2)]] * 3


@pytest.mark.parametrize("pure", [False, True])
@pytest.mark.parametrize("count", [0, 1, 7, 1000])
def test_reproducible_sums_are_the_sums(monkeypatch, pure, count):
    monkeypatch.setattr(kernels, "PURE_TORCH", pure)
    rng = np.random.default_rng(count)
    values, labels = rng.standard_normal(count), rng.geometric(0.3, count).clip(0, 8)
    assert reproducible.sums(torch.from_numpy(values)) == pytest.approx([math.fsum(values)], abs=1e-13)
    found = reproducible.GroupSums(torch.from_numpy(labels), 10)(torch.from_numpy(values))
    assert found.tolist() == pytest.approx([math.fsum(values[labels == k]) for k in range(10)], abs=1e-13)
