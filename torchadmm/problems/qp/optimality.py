"""How far a pair (x, y) is from optimal."""

import numpy as np

from torchadmm.problems.qp.matrices import Vector, largest
from torchadmm.problems.qp.program import Program
from torchadmm.problems.qp.scaling import Scaling

_ROUNDING = 20 * np.finfo(float).eps  # of a sum's terms: what a sparse product and the solve before it may lose
_MOST_NOISE = 1e-7  # of q; a tenth of the default tol


class OptimalityTest:
    """Works on the scaled program, but each test is relative row by row, so it holds in the user's units too.

    A quantity near zero needs an absolute floor: that is 1 in the user's units or in ours, whichever is stricter.
    """

    def __init__(self, program: Program, scaling: Scaling) -> None:
        self.program = program
        self._sizes = abs(program.P), abs(program.A), abs(program.transpose)
        self._row_floor = np.minimum(scaling.rows, 1.0)
        self._column_floor = np.minimum(scaling.cost * scaling.columns, 1.0)
        self._cost_floor = min(scaling.cost, 1.0)
        # Far enough along an unbounded ray, rounding would excuse any dual residual.
        self._most_noise = _MOST_NOISE * max(largest(program.q), 1.0)

    def error(self, x: Vector, y: Vector) -> float:
        """The worst of the relative primal residual, dual residual and duality gap, beyond their rounding errors."""
        program, (size_P, size_A, size_transpose) = self.program, self._sizes
        Ax, Px = program.A @ x, program.P @ x
        row_noise = _ROUNDING * (size_A @ abs(x))
        column_noise = np.minimum(_ROUNDING * (size_P @ abs(x) + size_transpose @ abs(y)), self._most_noise)
        dual = Px + program.q + program.transpose @ y
        primal = np.maximum(program.lower - Ax, Ax - program.upper)
        # The gap is xᵀ·dual + yᵀ·slack. Its terms are not allowed to cancel.
        slack = np.where(y == 0, 0.0, program.bound_towards(y) - Ax)
        gap = abs(x) @ np.maximum(abs(dual) - column_noise, 0) + abs(y) @ np.maximum(abs(slack) - row_noise, 0)
        errors = (
            (primal - row_noise) / (abs(Ax) + self._row_floor),
            (abs(dual) - column_noise) / (np.maximum(abs(Px), abs(program.q)) + self._column_floor),
            [gap / (abs(x @ (Px / 2 + program.q)) + self._cost_floor)],
        )
        worst = float(np.concatenate(errors).max())
        return np.inf if np.isnan(worst) else worst
