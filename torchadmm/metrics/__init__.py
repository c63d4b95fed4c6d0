"""Positive definite models of a Hessian."""
