"""Seconds for one rank, from flops and bytes, at the rates of a plan. A wrong guess costs time, never accuracy."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from torchadmm.metrics.measurement import Request
from torchadmm.problems.linear.gram import SPARSE_PAIR
from torchadmm.problems.planning.plan import Plan

# Work on the rows, as the bytes that a product would read in the same time.
_DENSE_ENTRY = 8
_SPARSE_ENTRY = 24
_SCORE = 160  # the loss of one score
_COPIED_ENTRY = 48  # gathering and standardising one
_RUNNING_ENTRY = 250  # that, and taking a risk set's mean from it
# Work on the model's own vectors, likewise.
_LOW_RANK_COORDINATE = 16_000  # a z-step under a low-rank model, for each coordinate
_SMOOTH_COORDINATE = 400  # a step of L-BFGS
_PACKED_BYTE = 8  # folding and packing one to send, which no link is faster than
OVERHEAD = 1e-3  # seconds: of the interpreter, which also launches a device's kernels, and of a local collective
_WINDOW = 6e6  # bytes that TCP carries in one latency
_DIAGONAL = 6  # products: a new diagonal takes up to three, and sets back the secants that corrected the old one
_TALL = 12  # rows for each coordinate; with fewer, a sparse matrix's Gram matrix is cheap but nearly singular


@dataclass(frozen=True)
class Prices:
    """Of a problem with these pooled sizes."""

    rows: int
    features: int
    outputs: int
    entries: int
    sparse: bool
    float32: bool
    collinear: bool  # so that nothing should be in float32
    ranks: int
    workers: int
    quadratic: bool
    hinged: bool  # the loss has a kink
    huber: bool  # its slope has one
    separable: bool = True  # if not, a matrix takes every row, densely, through running means
    on_device: bool = False  # there, the Gram matrix of sparse rows is a dense product
    plan: Plan = field(default_factory=Plan)
    measured: Plan | None = None  # where the plan was given, this machine's rates may be others

    @property
    def today(self) -> Self:
        """At this machine's rates, for time limits."""
        return self if self.measured is None or self.measured == self.plan else replace(self, plan=self.measured)

    @property
    def latency(self) -> float:
        return self.plan.latency

    @property
    def bending(self) -> bool:
        """Whether the loss's curvature changes, and does so smoothly."""
        return not (self.quadratic or self.hinged or self.huber)

    @property
    def negligible(self) -> bool:
        """Whether a pass over all the data is lost in an iteration's overhead."""
        return self.latency == 0 and self._product(self.features) * self.ranks < OVERHEAD / 100

    def iteration(self, size: int, model: Request | None = None, gradients: float = 1.0, smooth: bool = False) -> float:
        """One iteration on a working set of `size` coordinates, with the z-step if its model is given."""
        scores = self._on_rows(_SCORE) * self.rows * self.outputs / self.ranks
        z_step = 0.0 if model is None else size * self._coordinate(smooth)
        z_step = self._factorisation(size) if model and model.metric == "full" else z_step
        return gradients * (2 * self._product(size) + scores) + z_step + OVERHEAD + self.latency

    def measurement(self, size: int, request: Request) -> float:
        if request.metric == "full":
            return self._assembly(size, int(request.fraction * self.rows))
        if request.by_output:
            width, count = size // self.outputs, self.outputs if request.metric == "blocks" else 1
            each = self._assembly(width, int(request.fraction * self.rows)) + self._factorisation(width) / self.ranks
            return count * each
        return (_DIAGONAL + request.rank / 2) * self._product(size)

    def _on_rows(self, work: float) -> float:
        return work / self.plan.data_bandwidth

    def _on_vectors(self, work: float) -> float:
        return work / self.plan.algebra_bandwidth

    def _coordinate(self, smooth: bool) -> float:
        return self._on_vectors(_SMOOTH_COORDINATE if smooth else _LOW_RANK_COORDINATE)

    def _reading(self, numbers: int) -> float:
        """One pass over so many of the model's own numbers."""
        return numbers * self._on_vectors(_DENSE_ENTRY)

    def _product(self, size: int) -> float:
        entries = self.rows * min(size, self.features)
        read, each = (min(entries / 4, self.entries), _SPARSE_ENTRY) if self.sparse else (entries, _DENSE_ENTRY)
        seconds = read * self._on_rows(each)
        more_outputs = (self.outputs - 1) / (4 if self.sparse else 8)  # they share the reading of the entries
        return seconds * (1 + more_outputs) / self.ranks / (2 if self.float32 and not self.sparse else 1)

    def _factorisation(self, size: int) -> float:
        return size**3 / 3 * (1 / self.plan.factor_flops) + 4 * self._reading(size**2)

    def _row(self, size: int) -> float:
        tall = self.sparse and self.outputs == 1 and self.rows >= _TALL * size and not self.on_device
        entries = self.entries / self.rows if tall else math.inf
        copied, flop = self._on_rows(_COPIED_ENTRY), 1 / self.plan.gram_flops
        return min(size * copied + size**2 * flop, (SPARSE_PAIR * flop * entries + 4 * copied) * entries) / self.ranks

    def _assembly(self, size: int, rows: int) -> float:
        byte = max(1 / self.plan.link_bandwidth, self._on_vectors(_PACKED_BYTE))
        running = size * self._on_rows(_RUNNING_ENTRY) + size**2 / self.plan.gram_flops
        work = rows * self._row(size) if self.separable else self.rows * running / self.ranks
        return work + 4 * size**2 * (byte + self.latency / _WINDOW)
