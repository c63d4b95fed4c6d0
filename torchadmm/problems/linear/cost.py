"""The choices behind `auto`. They see only pooled sizes and the plan, so all ranks choose alike."""

import math
from dataclasses import dataclass, replace

from torchadmm.metrics.assembled import LARGEST_MATRIX
from torchadmm.metrics.blocks import LARGEST_BLOCKS
from torchadmm.metrics.measurement import Request
from torchadmm.problems.linear.prices import OVERHEAD, Prices

# Rows for each coordinate. A smaller sample is too poor a model to be worth assembling.
_SAMPLE_IF_SPARSE, _SAMPLE_IF_DENSE = 12, 4
# The iterations that a matrix is expected to save over a diagonal. Sparse columns overlap little, and dense ones a lot.
_SAVED_IF_SPARSE, _SAVED_IF_DENSE = 3, 100
_OWN = 0.9  # the share of a worker's metric that is its own curvature; the pooled rest covers what its rows lack
_OWN_IF_SAMPLED = 0.4  # a worker's part of a sample is small, and so noisy
_REINVESTED = 0.25  # the share of the time spent on a working set that a better model may cost
_LEAST_RANK, _MOST_RANK = 64, 512  # of a sketch: fewer probes save no time, and more slow the z-step

_SAMPLE_OF_A_BLOCK = 5  # rows for each of its coordinates; more save no iterations, and under 4 add many
_NEWTON_STEPS, _SAVED_BY_THE_WHOLE = 10, 10  # under the whole matrix, and how many more blocks take
_SECANT_SHARE = 0.3  # of a gradient's time
_LEAST_PAIRS, _MOST_PAIRS = 4, 24  # beyond the first few, each saves little
_MOST_SECANTS = 1 << 25  # numbers: 128 MB in float32
_CACHED = 1 << 17  # float64 coefficients that a core's cache holds
_SLICED = 1 << 18  # coordinates; the algebra of fewer takes less time than the rounds that would divide it
_LONG_FACTORISATION = 0.005  # seconds; a z-step can take a hundred of them
_SLOW = 40  # iterations; a small fit that is well conditioned takes fewer
_DECOMPOSITIONS = 30  # Cholesky factorisations that take as long as the eigenvectors and the QR of a square root

_NEWTON_MARGIN = 1.5  # how many times as fast proximal Newton must be, to take ADMM's place on several workers
# In an ADMM iteration under a matrix, and under the diagonal of sparse data. Newton's has one.
_LOCAL_GRADIENTS, _LOCAL_GRADIENTS_IF_SPARSE = 2, 2.2
# ADMM's iterations for each of Newton's. A local solve improves on the shared model, unless that model is corrected
# into conjugate gradients, as for sparse least squares. Where the workers' Hessians are unlike, it pulls them apart.
_ITERATIONS_IF_ALIKE, _ITERATIONS_BESIDE_CG, _ITERATIONS_IF_UNLIKE = 0.7, 1.0, 2.0


@dataclass(frozen=True)
class Costs(Prices):
    @property
    def prefers_float32(self) -> bool:
        """For float32 data; and for sparse data whose products wait for coefficients beyond the cache."""
        long = self.sparse and self.features * self.outputs > _CACHED and self.entries > _CACHED
        worthwhile = self.float32 and self._product(self.features) * self.ranks >= OVERHEAD / 100
        return (long or worthwhile) and not self.collinear

    def method(self, smooth: bool) -> str:
        # A local solve needs whole vectors, and a metric that it can shift; Newton's method needs neither.
        size = self.features * self.outputs
        if self.workers == 1 or (smooth and (self.slices(size) or self.newton_model(size, smooth).by_output)):
            return "proximal_newton"
        # Hessians differ where the curvature jumps at a kink, and where a worker has fewer rows than coefficients. The
        # latter matters for least squares, which Newton solves in one step.
        singular = self.quadratic and self.rows / self.workers < min(self.features, self.first_size())
        iterations = _ITERATIONS_BESIDE_CG if self.quadratic and self.sparse else _ITERATIONS_IF_ALIKE
        iterations = _ITERATIONS_IF_UNLIKE if self.hinged or self.huber or singular else iterations
        gradients = _LOCAL_GRADIENTS_IF_SPARSE if self.sparse else _LOCAL_GRADIENTS
        admm = iterations * self.iteration(self.features, gradients=gradients)
        return "admm" if admm < _NEWTON_MARGIN * self.iteration(self.features) else "proximal_newton"

    def dwarfed(self, size: int) -> bool:
        """Whether the whole Hessian from all rows costs little beside the round that carries it."""
        return 4 * self._assembly(size, self.rows) < self.iteration(size)

    def local_solver(self, metric: str | None) -> str:
        """PCG's own sketch pays where a diagonal leaves long solves, and a batch of products is nearly free.

        Elsewhere a solve is a step or two, and PCG would pay for each with a product and a gradient.
        """
        return "pcg" if metric in ("scalar", "diagonal") and not self.sparse else "lbfgs"

    def forcing_fraction(self, size: int) -> float:
        """The cheaper a gradient is beside a round, the further a local solve goes.

        Below 0.1 the metric limits what an iteration gains, and above 0.9 a solve takes its one step anyway.
        """
        gradient = self.iteration(size) - OVERHEAD - self.latency
        return min(max(0.5 * math.sqrt(gradient / (3 * OVERHEAD + 2 * self.latency)), 0.1), 0.9)

    def shared_metric(self, size: int, previous: Request | None, spent: float, metric: str | None) -> Request:
        """ADMM's curvature for a working set, of the given kind or else of the cheapest."""
        # A quadratic's matrix is measured once, so it deserves more rows, and more again if many workers divide them.
        worth = 4 * math.log2(max(self.workers, 2)) if self.quadratic else 1.5
        request = self.request(size, previous, spent, force=metric == "full", worth=worth)
        if metric is None:
            metric = "diagonal" if self.hinged else request.metric
            if metric == "diagonal" and not (self.sparse or self.hinged):
                metric = "nystrom"
        if metric == "full":
            # Of two workers neither has over twice its share of curvature, which does not repay another factorisation.
            return replace(request, own=_OWN if request.fraction == 1 else _OWN_IF_SAMPLED * (self.workers > 2))
        if metric == "nystrom":
            rank = _LEAST_RANK
            while rank < _MOST_RANK and self.measurement(size, Request(rank=2 * rank)) <= _REINVESTED * spent:
                rank *= 2
            return Request(metric=metric, rank=min(size, rank))
        return Request(metric=metric, own=_OWN)

    def newton_model(self, size: int, smooth: bool, previous: Request | None = None, spent: float = 0.0) -> Request:
        """`request`, with the further models that a smooth penalty allows."""
        request, width = self.request(size, previous, spent), size // self.outputs
        if not smooth or size < self.outputs:
            return request
        if self.hinged:
            return Request(metric="products") if request.diagonal else request
        each, allowance = self.iteration(size), _REINVESTED * spent
        fraction = min(_SAMPLE_OF_A_BLOCK * width / self.rows, 1.0)
        # The first model is measured where all rows look alike, and the blocks differ by a factor alone.
        alike = previous is None or self.outputs * width**2 > LARGEST_BLOCKS
        blocks = Request(metric="kronecker" if alike else "blocks", fraction=fraction, precise=self.collinear)
        price = self.measurement(size, replace(blocks, metric="blocks"))
        if request.metric == "full":
            whole = self.measurement(size, request) + _NEWTON_STEPS * self._factorisation(size)
            if whole <= price + _SAVED_BY_THE_WHOLE * each + allowance:
                return request
        saving = each * (_SAVED_IF_SPARSE if self.sparse else _SAVED_IF_DENSE)
        affordable = width**2 <= LARGEST_BLOCKS and self.measurement(size, blocks) <= saving + allowance
        if not affordable and previous is not None and previous.by_output:
            return previous
        return blocks if affordable else request

    def pairs(self, size: int) -> int:
        """How many secants L-BFGS keeps: as many as it can read in a fraction of a gradient's time, within a cap."""
        cheap = int(_SECANT_SHARE * self.iteration(size) * self.ranks / self._reading(5 * size))
        return max(min(cheap, _MOST_PAIRS, _MOST_SECANTS // (2 * size)), _LEAST_PAIRS)

    def slices(self, size: int) -> list[int] | None:
        """The edges of the ranks' slices of a smooth problem's vectors, or None if each rank should hold them whole."""
        if self.ranks == 1 or self.latency or self.hinged or size <= LARGEST_MATRIX:
            return None
        width = size // self.outputs
        by_output = self.outputs > 1 and width**2 <= LARGEST_BLOCKS  # a block stays with one rank
        if size < _SLICED and not (by_output and not self.sparse):
            return None
        unit = width if width**2 <= LARGEST_BLOCKS else 1
        return [size // unit * rank // self.ranks * unit for rank in range(self.ranks + 1)]

    def best_price(self, size: int) -> float:
        """The time spent on a working set that earns it a float64 matrix from all rows."""
        return 4 * self._assembly(size, self.rows) / _REINVESTED

    def long_z_step(self, size: int, model: Request) -> bool:
        """Whether the factorisations of one step may outlast a time limit, and dwarf one more round."""
        today = self.today
        return model.metric == "full" and today._factorisation(size) > _LONG_FACTORISATION + today.latency

    def earns_a_root(self, size: int, iterations: int) -> bool:
        """Rent or buy: whether so many iterations have cost as much as a run of square-root Newton would."""
        return iterations >= _SLOW and iterations * self.iteration(size) >= _NEWTON_STEPS * self.rooted_step(size)

    def rooted_step(self, size: int) -> float:
        """A step of square-root Newton, or a thorough survey."""
        return 2 * self._assembly(size, self.rows) + _DECOMPOSITIONS * self._factorisation(size)

    def first_size(self) -> int:
        """The largest working set whose model costs no more than the survey, copy and step of one more stage."""
        stage = 3 * (self._product(self.features) + 2 * (OVERHEAD + self.latency))
        # A loss that bends is measured twice. With many outputs, stages are dear enough to make up for that.
        models, size = 1 if self.quadratic or self.sparse or self.outputs > 1 else 2, 16
        while size < self.features * self.outputs and models * self._model(2 * size) <= stage:
            size *= 2
        return size

    def request(
        self, size: int, previous: Request | None = None, spent: float = 0.0, force: bool = False, worth: float = 1.0
    ) -> Request:
        """The curvature to measure for a working set: the diagonal, or a matrix from a sample of the rows.

        `spent` is the time that iterations on this set have taken so far. The longer, the better a model it buys.
        A first sample may cost `worth` iterations.
        """
        allowance = _REINVESTED * spent
        affordable = int(max(worth * self.iteration(size), allowance) / self._row(size))
        rows = min(self.rows, max(affordable, (_SAMPLE_IF_SPARSE if self.sparse else _SAMPLE_IF_DENSE) * size))
        price = self._assembly(size, rows) + 3 * self._factorisation(size)
        saved = _SAVED_IF_SPARSE * min(worth, 2) if self.sparse else _SAVED_IF_DENSE
        saving = saved * self.iteration(size, None if self.sparse else Request())
        assembled = previous is not None and previous.metric == "full"
        if size > LARGEST_MATRIX or (price > saving + allowance and not (assembled or force)):
            return Request()
        rows = self.rows if self._assembly(size, self.rows) < min(2 * price, price + 2 * self.iteration(size)) else rows
        # A latency hides the work on a matrix in float64, but not the sending of twice the bytes.
        hidden = self.latency * (4 * size**2 <= OVERHEAD * self.plan.link_bandwidth)
        precise = self.collinear or self._assembly(size, self.rows) <= max(OVERHEAD + hidden, allowance / 4)
        # The exact diagonal guards a sample against rare features. On dense data it waits until a model has failed.
        guarded = rows < self.rows and (self.sparse or self.quadratic or (assembled and allowance > price))
        return Request(metric="full", fraction=rows / self.rows, guarded=guarded, precise=precise)

    def _model(self, size: int) -> float:
        if self.sparse:
            return 20 * size * self._coordinate(smooth=False)
        return self._assembly(size, min(self.rows, _SAMPLE_IF_DENSE * size)) + 3 * self._factorisation(size)
