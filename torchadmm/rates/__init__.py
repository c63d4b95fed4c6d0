"""Worst-case convergence rates of ADMM with a fixed scalar penalty, on f(x) + g(z) subject to Mx + Nz = c.

f is convex and its gradient has the Lipschitz constant `smoothness`; `strong_convexity` is its modulus. g is convex.
`singular_values` holds the smallest and the largest of M.
"""

from torchadmm.rates.deng_yin import best_rho, deng_yin_rate

__all__ = ["best_rho", "deng_yin_rate"]
