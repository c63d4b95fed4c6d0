"""The settings of a run, whatever its problem and its solver."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torchadmm.errors import InputError, require_count, require_number
from torchadmm.result import Iteration

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True)
class Settings:
    max_iter: int
    time_limit: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: int = 10
    callback: Callable[[Iteration], None] | None = None
    began: float = field(default_factory=time.monotonic)  # an entry point makes its settings first, so set-up counts

    def __post_init__(self) -> None:
        require_count("max_iter", self.max_iter)
        require_count("checkpoint_every", self.checkpoint_every)
        require_number("time_limit", self.time_limit, above=0, optional=True)
        if self.checkpoint is not None and not (isinstance(self.checkpoint, str | os.PathLike) and self.checkpoint):
            raise InputError(f"checkpoint must be the path of a folder; got {self.checkpoint!r}.")

    @property
    def deadline(self) -> float:
        """When the run should end, on this rank's time.monotonic()."""
        return self.began + (self.time_limit or math.inf)


def checked_tol(tol: float | None, dtype: torch.dtype, defaults: tuple[float, float] = (1e-6, 1e-4)) -> float:
    """The given tolerance, or else the default for float64 or for float32, which is well above its rounding error."""
    if tol is None:
        return defaults[0] if dtype.itemsize == 8 else defaults[1]
    require_number("tol", tol, at_least=0)
    return float(tol)
