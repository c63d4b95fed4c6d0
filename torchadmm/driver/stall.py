"""Telling when a run has stalled."""

import math
from dataclasses import dataclass

_GAIN = 0.9  # a smaller fall than this may be the noise of inexact steps


@dataclass
class Stall:
    """Watches a measure of error, one value for each iteration."""

    best: float = math.inf
    idle: int = 0

    def reached(self, error: float, patience: int) -> bool:
        self.idle += 1
        if error < _GAIN * self.best:
            self.best, self.idle = error, 0
        return self.idle >= patience
