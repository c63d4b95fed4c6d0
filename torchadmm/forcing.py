"""Forcing sequences: the accuracy that each iteration asks of the local solves.

A tolerance bounds the norm of a subproblem's gradient in P⁻¹, and so the distance to its minimiser in P. Without a
`scale`, a sequence starts from the run's first residual, so that it does not depend on the data's units.
"""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torchadmm.errors import InputError, require_choice

__all__ = ["FixedSteps", "Geometric", "Power", "Residual"]


@runtime_checkable
class Forcing(Protocol):
    def tolerance(self, iteration: int, residual: float | None, first_residual: float | None) -> float | None:
        """The tolerance of an iteration, counted from 1. Residuals are per worker, and None until known."""


@dataclass(frozen=True, kw_only=True)
class Residual:
    """A `fraction` of the latest residual."""

    fraction: float = 0.2

    def __post_init__(self) -> None:
        _require(0 < self.fraction < 1, "fraction must lie between 0 and 1", self)

    def tolerance(self, iteration: int, residual: float | None, first_residual: float | None) -> float | None:
        return None if residual is None else self.fraction * residual


@dataclass(frozen=True, kw_only=True)
class Power:
    """`scale` / k^`exponent`, from the first residual by default. An exponent above 1 gives the errors a finite sum."""

    exponent: float = 2.0
    scale: float | None = None

    def __post_init__(self) -> None:
        _require(0 < self.exponent < math.inf, "exponent must be positive", self)
        _require(self.scale is None or self.scale > 0, "scale must be positive", self)

    def tolerance(self, iteration: int, residual: float | None, first_residual: float | None) -> float | None:
        scale = self.scale or first_residual
        return None if scale is None else scale * iteration**-self.exponent


@dataclass(frozen=True, kw_only=True)
class Geometric:
    """`scale`·`rate`^k, from the first residual by default. A rate of 1 holds the tolerance constant."""

    rate: float = 0.8
    scale: float | None = None

    def __post_init__(self) -> None:
        _require(0 < self.rate <= 1, "rate must be above 0 and at most 1", self)
        _require(self.scale is None or self.scale > 0, "scale must be positive", self)

    def tolerance(self, iteration: int, residual: float | None, first_residual: float | None) -> float | None:
        scale = self.scale or first_residual
        return None if scale is None else scale * self.rate**iteration


@dataclass(frozen=True, kw_only=True)
class FixedSteps:
    """The same number of inner `steps` in every iteration, whatever accuracy they reach."""

    steps: int = 7

    def __post_init__(self) -> None:
        _require(isinstance(self.steps, int) and self.steps >= 1, "steps must be a positive integer", self)

    def tolerance(self, iteration: int, residual: float | None, first_residual: float | None) -> float | None:
        return 0.0


_BY_NAME = {
    "residual": (Residual, "fraction", float),
    "power": (Power, "exponent", float),
    "geometric": (Geometric, "rate", float),
    "steps": (FixedSteps, "steps", int),
}


def as_forcing(forcing: str | Forcing) -> Forcing:
    """A sequence itself, or the one named by text such as "residual", "power:3", "geometric:0.9" or "steps:7"."""
    if isinstance(forcing, Forcing):
        return forcing
    if forcing == "auto":
        return Residual()
    name, _, number = str(forcing).partition(":")
    require_choice("forcing", name, _BY_NAME)
    kind, parameter, parse = _BY_NAME[name]
    try:
        arguments = {parameter: parse(number)} if number else {}
    except ValueError:
        raise InputError(f"forcing {forcing!r}: {number!r} is not a valid value of {parameter}.") from None
    return kind(**arguments)


def _require(holds: bool, rule: str, forcing: object) -> None:
    if not holds:
        raise InputError(f"{forcing}: {rule}.")
