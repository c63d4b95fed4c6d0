"""Whether Gram matrices pay. As in the general cost model, rates are seconds on one core, and only ratios matter."""

_MOST_ENTRIES = 1 << 24  # of all the Gram matrices: 128 MB, of which the solver holds a few copies
_COPIED_ENTRY, _FLOP = 3e-9, 1 / 45e9  # in the pass over the rows
# For each cubed feature: factorising a Gram matrix, finding its eigenvectors, and one fit's solves on supports.
_FACTOR, _EIGENVECTORS, _SUPPORTS = 1e-10, 3e-10, 1.5e-11
_IF_SINGULAR = 2.0  # with fewer rows than features, supports take this much longer to find
# The general solver's fit from a cold start: its overhead, and its time for each row and each stored entry.
_COLD_FIT, _COLD_ROW, _COLD_ENTRY = 6e-3, 1e-7, 8e-9
_WARM_FIT, _WARM_ENTRY = 4e-3, 1e-8  # its next point on a path, where compression leaves at most features² entries
_UNCOMPRESSED_ENTRY = 2e-9  # what each such point pays instead, if compression would cost more
_LONE_MARGIN = 1.5  # a lone fit gains little near the boundary, and loses if its support is small


def worthwhile(
    rows: int, entries: int, features: int, targets: int, alphas: int, sets: int, ridge: bool, seconds: float
) -> bool:
    """For a fit to each target, at each alpha, on each set of rows. The sizes are pooled, so all ranks choose alike.

    The pass and the first factorisation cannot be cut short, so they must fit into the `seconds` that cores have left.
    """
    reading = rows * ((features + targets) * _COPIED_ENTRY + features * (features + 2 * targets) * _FLOP)
    opening = _FACTOR if ridge and alphas == 1 else _EIGENVECTORS + ridge * _FACTOR
    fit = 8 * _FLOP / features if ridge else _SUPPORTS * (_IF_SINGULAR if rows < features else 1)
    together = reading + sets * features**3 * (opening + targets * alphas * fit)
    cold = _COLD_FIT + rows * _COLD_ROW + entries * _COLD_ENTRY
    warm = _WARM_FIT + min(entries, features**2) * _WARM_ENTRY
    compressing = min(reading, (alphas - 1) * entries * _UNCOMPRESSED_ENTRY)
    apart = sets * targets * (cold + compressing + (alphas - 1) * warm)
    margin = _LONE_MARGIN if sets * targets * alphas == 1 else 1.0
    in_time = reading + sets * features**3 * opening <= seconds
    return in_time and sets * features**2 <= _MOST_ENTRIES and margin * together < apart


def kernel_seconds(rows: int, features: int) -> float:
    """To form and factorise the Gram matrix of the rows."""
    return rows**2 * (2 * features + rows) * _FLOP
