"""Positive definite models of a Hessian."""

METRICS = ("scalar", "diagonal", "nystrom", "full")
