"""Weakly convex problems in any number of blocks."""

from torchadmm.problems.nonconvex.solve import NonconvexResult, solve_nonconvex

__all__ = ["NonconvexResult", "solve_nonconvex"]
