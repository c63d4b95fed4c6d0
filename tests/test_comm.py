import pytest
import torch

from torchadmm import InputError, PeerError
from torchadmm.transport.rendezvous import connect


def sum_and_gather(rank, size):
    comm = connect(distributed=True)
    matrix, scalar = comm.sum(torch.full((2, 3), rank + 1.0, dtype=torch.float64), torch.tensor(10.0 * rank))
    short, long = comm.gather({"rank": rank}), comm.gather("é" * 3000 * rank)
    return matrix.tolist(), scalar.item(), short, [len(text) for text in long], comm.rounds


def test_sums_and_gathers_reach_every_rank(ranks):
    expected = ([[6.0] * 3] * 2, 30.0, [{"rank": 0}, {"rank": 1}, {"rank": 2}], [0, 3000, 6000], 4)
    assert ranks(3).run(sum_and_gather) == [expected] * 3


def fail_on_last(rank, size, error):
    def work():
        if rank == size - 1:
            raise error
        return rank

    return connect(distributed=True).agree(work)


@pytest.mark.parametrize(("error", "kind"), [(OSError("no file"), InputError), (KeyError("no file"), PeerError)])
def test_one_ranks_failure_is_raised_on_all(ranks, error, kind):
    for outcome in ranks(3).outcomes(fail_on_last, error):
        assert type(outcome) is kind
        assert str(outcome).startswith("rank 2:") and "no file" in str(outcome)


def test_distributed_without_a_launcher_says_what_to_do(monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(InputError, match="torchrun"):
        connect(distributed=True)


def sum_and_gather_long(rank, size):
    comm = connect(distributed=True)
    (total,) = comm.sum(torch.arange(100_000.0, dtype=torch.float64) * (rank + 1))
    texts = comm.gather(str(rank) * 200_000)
    return torch.equal(total, torch.arange(100_000.0, dtype=torch.float64) * 6), [set(text) for text in texts]


def test_messages_too_long_to_go_directly_take_the_ring(ranks):
    assert ranks(3).run(sum_and_gather_long) == [(True, [{"0"}, {"1"}, {"2"}])] * 3


@pytest.mark.parametrize("timeout", [0, -1, float("inf"), float("nan"), "60", None])
def test_a_timeout_must_be_a_positive_number(timeout):
    with pytest.raises(InputError, match="timeout"):
        connect(timeout=timeout)
