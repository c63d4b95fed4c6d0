"""The cost model behind `auto`: seconds for one rank, from flops, bytes and the link.

It sees only pooled sizes and a rounded latency, so that all ranks choose alike and runs repeat.
"""

import math
import os
from dataclasses import dataclass

from torchadmm.admm.hessian.memory import Request


def P(n, d):
    return float(os.environ.get(n, d))


_DENSE_ENTRY = 0.5e-9  # reading one entry in a product
_SPARSE_ENTRY = 1.5e-9
_COPIED_ENTRY = 3e-9  # gathering and standardising one
_GRAM_FLOP = 1 / 80e9  # in float32
_FACTOR_FLOP = 1 / 25e9
_OVERHEAD = 1e-3  # of the interpreter, and of a collective on a local link
_SLOW_LINK = 8e-3  # shorter waits are within the scheduler's noise
_WINDOW = 1e6  # bytes that a link carries in one latency
_LARGEST_MATRIX = 6000

_ROWS_PER_COORDINATE = P("RPC", 8)  # a smaller sample is too poor a model to be worth assembling
_EXPECTED_ITERATIONS = 20  # that a diagonal model needs beyond an assembled one, on easy data


@dataclass(frozen=True)
class Costs:
    rows: int
    features: int
    outputs: int
    entries: int
    sparse: bool
    ranks: int
    latency: float
    quadratic: bool

    @staticmethod
    def rounded(wait: float) -> float:
        """A measured latency, so coarsely that a run repeats."""
        return 4.0 ** round(math.log(wait, 4)) if wait > _SLOW_LINK else 0.0

    @property
    def negligible(self) -> bool:
        """Whether a pass over all the data is lost in an iteration's overhead."""
        return self.latency == 0 and self.product(self.features) * self.ranks < _OVERHEAD / 100

    def product(self, size: int) -> float:
        """One pass over the columns of a working set of `size` coordinates."""
        entries = self.rows * min(size, self.features)
        seconds = min(entries / 4, self.entries) * _SPARSE_ENTRY if self.sparse else entries * _DENSE_ENTRY
        return seconds * (1 + (self.outputs - 1) / 4) / self.ranks

    def iteration(self, size: int) -> float:
        return 2 * self.product(size) + 10e-9 * self.rows * self.outputs / self.ranks + _OVERHEAD + self.latency

    def survey(self) -> float:
        return self.product(self.features) + 2 * (_OVERHEAD + self.latency)

    def factorisation(self, size: int) -> float:
        return size**3 / 3 * _FACTOR_FLOP + 2e-9 * size**2

    def assembly(self, size: int, rows: int) -> float:
        traffic = 8 * size**2 / _WINDOW * (self.latency + _OVERHEAD)
        return rows * self._row(size) + traffic

    def first_size(self) -> int:
        """The largest working set whose model costs no more to build and solve than one survey."""
        size = 16
        while size < self.features * self.outputs and self._model(2 * size) <= P("FS", 3) * self.survey():
            size *= 2
        return size

    def request(self, size: int, previous: Request | None = None, waste: float = 0.0) -> Request:
        """The curvature to measure for a working set: the diagonal, or a matrix from a sample of the rows.

        `waste` is the time spent iterating on the model from `previous`, which a better model may now cost.
        """
        affordable = int(max(P("AFF", 1) * self.iteration(size), waste) / self._row(size))
        rows = min(self.rows, max(affordable, int(_ROWS_PER_COORDINATE * size)))
        assembled = previous is not None and previous.rows > 0
        price = self.assembly(size, rows) + 3 * self.factorisation(size)
        budget = self.iteration(size) * (P("SPARSE",3) if self.sparse else P("DENSE",100)) + waste
        if size > _LARGEST_MATRIX or (price > budget and not (assembled and waste)):
            return Request()
        rows = self.rows if 2 * rows > self.rows else rows
        precise = self.assembly(size, self.rows) <= max(_OVERHEAD, waste / 4)
        # The exact diagonal guards a sample against rare features. On dense data it waits until a model has failed.
        guarded = rows < self.rows and (self.sparse or self.quadratic or (assembled and waste > price))
        return Request(guarded, rows, rows / self.rows, precise)

    def _row(self, size: int) -> float:
        return (size * _COPIED_ENTRY + size**2 * _GRAM_FLOP) / self.ranks

    def _model(self, size: int) -> float:
        if self.sparse:
            return size * P("LR",2e-5)
        return self.assembly(size, min(self.rows, int(_ROWS_PER_COORDINATE * size))) + 3 * self.factorisation(size)
