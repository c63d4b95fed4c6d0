"""Equilibration: units in which the matrices, the solution and the multipliers are all near 1."""

from dataclasses import dataclass

import numpy as np

from torchadmm.problems.qp.program import Indices, Program, Vector, largest, rescaled, row_numbers

_SINKHORN_SWEEPS, _RUIZ_SWEEPS = 10, 4  # only the orders of magnitude matter, and they settle early
_NEGLIGIBLE = 1e-7  # smaller entries are taken for stand-ins for zero, which must not set a unit


@dataclass(frozen=True)
class Scaling:
    """The user's x is columns·x̄, and the scaled rows and objective are the user's times `rows` and `cost`."""

    columns: Vector
    rows: Vector
    cost: float

    def apply(self, program: Program) -> Program:
        return Program(
            rescaled(program.P, self.cost * self.columns, self.columns),
            self.cost * self.columns * program.q,
            rescaled(program.A, self.rows, self.columns),
            self.rows * program.lower,
            self.rows * program.upper,
        )


def equilibrate(program: Program) -> Scaling:
    """Balance the rows and columns, then choose a unit for x and one for the objective."""
    A, curvature = program.A, program.P.diagonal()
    entries, row, column = abs(A.data), row_numbers(A), A.indices.astype(np.intp)
    # A bound on one variable can be scaled to 1 whatever that variable's unit, so it has no say in it.
    alone = np.diff(A.indptr)[row] == 1
    rows, columns = _balance(entries[~alone], row[~alone], column[~alone], curvature, A.shape[0])
    rows[row[alone]] = 1 / (entries[alone] * columns[column[alone]])
    linear, quadratic = _typical(columns * program.q), _typical(curvature * columns**2)
    # x is about as large as the bounds, or as the unconstrained minimiser if that is smaller.
    guesses = _typical(np.concatenate([rows * program.lower, rows * program.upper])), quadratic and linear / quadratic
    length = min(filter(None, guesses), default=1.0)
    return Scaling(columns * length, rows / length, 1 / (max(linear * length, quadratic * length**2) or 1.0))


def _balance(entries: Vector, row: Indices, column: Indices, curvature: Vector, m: int) -> tuple[Vector, Vector]:
    """Sinkhorn's method on the mean entries undoes the user's units. Ruiz's, on the largest, then takes in P."""

    def inverse_means(line: Indices, values: Vector, counts: Indices) -> Vector:
        return np.where(counts > 0, counts / np.bincount(line, values, len(counts)), 1.0)

    row_counts, column_counts = np.bincount(row, minlength=m), np.bincount(column, minlength=len(curvature))
    rows, columns = np.ones(m), np.ones_like(curvature)
    for _ in range(_SINKHORN_SWEEPS):
        rows = inverse_means(row, entries * columns[column], row_counts)
        columns = inverse_means(column, entries * rows[row], column_counts)
    for _ in range(_RUIZ_SWEEPS):
        scaled = entries * rows[row] * columns[column]
        row_sizes, column_sizes = np.zeros(m), curvature * columns**2
        column_sizes /= _typical(column_sizes) or 1.0
        np.maximum.at(row_sizes, row, scaled)
        np.maximum.at(column_sizes, column, scaled)
        rows /= np.sqrt(np.where(row_sizes > 0, row_sizes, 1.0))
        columns /= np.sqrt(np.where(column_sizes > 0, column_sizes, 1.0))
    return rows, columns


def _typical(values: Vector) -> float:
    """The median size of the finite values, other than zeros and tiny stand-ins for zero; zero if there are none."""
    sizes = abs(values[np.isfinite(values)])
    sizes = sizes[sizes > _NEGLIGIBLE * min(largest(sizes), 1.0)]
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 0.0
