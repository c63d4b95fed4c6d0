"""The x-step of a quadratic program.

The splitting is that of OSQP (Stellato et al., 2020): z = (Ax, x), with a box on the first part and nothing on the
second. The second part's small weight σ keeps the x-step well posed when P and A share a null space.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchadmm.problems.qp.kkt import Solver
from torchadmm.problems.qp.program import Program
from torchadmm.solvers.admm.diagonal import DiagonalMetric
from torchadmm.solvers.admm.parts import Order, Proposal
from torchadmm.solvers.admm.state import Worker


@dataclass(frozen=True)
class QuadraticBlock:
    program: Program
    solve: Solver
    sigma: float
    metric: DiagonalMetric

    def x_step(self, worker: Worker, z: Tensor, order: Order) -> Proposal:
        # Solving for the move, from true residuals, keeps the factors' rounding error out of the fixed point.
        program, rows = self.program, len(self.program.lower)
        target, x = z.numpy()[:rows], z.numpy()[rows:]
        x_move, y_move = self.solve(program.dual_residual(x, worker.y.numpy()[:rows]), program.A @ x - target)
        return Proposal(torch.from_numpy(np.concatenate([y_move, self.sigma * x_move])))
