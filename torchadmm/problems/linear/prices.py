"""Seconds for one rank, from flops, bytes and the link.

The rates are those of one CPU core. Only their ratios matter, and a wrong guess costs time, never accuracy.
"""

import math
from dataclasses import dataclass

from torchadmm.metrics.measurement import Request
from torchadmm.problems.linear.gram import SPARSE_PAIR

DENSE_ENTRY = 0.5e-9  # reading one entry in a product
_SPARSE_ENTRY = 1.5e-9
_SCORE = 10e-9  # the loss of one score
_COPIED_ENTRY = 3e-9  # gathering and standardising one
_GRAM_FLOP = 1 / 80e9  # in float32
_FACTOR_FLOP = 1 / 25e9
LOW_RANK_COORDINATE = 1e-6  # a z-step under a low-rank model, for each coordinate
_SMOOTH_COORDINATE = 25e-9  # a step of L-BFGS
OVERHEAD = 1e-3  # of the interpreter, and of a collective on a local link
_SLOW_LINK = 8e-3  # shorter waits are within the scheduler's noise
_BYTE = 2e-9  # packing and sending one on a local link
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
    latency: float
    quadratic: bool
    hinged: bool  # the loss has a kink
    huber: bool  # its slope has one

    @staticmethod
    def rounded(wait: float) -> float:
        """A measured latency, so coarsely that a run repeats."""
        return 4.0 ** round(math.log(wait, 4)) if wait > _SLOW_LINK else 0.0

    @property
    def negligible(self) -> bool:
        """Whether a pass over all the data is lost in an iteration's overhead."""
        return self.latency == 0 and self._product(self.features) * self.ranks < OVERHEAD / 100

    def iteration(self, size: int, model: Request | None = None, gradients: float = 1.0, smooth: bool = False) -> float:
        """One iteration on a working set of `size` coordinates, with the z-step if its model is given."""
        scores = _SCORE * self.rows * self.outputs / self.ranks
        z_step = 0.0 if model is None else size * (_SMOOTH_COORDINATE if smooth else LOW_RANK_COORDINATE)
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

    def _product(self, size: int) -> float:
        entries = self.rows * min(size, self.features)
        seconds = min(entries / 4, self.entries) * _SPARSE_ENTRY if self.sparse else entries * DENSE_ENTRY
        more_outputs = (self.outputs - 1) / (4 if self.sparse else 8)  # they share the reading of the entries
        return seconds * (1 + more_outputs) / self.ranks / (2 if self.float32 and not self.sparse else 1)

    def _factorisation(self, size: int) -> float:
        return size**3 / 3 * _FACTOR_FLOP + 4 * DENSE_ENTRY * size**2

    def _row(self, size: int) -> float:
        tall = self.sparse and self.outputs == 1 and self.rows >= _TALL * size
        entries = self.entries / self.rows if tall else math.inf
        dense = size * _COPIED_ENTRY + size**2 * _GRAM_FLOP
        return min(dense, (SPARSE_PAIR * _GRAM_FLOP * entries + 4 * _COPIED_ENTRY) * entries) / self.ranks

    def _assembly(self, size: int, rows: int) -> float:
        return rows * self._row(size) + 4 * size**2 * (_BYTE + self.latency / _WINDOW)
