"""The proxes that couple coordinates, against their optimality conditions."""

import math

import pytest
import torch

from torchadmm import InputError
from torchadmm.penalties import Custom, GroupL2, L2Ball, NuclearNorm, Simplex


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("spread", [None, 0.0, 1.0, 5.0])
def test_group_prox_satisfies_its_optimality_conditions(spread):
    v, groups = normal(3, 40), torch.arange(40) % 10
    strength = torch.linspace(0, 9, 10, dtype=torch.float64)
    step = 0.7 if spread is None else 0.7 * (spread * normal(3, 40, seed=1).abs()).exp()
    x = GroupL2(strength, groups).prox(v, step)
    slope, zeros = (v - x) / step, 0
    for group in range(10):
        part, pull = x[:, groups == group], slope[:, groups == group]
        if part.any():
            torch.testing.assert_close(pull, strength[group] * part / part.norm(), atol=1e-9, rtol=1e-9)
        else:
            zeros += 1
            assert pull.norm() <= strength[group]
    assert 0 < zeros < 10


def test_group_labels_need_not_be_consecutive():
    x = torch.tensor([3.0, 1.0, 4.0])
    assert GroupL2(2.0, [10**12, 5, 10**12]).value(x) == 12


@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_simplex_prox_satisfies_its_optimality_conditions(spread):
    v, step = normal(5, 6), (spread * normal(5, 6, seed=1)).exp()
    x = Simplex(3.0).prox(v, step if spread else 1.0)
    slope = (v - x) / step
    assert x.min() == 0 and x.sum() == pytest.approx(3)
    torch.testing.assert_close(slope[x > 0], slope.max().expand(int((x > 0).sum())))


def test_nuclear_prox_leaves_a_subgradient():
    v, penalty = normal(6, 9), NuclearNorm(2.0)
    x = penalty.prox(v, 1.2)
    slope = (v - x) / 1.2
    assert 0 < torch.linalg.matrix_rank(x) < 6
    assert torch.linalg.matrix_norm(slope, 2) == pytest.approx(2)
    assert (slope * x).sum() == pytest.approx(float(penalty.value(x)))


def test_ball_projection():
    ball = L2Ball(5.0, center=torch.tensor([1.0, 1.0]))
    assert ball.prox(torch.tensor([7.0, 9.0]), 1.0).tolist() == [4, 5]
    assert ball.prox(torch.tensor([1.0, 1.0]), 1.0).tolist() == [1, 1]


def test_a_custom_prox_may_work_in_place():
    v = torch.tensor([-1.0, 2.0])
    assert Custom(lambda v, step: v.clamp_(min=0)).prox(v, 1.0).tolist() == [0, 2]
    assert v.tolist() == [-1, 2]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: GroupL2(1.0, [0, -1]), "whole number"),
        (lambda: GroupL2(1.0, [0, 0.5]), "whole number"),
        (lambda: GroupL2([1.0, 2.0], [0, 1, 2]), "3 groups"),
        (lambda: NuclearNorm(-1), "not negative"),
        (lambda: NuclearNorm(1).prox(torch.ones(3), 1.0), "needs a matrix"),
        (lambda: Simplex(math.nan), "finite"),
        (lambda: L2Ball(1.0, center=math.inf), "finite"),
        (lambda: Custom(3), "prox"),
    ],
)
def test_bad_parameters_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
