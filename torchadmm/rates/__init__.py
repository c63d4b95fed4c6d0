"""Worst-case convergence rates of ADMM with a fixed scalar penalty, on f(x) + g(z) subject to Mx + Nz = c.

f is convex and its gradient has the Lipschitz constant `smoothness`; `strong_convexity` is its modulus. g is convex.
`singular_values` holds the smallest and the largest of M.
"""

from torchadmm.rates.deng_yin import best_rho, deng_yin_rate
from torchadmm.rates.zhou_pan import LinearCertificate, SublinearCertificate, linear_certificate, sublinear_certificate

__all__ = [
    "LinearCertificate",
    "SublinearCertificate",
    "best_rho",
    "deng_yin_rate",
    "linear_certificate",
    "sublinear_certificate",
]
