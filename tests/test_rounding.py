"""The tools of tests/rounding.py do what the tests of drift rely on."""

import pytest
import torch

from tests.rounding import Drift, rounding, unlike
from torchadmm.linalg import kernels, reproducible
from torchadmm.transport.rendezvous import connect

V = torch.randn(900, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
M = V.view(30, 30) @ V.view(30, 30).T + 30 * torch.eye(30)


def gradient():
    x = V[:30].clone().requires_grad_()
    return torch.autograd.grad(M @ x, x, V[30:60])[0]


@pytest.mark.parametrize(
    "work",
    [
        lambda: M.sum(0),
        lambda: M.norm(dim=0),
        lambda: kernels.matmul(M, M),
        lambda: kernels.cholesky(M.clone()),
        lambda: torch.linalg.solve(M, V[:30]),
        lambda: V.clone().exp_(),
        gradient,
    ],
)
@pytest.mark.parametrize("size", [None, 1e-3])
def test_a_rank_errs_by_the_size_asked(work, size):
    with rounding(0):
        exact = work()
    with rounding(1, size):
        error = float((work() - exact).norm()) / float(exact.norm())
    assert (size or 4e-16) / 10 < error < (size or 4e-16) * 3


def test_additions_are_shuffled_and_exact_arithmetic_is_left_alone():
    def work():
        index = torch.arange(900) % 7
        added = V.new_zeros(7).index_add_(0, index, V), V.new_zeros(7).scatter_add(0, index, V)
        return added, (V.square() / 3 + V).abs().sqrt(), reproducible.dot(V, V)

    with rounding(0):
        added, elementwise, product = work()
    with rounding(1, 1e-3):
        theirs = work()
    assert all(torch.allclose(a, b) and not torch.equal(a, b) for a, b in zip(added, theirs[0], strict=True))
    assert torch.equal(elementwise, theirs[1]) and product == theirs[2]


def collectives(rank, size, fault):
    comm = connect(distributed=True, device=None, timeout=60)
    with unlike(rank) as record:
        comm.sum(torch.ones(100_000))
        comm.all_gather(torch.ones(rank + 1), list(range(1, size + 1)))
        if not (fault == "absent" and rank == 1):
            comm.sum(torch.ones(8 + 8 * (fault == "longer" and rank == 1)))
    return record


@pytest.mark.parametrize("size", [2, 3])
def test_collectives_that_differ_fail_on_every_rank_and_leave_the_pool_usable(ranks, size):
    for fault in ("absent", "longer"):
        for outcome in ranks(size).outcomes(collectives, fault):
            assert isinstance(outcome, Drift) and "after 2 collectives" in str(outcome)
    first, *others = ranks(size).run(collectives, None)
    assert len(first) == 3 and all(other == first for other in others)
