"""Whether Gram matrices pay, in seconds at the rates of a plan."""

from dataclasses import dataclass

from torchadmm.problems.planning.plan import Plan

_MOST_ENTRIES = 1 << 24  # of all the Gram matrices: 128 MB, of which the solver holds a few copies
_DOUBLE = 16 / 9  # flops of a Gram product in float32 that take as long as one in float64
# Flops of a Cholesky factorisation, for each cubed feature: factorising a Gram matrix, finding its eigenvectors, and
# one fit's solves on supports. Then for each squared feature: one ridge fit from the factors.
_FACTOR, _EIGENVECTORS, _SUPPORTS, _RIDGE = 2.5, 7.5, 0.375, 40 / 9
_IF_SINGULAR = 2.0  # with fewer rows than features, supports take this much longer to find
_COLD_FIT, _WARM_FIT = 6e-3, 4e-3  # the general solver's overhead: from a cold start, and at the next point of a path
# Work on the rows, as the bytes that a product would read in the same time.
_COPIED_ENTRY = 48  # in the pass that forms the matrices
_COLD_ROW, _COLD_ENTRY = 1600, 128  # in the general solver's cold fit
_WARM_ENTRY = 160  # at its next point, where compression leaves at most features² entries
_UNCOMPRESSED_ENTRY = 32  # what each such point pays instead, if compression would cost more
_LONE_MARGIN = 1.5  # a lone fit gains little near the boundary, and loses if its support is small


@dataclass(frozen=True)
class Fits:
    """One for each target, at each alpha, on each set of rows. The sizes are pooled, so all ranks choose alike."""

    rows: int
    entries: int
    features: int
    targets: int
    alphas: int
    sets: int
    ridge: bool

    def opening(self, plan: Plan) -> float:
        """The pass and the first factorisations, which no time limit can cut short."""
        flops = _FACTOR if self.ridge and self.alphas == 1 else _EIGENVECTORS + self.ridge * _FACTOR
        return self._reading(plan) + self.sets * self.features**3 * flops / plan.factor_flops

    def worthwhile(self, plan: Plan) -> bool:
        features, later, count = self.features, self.alphas - 1, self.sets * self.targets * self.alphas
        fit = _RIDGE / features if self.ridge else _SUPPORTS * (_IF_SINGULAR if self.rows < features else 1)
        together = self.opening(plan) + count * features**3 * fit / plan.factor_flops
        cold = _COLD_FIT + (self.rows * _COLD_ROW + self.entries * _COLD_ENTRY) / plan.data_bandwidth
        warm = _WARM_FIT + min(self.entries, features**2) * _WARM_ENTRY / plan.data_bandwidth
        compressing = min(self._reading(plan), later * self.entries * _UNCOMPRESSED_ENTRY / plan.data_bandwidth)
        apart = self.sets * self.targets * (cold + compressing + later * warm)
        return self.sets * features**2 <= _MOST_ENTRIES and (_LONE_MARGIN if count == 1 else 1.0) * together < apart

    def _reading(self, plan: Plan) -> float:
        copying = (self.features + self.targets) * _COPIED_ENTRY / plan.data_bandwidth
        return self.rows * (copying + self.features * (self.features + 2 * self.targets) * _DOUBLE / plan.gram_flops)


def kernel_seconds(rows: int, features: int, plan: Plan) -> float:
    """To form and factorise the Gram matrix of the rows."""
    return rows**2 * (2 * features + rows) * _DOUBLE / plan.gram_flops
