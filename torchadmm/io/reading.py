"""What every reader is given, besides its files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torchadmm import locations
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import Schema
from torchadmm.io.sources import Part
from torchadmm.io.space import Space

if TYPE_CHECKING:
    from torchadmm.transport.communicator import Communicator

Progress = Callable[[float], None]  # is told the share of the work that is done


@dataclass(frozen=True)
class Reading:
    """Without `schema` the ranks agree on a new one. Unless `labelled`, the target and the weights go unread."""

    comm: Communicator
    options: ReadOptions
    schema: Schema | None = None
    labelled: bool = True
    space: Space = field(default_factory=Space)
    progress: Progress | None = None

    def progresses(self, parts: Sequence[Part]) -> Iterator[Progress]:
        """For each part, what to tell its own share that is read."""
        if (progress := self.progress) is None:
            yield from [lambda share: None] * len(parts)
            return
        sizes = [locations.size(part.path) / part.count for part in parts]
        before, total = 0.0, max(sum(sizes), 1)
        for size in sizes:
            yield lambda share, before=before, size=size: progress((before + size * min(share, 1)) / total)  # type: ignore[misc]
            before += size
