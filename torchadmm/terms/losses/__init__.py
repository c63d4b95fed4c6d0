"""Losses of a linear model's scores: value, derivatives and conjugate."""
