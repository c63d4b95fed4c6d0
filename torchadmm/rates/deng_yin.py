"""Corollary 3.6 of Deng and Yin, "On the global and linear convergence of the generalized ADMM"."""

import math

from torchadmm.descriptions import documented
from torchadmm.rates.constants import curvatures, positive


@documented
def deng_yin_rate(
    *, strong_convexity: float, smoothness: float, rho: float, singular_values: tuple[float, float] = (1.0, 1.0)
) -> float:
    """The factor 1 / (1 + δ) by which each iteration shrinks ρ‖M(x − x*)‖² + ‖y − y*‖² / ρ, at the least.

    It holds for exact ADMM without relaxation, with M of full row rank, when g's variable is updated first.
    """
    least, greatest = curvatures(strong_convexity, smoothness, singular_values)
    rho = positive("rho", rho)
    return 1 / (1 + 2 / (rho / least + greatest / rho))


@documented
def best_rho(*, strong_convexity: float, smoothness: float, singular_values: tuple[float, float] = (1.0, 1.0)) -> float:
    """The penalty that minimises both Deng and Yin's rate and Zhou and Pan's."""
    least, greatest = curvatures(strong_convexity, smoothness, singular_values)
    return math.sqrt(least) * math.sqrt(greatest)
