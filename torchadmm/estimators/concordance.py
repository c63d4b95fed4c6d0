"""Harrell's concordance, in O(n log n)."""

import numpy as np

from torchadmm.terms.risk_sets import FollowUp


def concordance(seen: FollowUp, risks: np.ndarray, weights: np.ndarray) -> float:
    """The share of comparable pairs in which the earlier event has the higher risk. NaN if there is no such pair."""
    concordant, pairs = concordant_pairs(seen, risks, weights)
    return concordant / pairs if pairs else np.nan


def concordant_pairs(seen: FollowUp, risks: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weight of the concordant pairs, and that of all comparable ones. Both add up over strata.

    An event is comparable with each row of its stratum that lasts longer, or is censored at the same time. Equal risks
    count half, and a pair weighs the product of its rows' weights.
    """
    order = seen.order()
    seen, ranks, weights = seen.take(order), np.unique(risks, return_inverse=True)[1][order], weights[order]
    # Each event's comparable rows are a range: from the start of its stratum to that of its tie.
    ranges = np.maximum.accumulate(np.arange(len(order)) * np.array(seen.starts()), axis=1)[:, seen.event]
    own, own_weights, lower = ranks[seen.event], weights[seen.event], 0.0
    if not (pairs := own_weights @ _between(weights, ranges)) > 0:
        return 0.0, 0.0
    # A wavelet matrix: sort by each bit of the ranks in turn, and narrow each range to the rows that share the event's.
    for bit in reversed(range(int(ranks.max()).bit_length())):
        clear, high = (ranks >> bit) & 1 == 0, (own >> bit) & 1 == 1
        lower += (own_weights * high) @ _between(weights * clear, ranges)
        before = np.append(0, clear.cumsum())
        ranges = np.where(high, before[-1] + ranges - before[ranges], before[ranges])
        ranks, weights = (np.concatenate([a[clear], a[~clear]]) for a in (ranks, weights))
    return float(lower + own_weights @ _between(weights, ranges) / 2), float(pairs)


def _between(values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    start, stop = np.append(0.0, values.cumsum())[ranges]
    return stop - start
