"""The settings of a run that do not depend on the problem."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field

from torchadmm.errors import InputError, require_count, require_number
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
