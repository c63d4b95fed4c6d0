"""Sums in fixed point, beside exact arithmetic. The sites are threads, and Python's integers play the hub."""

import math
import threading
from fractions import Fraction

import numpy as np
import pytest
import torch

from tests.hubs import at_once
from torchadmm import InputError
from torchadmm.transport.federation import sums
from torchadmm.transport.federation.fixed_point import balanced, from_words, to_words

INF, NAN, LARGEST = math.inf, math.nan, np.finfo(np.float64).max


@pytest.fixture(params=["few", "many"])
def length(request, monkeypatch):
    """Any vector is taken for the one, or for the other."""
    monkeypatch.setattr(sums, "_FEW", {"few": INF, "many": -1}[request.param])
    return request.param


def added(*terms):
    """The sums of the sites' lists of vectors, and the widths of the rounds. Every site must get the same bits."""
    sent, barrier, widths = {}, threading.Barrier(len(terms), timeout=20), []

    def site(rank):
        def add(blocks, digits, _):
            sent[rank] = [to_words(block) for block in blocks]
            barrier.wait()
            width, everyone = 4 * digits, list(sent.values())
            barrier.wait()
            widths.extend([width] * (rank == 0))
            for parts in zip(*everyone, strict=True):
                starts = range(0, len(parts[0]), width)
                totals = (sum(int.from_bytes(part[k : k + width], "little") for part in parts) for k in starts)
                words = b"".join((total % 256**width).to_bytes(width, "little") for total in totals)
                yield balanced(from_words(words, digits))

        return sums.summed(terms[rank], len(terms), add)

    first, *others = at_once(site, range(len(terms)))
    if isinstance(first, Exception):
        raise first
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0, equal_nan=True)
    return first, widths


def columns(rows, dtype=torch.float64):
    """As `added`, for a row of numbers at each site."""
    (total,), widths = added(*([torch.tensor(row, dtype=dtype)] for row in rows))
    return total, widths


def drawn(sites, least, most, count=200):
    """Terms of either sign, each within a factor of ten of its column's scale."""
    rng = np.random.default_rng(sites)
    scales = 10.0 ** rng.uniform(least, most, count)
    return scales * rng.uniform(1, 10, (sites, count)) * rng.choice([-1, 1], (sites, count))


@pytest.mark.parametrize("sites", [2, 4, 20])
@pytest.mark.parametrize(("least", "most", "widths"), [(-30, 22, [64]), (-323, 306, [64, 272])])
def test_a_sum_is_right_to_its_last_bit(length, sites, least, most, widths):
    rows = drawn(sites, least, most)
    total, rounds = columns(rows)
    np.testing.assert_array_max_ulp(total.numpy(), np.array([math.fsum(column) for column in rows.T]), 1)
    assert rounds == widths


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("sites", [2, 4])
def test_a_lone_term_of_any_size_is_exact(length, sites, dtype):
    kind = torch.finfo(dtype)
    exponents = np.arange(math.log2(kind.tiny * kind.eps), round(math.log2(kind.max)))
    term = torch.tensor(np.exp2(exponents) * (2 - kind.eps) * (-1) ** exponents).to(dtype)
    (total,), _ = added([term], *[[torch.zeros_like(term)]] * (sites - 1))
    assert total.dtype == dtype and torch.equal(total, term)


@pytest.mark.parametrize("sites", [3, 7, 8])
@pytest.mark.parametrize(
    ("dtype", "top"), [(torch.float64, 2.0**220), (torch.float64, 2.0**80), (torch.float32, 2.0**32)]
)
def test_the_largest_narrow_terms_do_not_wrap(monkeypatch, sites, dtype, top):
    monkeypatch.setattr(sums, "_FEW", INF if top > 1e60 else -1)
    below = top * (1 - torch.finfo(dtype).eps / 2)
    for term, widths in (below, [64]), (top, [64, 272]):
        total, rounds = columns([[term, -term, -term, term, 0.0]] * sites, dtype)
        exact = torch.tensor([1, -1, -1, 1, 0], dtype=torch.float64) * float(Fraction(term) * sites)
        assert torch.equal(total, exact.to(dtype)) and rounds == widths


def test_what_is_left_by_cancellation_is_kept(length):
    rows = [[1e20, 1e300, 1.0, 1e-45], [1e-20, 1e-300, 1e-60, 0.0], [-1e20, -1e300, -1.0, -1e-45]]
    assert columns(rows)[0].tolist() == [1e-20, 1e-300, 1e-60, 0.0]


def test_a_tiny_term_beside_a_large_one_costs_no_round(length):
    total, widths = columns([[1.0, 0.0], [1e-200, 0.0]])
    assert (total.tolist(), widths) == ([1.0, 0.0], [64])


def test_the_squares_of_the_smallest_and_largest_norms_cost_no_round():
    total, widths = columns([[1e-60, 1e60]] * 4)
    assert (total.tolist(), widths) == ([4 * 1e-60, 4 * 1e60], [64])


def test_infinities_and_nans_arrive_as_ieee_gives_them(length):
    rows = [[INF, INF, -INF, NAN, NAN, LARGEST, -LARGEST, 1.0], [1.0, -INF, -INF, 1.0, INF, LARGEST, -LARGEST, 2.0]]
    np.testing.assert_array_equal(columns(rows)[0], [INF, NAN, -INF, NAN, NAN, INF, -INF, 3.0])
    assert columns([[3e38, 1.0]] * 2, torch.float32)[0].tolist() == [INF, 2.0]


def test_integers_are_exact_and_never_wrap(length):
    rows = [[2**62, -(2**63), 2**52 + 1, 5, 2**53 + 1], [2**62 - 1, 0, 2**52, -7, -(2**53)]]
    assert columns(rows, torch.int64)[0].tolist() == [2**63 - 1, -(2**63), 2**53 + 1, -2, 1]
    for term, dtype in (2**62, torch.int64), (128, torch.uint8):
        with pytest.raises(InputError, match=f"overflows {dtype}"):
            columns([[term]] * 2, dtype)


def test_vectors_of_any_kind_and_length_share_a_round(length, monkeypatch):
    monkeypatch.setattr(sums, "_BLOCK", 4)
    kinds = torch.float32, torch.float64, torch.float16, torch.int32, torch.bool, torch.complex64, torch.complex128
    shapes = [(kind, length) for kind in kinds for length in (0, 1, 4, 11)]
    terms = [[(torch.arange(2 * n) * sign - 3).to(kind)[::2] for kind, n in shapes] for sign in (2, -5)]
    terms[0][-1] *= 1 + 2j
    totals, widths = added(*terms)
    torch.testing.assert_close(totals, list(map(torch.add, *terms)), rtol=0, atol=0)
    assert widths == [64]
