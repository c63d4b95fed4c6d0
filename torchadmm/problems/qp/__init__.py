"""Convex quadratic programs in OSQP's form."""
