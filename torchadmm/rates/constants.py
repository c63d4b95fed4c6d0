"""The constants that every rate depends on."""

import math
from typing import Any

from torchadmm.errors import InputError


def positive(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive, finite number; got {value!r}.")
    return number


def curvatures(strong_convexity: float, smoothness: float, singular_values: tuple[float, float]) -> tuple[float, float]:
    """The least and greatest curvature of f as a function of Mx: m / σ_max² and L / σ_min²."""
    least, greatest = positive("strong_convexity", strong_convexity), positive("smoothness", smoothness)
    if least > greatest:
        raise InputError(f"strong_convexity ({least:g}) cannot exceed smoothness ({greatest:g}).")
    try:
        smallest, largest = sorted(positive("Each of singular_values", value) for value in singular_values)
    except (TypeError, ValueError):
        raise InputError(
            f"singular_values must be two positive numbers, M's smallest and largest; got {singular_values!r}."
        ) from None
    return least / largest**2, greatest / smallest**2
