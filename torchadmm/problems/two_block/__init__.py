"""Minimise f(x) + g(z) subject to M·x + N·z = c, by any of the convex methods."""
