"""Weakly convex problems in any number of blocks. The sweep is Gauss-Seidel, so it has a loop of its own."""

from torchadmm.problems.nonconvex.solve import NonconvexResult, solve_nonconvex

__all__ = ["NonconvexResult", "solve_nonconvex"]
