"""Operators, matrices and the iterative linear algebra built on them."""
