"""Whether a target of numbers holds classes, counts or quantities, as far as its values tell."""

from enum import StrEnum

import numpy as np

from torchadmm.transport.communicator import Communicator

MOST_CLASSES = 30  # enough for an alphabet. More whole numbers are far more often a measurement
_FEW_CLASSES = 10  # more are classes only if none is rare, as years of schooling and the like have peaks too
_ROWS_PER_CLASS = 3  # on average; with fewer, the values hardly repeat
_RARE = 0.1  # of the commonest value's rows
_SKEW = 0.3  # Poisson counts exceed it up to a mean of 10, and beyond that least squares serves as well
_SLOTS = 251  # a prime, so that labels in steps of 10 or 100 do not share a remainder


class Kind(StrEnum):
    CLASSES = "classes"
    COUNTS = "counts"
    WHOLE = "whole numbers"
    QUANTITY = "a quantity"


def kind_of(y: np.ndarray, comm: Communicator) -> Kind:
    """Collective. `y` has this rank's rows of a weight above zero. Only sums leave the rank."""
    y = y.astype(float)
    values, counts = np.unique(y, return_counts=True)
    votes = [not is_whole(values), len(values) > MOST_CLASSES, (values < 0).any(), (values <= 1).any()]
    fractional, many, negative, small, rows = comm.total([*votes, len(y)])
    if fractional or not rows:
        return Kind.QUANTITY
    if not many and are_classes(*_census(values, counts, comm), rows):
        return Kind.CLASSES
    if negative or not small:
        return Kind.WHOLE
    mean, square, cube = comm.total([(y**power).sum() for power in (1, 2, 3)]) / rows
    skewed = cube - 3 * mean * square + 2 * mean**3 > _SKEW * max(square - mean**2, 0) ** 1.5
    return Kind.COUNTS if skewed else Kind.WHOLE


def is_whole(values: np.ndarray) -> bool:
    return bool((np.abs(values) < 2**53).all() and not (values % 1).any())


def are_classes(values: np.ndarray, counts: np.ndarray, rows: float) -> bool:
    """Whether so many rows of these ascending whole numbers look like labels. A site's counts may fall short."""
    if len(values) < 2:
        return len(values) == 1 and rows > counts[0] > rows / 2
    if values.tolist() in ([0, 1], [-1, 1]):
        return True
    if len(values) > min(MOST_CLASSES, rows / _ROWS_PER_CLASS):
        return False
    if len(values) <= 3:
        return True
    if np.ptp(values) >= 2 * len(values) and np.ptp(np.diff(values)):  # labels are numbered in even steps
        return False
    if counts.min() >= _RARE * counts.max():
        return len(values) <= _FEW_CLASSES or counts.min() >= counts.max() / 3
    # Counts and ratings rise to one peak and then thin out. The frequencies of labels have valleys, beyond chance.
    rim = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    valley = (np.sqrt(rim) - np.sqrt(counts) > 2) & (rim > 2 * counts)  # a count's root has a deviation of 1/2
    return len(values) <= _FEW_CLASSES and bool(valley.any())


def _census(values: np.ndarray, counts: np.ndarray, comm: Communicator) -> tuple[np.ndarray, np.ndarray]:
    """Collective. All ranks' values and their rows, summed in a slot for each remainder."""
    if comm.rules is not None:  # so that no slot's sum is over fewer of a site's rows than its floor
        counts = counts - counts % comm.rules.min_level_rows
    slots = (values % _SLOTS).astype(int)
    rows, sums = comm.total([np.bincount(slots, each, _SLOTS) for each in (counts, counts * values)])
    values, counts = sums[rows > 0] / rows[rows > 0], rows[rows > 0]
    return np.sort(values), counts[values.argsort()]
