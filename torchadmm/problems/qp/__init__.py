"""Convex quadratic programs in OSQP's form."""

from torchadmm.problems.qp.solve import QPResult, solve_qp

__all__ = ["QPResult", "solve_qp"]
