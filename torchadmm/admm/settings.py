"""The settings of a run that do not depend on the problem."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real

from torchadmm.errors import InputError
from torchadmm.forcing import Forcing, Residual
from torchadmm.result import Iteration


@dataclass(frozen=True, kw_only=True)
class Settings:
    max_iter: int = 1000
    forcing: Forcing = field(default_factory=Residual)
    participation: float = 1.0  # the share of workers that solve in each iteration
    deadline: float | None = None  # seconds after which a local solve hands in what it has
    time_limit: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: int = 10
    callback: Callable[[Iteration], None] | None = None

    def __post_init__(self) -> None:
        require_count("max_iter", self.max_iter)
        require_count("checkpoint_every", self.checkpoint_every)
        require_number("participation", self.participation, above=0, at_most=1)
        for name in ("deadline", "time_limit"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above=0)
        if self.checkpoint is not None and not (isinstance(self.checkpoint, str | os.PathLike) and self.checkpoint):
            raise InputError(f"checkpoint must be the path of a folder; got {self.checkpoint!r}.")


def require_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive integer; got {value!r}.")


def require_number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> None:
    """Refuse anything but a finite number within the given limits."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (above < number < below and at_least <= number <= at_most):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        rule = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
        raise InputError(f"{name} must be a finite number{' ' if rule else ''}{rule}; got {value!r}.")
