"""Ridge for many targets on wide dense rows, in one process, from the Gram matrix of the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.driver.loop import Run, Turn
from torchadmm.linalg.kernels import gram, large_product
from torchadmm.linalg.threads import even_cuts, parallel_sums, shares
from torchadmm.problems.least_squares.problem import METHOD, Report, conclude, results
from torchadmm.problems.least_squares.quadratics import ROUNDING, relative
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.result import Iteration, Result, Status

MOST_ROWS, ROWS_PER_TARGET = 8192, 500  # the matrix takes 512 MB; and it must cost less than the separate fits
_STEPS = 3  # a solve, and two refinements
_BLOCK = 1 << 20  # entries of A that are made at once, unless the Gram matrix is larger: adding it up takes as long


@dataclass
class KernelState:
    dual: Tensor  # targets × rows
    error: Tensor  # residual − dual
    v: Tensor
    report: Report


class Kernel:
    """Minimises (‖Av − b‖² + ‖v‖²)/2 for each target b, as v = Aᵀθ. The duality gap is then ‖b − Av − θ‖²/2."""

    def __init__(self, rows: Rows, values: Tensor, data: Data, l2: Tensor, tol: float) -> None:
        """`values` is the matrix of `rows`, and `l2` holds the strength on each of the user's coefficients."""
        weights = rows.all_weights()
        weights, targets = weights / weights.sum(), rows.targets.double()
        self.mean, self.scale = moved([data.mean, l2.rsqrt().masked_fill_(data.deviation == 0, 0.0)], values.device)
        self.tol = tol
        self.centres = targets @ weights * data.fit_intercept
        self.values, self.root, (count, width) = values, weights.sqrt(), values.shape
        self.b = (targets - self.centres[:, None]).mul_(self.root)
        threads = len(shares(width, values.numel() * count / 40))
        self.spans = even_cuts(width, threads * -(-width // (threads * max(count, _BLOCK // count))))
        self._kept: dict[int, Tensor] = {}
        (matrix,) = parallel_sums(lambda span: [gram(self._columns(span).T)], self.spans)
        self.size = matrix.trace().sqrt()
        matrix.diagonal().add_(1.0)
        self.factor = torch.linalg.cholesky_ex(matrix).L  # if it fails, so does the certificate

    def init(self) -> KernelState:
        return KernelState(torch.zeros_like(self.b), self.b, self.b[:, :0], self.b[:, :0])

    def step(self, state: KernelState, turn: Turn) -> Iteration:
        state.dual += torch.cholesky_solve(state.error.T, self.factor).T
        state.v = self.b.new_empty((len(self.b), len(self.mean)))

        def image(span: slice) -> list[Tensor]:
            a = self._columns(span)
            state.v[:, span] = v = large_product(state.dual, a)
            return [large_product(v, a.T)]

        residual = self.b - parallel_sums(image, self.spans)[0]
        state.error = residual - state.dual
        fit, size, error, dual = (part.norm(dim=1) for part in (residual, state.v, state.error, state.dual))
        blur = ROUNDING * (self.size * (size + dual) + self.b.norm(dim=1))  # of the residual, and of v
        objective = (fit.square() + size.square()) / 2
        gap = relative((error + blur).square() / 2 + blur * (fit + blur), objective)
        steps = torch.full_like(gap, turn.iteration)
        state.report = turn.all_reduce((), torch.stack([objective, gap, steps >= _STEPS, steps], 1))[1][0]
        summed, largest = float(objective.sum()), float(gap.max())
        return Iteration(
            iteration=turn.iteration, method=METHOD, objective=summed, gap=largest, variables=len(self.mean)
        )

    def terminate(self, state: KernelState, row: Iteration, last: bool) -> Status | None:
        return conclude(state.report, self.tol, last)

    def outcomes(self, run: Run[KernelState]) -> list[Result]:
        """One for each target, or none if the numbers left the range of float64."""
        coefficients, report = run.state.v * self.scale, run.state.report
        models = torch.column_stack([coefficients, self.centres - coefficients @ self.mean])
        in_range = models.isfinite().all() and report[:, 0].isfinite().all()
        return results(run, models, report, self.tol, [True] * len(models)) if in_range else []

    def _columns(self, span: slice) -> Tensor:
        """Of A. They are kept, which saves a third of the time, unless A would take four times the data's memory."""
        if (block := self._kept.get(span.start)) is None:
            block = self.values[:, span].to(torch.float64, copy=True)
            block.sub_(self.mean[span]).mul_(self.scale[span]).mul_(self.root[:, None])
            if self.values.element_size() >= 4:
                self._kept[span.start] = block
        return block
