"""Cox's loss, its derivatives and its conjugate, against autograd on the textbook's formula."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from tests.survival import cohort, efron
from torchadmm.estimators.concordance import concordance
from torchadmm.linalg import kernels
from torchadmm.linalg.recurrence import running
from torchadmm.terms.cox import Cox
from torchadmm.terms.risk_sets import FollowUp


def problem(seed, spread=1.0):
    _, time, given = cohort(seed, rows=30, strata=1 + seed % 4, ties=seed % 3 > 0)
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.1, 2, 30) * (rng.random(30) > 0.1) / 30
    loss = Cox(FollowUp(time, given["event"], given["strata"])).weighted(weights, torch.device("cpu"))
    scores = torch.from_numpy(spread * (rng.standard_normal(30) + 3 * given["strata"]))
    return loss, scores, torch.from_numpy(weights), lambda s: efron(s, time, **given, sample_weight=weights)


@pytest.mark.parametrize("pure", [False, True])
@pytest.mark.parametrize("count", [0, 1, 2, 7, 32])
def test_running_sums_solve_their_recurrence(monkeypatch, pure, count):
    monkeypatch.setattr(kernels, "PURE_TORCH", pure)
    rng = np.random.default_rng(count)
    factors, terms = rng.random(count) * (rng.random(count) > 0.2), rng.standard_normal((3, count))
    system = np.eye(count) - factors[:, None] * np.eye(count, k=-1)
    for backwards, matrix in enumerate([system, system.T]):
        found = running(torch.from_numpy(factors), torch.from_numpy(terms), bool(backwards))
        np.testing.assert_allclose(found.numpy() @ matrix.T, terms, atol=1e-14)


@pytest.mark.parametrize("spread", [1, 10, 500])
@pytest.mark.parametrize("seed", range(6))
def test_derivatives_and_conjugate_at_any_spread_of_scores(seed, spread):
    loss, scores, weights, reference = problem(seed, spread)
    values, slope = loss.evaluate(scores[None], None)
    direction = torch.from_numpy(np.random.default_rng(1).standard_normal(30))
    value, image = torch.autograd.functional.vhp(reference, scores, direction)
    gradient = torch.autograd.functional.jacobian(reference, scores)
    assert values @ weights == pytest.approx(float(value), rel=1e-12)
    np.testing.assert_allclose(slope[0] * weights, gradient, atol=1e-12)
    curvature = loss.curvature(scores[None], None, slope).weighted(weights)
    np.testing.assert_allclose(curvature.apply(direction[None])[0], image, atol=1e-11)
    root, _ = curvature.root(loss.sets.ordered(direction), 0.0)
    assert root @ root == pytest.approx(float(image @ direction), abs=1e-11)
    assert root @ root <= curvature.diagonal[0] @ direction.square()
    # Fenchel and Young's inequality is an equation at a gradient, so the conjugate is exact there.
    assert loss.conjugate(slope, None) @ weights == pytest.approx(float(gradient @ scores - value), abs=1e-11 * spread)


def test_the_conjugate_allows_for_the_rounding_of_a_huge_tie():
    count, rng = 100_000, np.random.default_rng(0)
    weights, scores = np.full(count, 1 / count), torch.zeros(1, count, dtype=torch.float64)
    loss = Cox(FollowUp(np.ones(count), rng.random(count) < 0.7, np.zeros(count, int))).weighted(weights, scores.device)
    values, slope = loss.evaluate(scores, None)
    assert float(loss.conjugate(slope, None).mean()) == pytest.approx(-float(values.mean()), rel=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_the_conjugate_is_finite_exactly_where_no_direction_gains_for_ever(seed):
    """A linear program looks for scores v along which θᵀv outgrows the loss, which tends to a sum of maxima."""
    loss, scores, weights, _ = problem(seed)
    (time, event, strata), w, rng = loss.seen, weights.numpy(), np.random.default_rng(seed)
    pairs = np.argwhere((event & (w > 0))[:, None] & (w > 0) & (strata[:, None] == strata) & (time[:, None] <= time))
    below = np.eye(60)[pairs[:, 1]] - np.eye(60)[30 + pairs[:, 0]]  # vⱼ ≤ the maximum of event i
    slope, verdicts = loss.evaluate(scores[None], None)[1], set()
    for length in (0.1, 0.5, 1, 2, 4, 30):
        move = loss.curvature(scores[None], None, slope).apply(torch.from_numpy(rng.standard_normal((1, 30))))
        dual = slope + length * move
        gain = -linprog(
            np.r_[-w * (dual[0].numpy() + event), w * event], below, np.zeros(len(below)), bounds=(-1, 1)
        ).fun
        finite = bool((loss.conjugate(dual, None) @ weights).isfinite())
        assert finite == (gain < 1e-9)
        verdicts.add(finite)
    assert verdicts == {True, False}
    assert (loss.conjugate(slope + 1e-6 * (slope != 0), None) @ weights).isinf()  # a shift of all scores gains


@pytest.mark.parametrize("seed", range(6))
def test_concordance_counts_every_pair(seed):
    _, time, given = cohort(seed, rows=70, strata=1 + seed, ties=seed % 2)
    (event, strata), rng = given.values(), np.random.default_rng(seed)
    risks, weights = rng.standard_normal(70).round(seed % 3), rng.uniform(0, 2, 70)
    later = (time[:, None] < time) | ((time[:, None] == time) & ~event)
    pairs = (event[:, None] & later & (strata[:, None] == strata)) * np.outer(weights, weights)
    expected = (pairs * (1 + np.sign(risks[:, None] - risks)) / 2).sum() / pairs.sum()
    assert concordance(FollowUp(time, event, strata), risks, weights) == pytest.approx(expected, rel=1e-12)
