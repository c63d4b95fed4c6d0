"""Regularised linear models on sharded rows."""
