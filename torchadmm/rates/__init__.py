"""Worst-case convergence rates of ADMM with a fixed scalar penalty, on f(x) + g(z) subject to Mx + Nz = c.

Both functions are convex, and f is smooth.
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
