"""The time limit, for work that cannot be stopped once it has begun."""

import time

from torchadmm.clock import OutOfTime

_GRACE = 0.5  # seconds by which such work may end late
_STAGE_RATE = 2e7  # stored entries a second, in one stage of the set-up


class Clock:
    def __init__(self, deadline: float) -> None:
        self._end = deadline + _GRACE

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    def require(self, seconds: float = 0.0, *, entries: int = 0) -> None:
        """Raise `OutOfTime` unless there are `seconds` left, and the time for a stage over so many `entries`."""
        if seconds + entries / _STAGE_RATE > self.left:
            raise OutOfTime
