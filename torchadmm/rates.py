"""Worst-case convergence rates of ADMM with a fixed scalar penalty, on f(x) + g(z) subject to Mx + Nz = c.

Both functions are convex, and f is smooth.

The certificates follow Zhou and Pan, "Convergence analysis of inexact over-relaxed ADMM via dissipativity theory".
ADMM is a linear system with the state ξ = (Nz, −y/ρ), driven by the gradients of f and g. A Lyapunov function
V(ξ) = (ξ − ξ*)ᵀ(P ⊗ I)(ξ − ξ*) that satisfies a 4 × 4 matrix inequality proves a rate. The points that the paper
gives do not satisfy it as printed; the corrected ones here are checked on every call. Equation numbers are the paper's.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from torchadmm.descriptions import documented
from torchadmm.errors import InputError, require_count

__all__ = [
    "LinearCertificate",
    "SublinearCertificate",
    "best_rho",
    "deng_yin_rate",
    "linear_certificate",
    "sublinear_certificate",
]

Array = NDArray[np.float64]

_MONOTONE = np.array([[0.0, -1.0], [-1.0, 0.0]])  # all that is known of g: −2⟨Δs, Δγ⟩ ≤ 0


@documented
def deng_yin_rate(
    *, strong_convexity: float, smoothness: float, rho: float, singular_values: tuple[float, float] = (1.0, 1.0)
) -> float:
    """The factor 1 / (1 + δ) by which each iteration shrinks ρ‖M(x − x*)‖² + ‖y − y*‖² / ρ, at the least.

    It holds for exact ADMM without relaxation, with M of full row rank, when g's variable is updated first. It is
    Corollary 3.6 of Deng and Yin, "On the global and linear convergence of the generalized ADMM".
    """
    least, greatest = _curvatures(strong_convexity, smoothness, singular_values)
    rho = _positive("rho", rho)
    return 1 / (1 + 2 / (rho / least + greatest / rho))


@documented
def best_rho(*, strong_convexity: float, smoothness: float, singular_values: tuple[float, float] = (1.0, 1.0)) -> float:
    """The penalty that minimises both Deng and Yin's rate and Zhou and Pan's."""
    least, greatest = _curvatures(strong_convexity, smoothness, singular_values)
    return math.sqrt(least) * math.sqrt(greatest)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Certificate:
    lyapunov: Array
    x_weight: float
    z_weight: float

    def _disturbances(self, distance: float, n_iter: int, x_errors: ArrayLike, z_errors: ArrayLike) -> Array:
        if distance != 0:
            _positive("distance", distance)
        require_count("n_iter", n_iter)
        x_roots, z_roots = _roots("x_errors", x_errors, n_iter), _roots("z_errors", z_errors, n_iter)
        return self.x_weight * x_roots + self.z_weight * z_roots


@documented
@dataclass(frozen=True, kw_only=True, eq=False)
class LinearCertificate(_Certificate):
    """A proof that the distance of (Nz, y/ρ) from its optimum shrinks like `rate`ᵀ."""

    rate: float
    multipliers: tuple[float, float]

    def bound(self, distance: float, n_iter: int, *, x_errors: ArrayLike = 0.0, z_errors: ArrayLike = 0.0) -> Array:
        """Theorem 7: the largest distance after each of iterations 1 to `n_iter`, given the one at the start."""
        disturbances = self._disturbances(distance, n_iter, x_errors, z_errors)
        disturbances[0] += self.rate * math.sqrt(np.linalg.cond(self.lyapunov)) * float(distance)
        # As a recurrence, since the printed τ⁻ᵏ overflows.
        return np.array(list(accumulate(disturbances, lambda bound, added: self.rate * bound + added)))


@documented
@dataclass(frozen=True, kw_only=True, eq=False)
class SublinearCertificate(_Certificate):
    """A proof that the gap f(x̄) + g(z̄) + y*ᵀ(Mx̄ + Nz̄ − c) − optimum, at the iterates' means, falls like 1/T."""

    rho: float

    def bound(self, distance: float, n_iter: int, *, x_errors: ArrayLike = 0.0, z_errors: ArrayLike = 0.0) -> Array:
        """Theorem 9: the largest gap after iterations 1 to `n_iter`, given the first distance of (Nz, y/ρ)."""
        disturbances = self._disturbances(distance, n_iter, x_errors, z_errors)
        start = math.sqrt(np.linalg.norm(self.lyapunov, 2)) * float(distance)  # at least √V(ξ₀)
        return self.rho * (start + disturbances.cumsum()) ** 2 / np.arange(1, n_iter + 1)


@documented
@np.errstate(all="ignore")  # _verify refuses an overflow
def linear_certificate(
    *,
    strong_convexity: float,
    smoothness: float,
    rho: float,
    relaxation: float = 1.0,
    singular_values: tuple[float, float] = (1.0, 1.0),
) -> LinearCertificate:
    """The best rate that inequality (19) can prove, for M invertible and N of full column rank."""
    rho, a = _positive("rho", rho), _relaxation(relaxation)
    low, high = (curvature / rho for curvature in _curvatures(strong_convexity, smoothness, singular_values))
    high = max(high, low * 1.001)  # P is singular at a condition number of 1; a wider class still contains f

    # Lemma 6, after França and Bento, with the sign of P's off-diagonal changed to suit the state −y/ρ.
    spread = max(high, 1 / low)  # χ(ρ₀)√κ
    rate = 1 - a / (1 + spread)
    f_multiplier = a * (1 - a + spread) / ((high - low) * (1 + spread))
    g_multiplier = a * (spread - 1) / (1 - a + spread)
    lyapunov = np.array([[1, 1 - g_multiplier], [1 - g_multiplier, 1]])
    sector = np.array([[2 * low * high, -low - high], [-low - high, 2]])  # (8)
    _verify(lyapunov, rate, a, f_multiplier * sector, g_multiplier * _MONOTONE)

    least = np.linalg.eigvalsh(lyapunov)[0]
    theta_tilde = 4 * f_multiplier * (1 + low) * max(3, 1 + low + high) / rho  # Lemma 4
    theta_hat = 2 * f_multiplier * math.sqrt(2 * (1 + low) / rho) * max(2, low + high)
    theta_bar = 2 * g_multiplier * math.sqrt(2 / rho)
    return LinearCertificate(
        rate=rate,
        lyapunov=lyapunov,
        multipliers=(f_multiplier, g_multiplier),
        x_weight=float(math.sqrt(theta_tilde / least) + theta_hat / (rate * least)),
        z_weight=float(theta_bar / least),
    )


@documented
def sublinear_certificate(
    *, smoothness: float, rho: float, relaxation: float = 1.0, singular_values: tuple[float, float] = (1.0, 1.0)
) -> SublinearCertificate:
    """A point of inequality (27), for an f that need not be strongly convex. M and N as in `linear_certificate`."""
    rho, a = _positive("rho", rho), _relaxation(relaxation)
    high = _curvatures(_positive("smoothness", smoothness), smoothness, singular_values)[1] / rho

    # Lemma 6 in the limit of an infinite condition number. It is Theorem 11's I/2 only at a = 1.
    lyapunov = np.array([[1, 1 - a], [1 - a, 1]]) / (2 * a)
    cocoercive = np.array([[0, -1], [-1, 1 / high]])
    _verify(lyapunov, 1.0, a, cocoercive / 2, _MONOTONE / 2)

    z_weight = math.sqrt(2 / (rho * np.linalg.eigvalsh(lyapunov)[0]))
    x_weight = math.sqrt((3 / high + 2) / rho) + (1 / high + 1) * z_weight
    return SublinearCertificate(rho=rho, lyapunov=lyapunov, x_weight=x_weight, z_weight=z_weight)


def _verify(lyapunov: Array, rate: float, a: float, f_supply: Array, g_supply: Array) -> None:
    """Check that P ≻ 0, and that V(ξₖ₊₁) − τ²V(ξₖ) − supply, a quadratic form in (s, u, β, γ), is never positive."""
    s, u, beta, gamma = np.eye(4)
    w, s_next = u - s - beta, s + (1 - a) * u + a * beta - gamma  # (14) and (15)
    signals = np.array([s_next, gamma, s, u, w, beta, s_next, gamma])
    weights = block_diag(lyapunov, -(rate**2) * lyapunov, -f_supply, -g_supply)
    rounding = 1e3 * np.finfo(float).eps * np.abs(weights).max()  # the inequality is tight
    if not (
        math.isfinite(rounding)
        and np.linalg.eigvalsh(lyapunov)[0] > rounding
        and np.linalg.eigvalsh(signals.T @ weights @ signals)[-1] <= rounding
    ):
        raise InputError("No certificate can be verified in double precision: rho or relaxation is too extreme.")


def _relaxation(value: float) -> float:
    if _positive("relaxation", value) >= 2:
        raise InputError(f"relaxation must be below 2, or ADMM can fail to converge; got {value!r}.")
    return float(value)


def _roots(name: str, errors: ArrayLike, n_iter: int) -> Array:
    plain = errors.tolist() if hasattr(errors, "tolist") else errors  # a tensor may be on any device
    try:
        values = np.broadcast_to(np.asarray(plain, dtype=float), (n_iter,))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of the {n_iter} iterations.") from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must be finite and not negative.")
    return np.sqrt(values)


def _positive(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive, finite number; got {value!r}.")
    return number


def _curvatures(
    strong_convexity: float, smoothness: float, singular_values: tuple[float, float]
) -> tuple[float, float]:
    """The least and greatest curvature of f as a function of Mx: m / σ_max² and L / σ_min²."""
    least, greatest = _positive("strong_convexity", strong_convexity), _positive("smoothness", smoothness)
    if least > greatest:
        raise InputError(f"strong_convexity ({least:g}) cannot exceed smoothness ({greatest:g}).")
    try:
        smallest, largest = sorted(_positive("Each of singular_values", value) for value in singular_values)
    except (TypeError, ValueError):
        raise InputError(
            f"singular_values must be two positive numbers, M's smallest and largest; got {singular_values!r}."
        ) from None
    return least / largest**2, greatest / smallest**2
