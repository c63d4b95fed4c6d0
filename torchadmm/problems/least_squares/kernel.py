"""Ridge for many targets on wide dense rows, in one process, from the Gram matrix of the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.devices import moved
from torchadmm.driver.loop import Run, Turn
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.kernels import gram, total
from torchadmm.linalg.threads import parallel, shares
from torchadmm.problems.least_squares.problem import METHOD, Report, conclude, results
from torchadmm.problems.least_squares.quadratics import ROUNDING, relative
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.result import Iteration, Result, Status

MOST_ROWS, ROWS_PER_TARGET = 8192, 500  # the matrix takes 512 MB; and it must cost less than the separate fits
_STEPS = 3  # a solve, and two refinements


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
        a = (values - self.mean).mul_(self.scale).mul_(weights.sqrt()[:, None])
        self.a = DenseMatrix(a)
        self.b = (targets - self.centres[:, None]).mul_(weights.sqrt())
        matrix = total(parallel(lambda share: gram(a.T[share]), shares(a.shape[1], a.numel() * len(a) / 40)))
        self.size = matrix.trace().sqrt()
        matrix.diagonal().add_(1.0)
        self.factor = torch.linalg.cholesky_ex(matrix).L  # if it fails, so does the certificate

    def init(self) -> KernelState:
        return KernelState(torch.zeros_like(self.b), self.b, self.b[:, :0], self.b[:, :0])

    def step(self, state: KernelState, turn: Turn) -> Iteration:
        state.dual += torch.cholesky_solve(state.error.T, self.factor).T
        state.v = self.a.adjoint(state.dual)
        residual = self.b - self.a.apply(state.v)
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
