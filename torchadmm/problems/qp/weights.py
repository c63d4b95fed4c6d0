"""The metric of a quadratic program: a penalty for each row of A, which follows the iterates."""

import math
from dataclasses import dataclass

import numpy as np

from torchadmm.problems.qp.matrices import Vector
from torchadmm.problems.qp.program import Program

_FIRST_RHO = 1.0  # equilibration has brought x and y near 1
_FIRST_EQUALITY = 1e3  # times rho, as in OSQP: an equality is sure to be active
_SPREAD = 1e6  # of the weights about rho, either way; it bounds the KKT matrix's condition number
_SIGMA = 1e-6  # times rho: enough to keep the KKT matrix quasi-definite, and too little to slow x
_RHO_RANGE = 1e18  # it only keeps rho finite when y or z is zero
_LARGEST_CHANGE = 30.0  # of a weight in one review, so that one wrong guess of a row's side is soon undone


@dataclass(frozen=True)
class RowWeights:
    """A row that will end up active wants an infinite penalty, and any other row wants none.

    So each gets |yᵢ| ÷ slackᵢ, the weight of an interior-point method, with both blurred by the present residual.
    Rows in doubt stay near the common rho, and the metric sharpens as the residual falls.
    """

    rho: float
    rows: Vector

    @classmethod
    def first(cls, program: Program) -> "RowWeights":
        return cls(_FIRST_RHO, _FIRST_RHO * np.where(program.lower == program.upper, _FIRST_EQUALITY, 1.0))

    @property
    def sigma(self) -> float:
        return self.rho * _SIGMA

    def adapted(self, program: Program, z: Vector, y: Vector, residual: float) -> "RowWeights":
        # rho converts z's unit to y's, so it moves halfway to the ratio of their sizes.
        balance = (np.linalg.norm(y) + 1 / _RHO_RANGE) / (np.linalg.norm(z) + 1 / _RHO_RANGE)
        rho = float(np.clip(math.sqrt(self.rho * balance), 1 / _RHO_RANGE, _RHO_RANGE))
        blur = residual * math.sqrt(rho / max(len(z), 1)) + np.finfo(float).eps  # one row's share, in y's unit
        slack = np.minimum(z - program.lower, program.upper - z)
        wanted = np.where(program.lower == program.upper, np.inf, rho * (abs(y) + blur) / (rho * slack + blur))
        rows = wanted.clip(self.rows / _LARGEST_CHANGE, self.rows * _LARGEST_CHANGE)
        return RowWeights(rho, rows.clip(rho / _SPREAD, rho * _SPREAD))
