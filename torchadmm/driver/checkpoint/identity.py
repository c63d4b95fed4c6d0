"""What a checkpoint belongs to. Stored files hold these numbers, so their definitions may never change."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Identity:
    """`settings` and `measures` are the same on all ranks, however many there are and however the rows are dealt.

    A checkpoint that differs in either is refused, by the entry's name. One that differs in `local` alone is of the
    same problem, dealt differently, so only its consensus is used. All three hold JSON values.
    """

    settings: dict[str, Any]
    measures: dict[str, list[float]]  # sums, and so equal only within `rounding` times their largest entry
    local: Any
    rounding: float = 1e-8

    def difference(self, settings: dict[str, Any], measures: dict[str, list[float]]) -> str | None:
        """The first way in which a stored identity differs. An entry that only one side has does not count."""
        for name, ours in self.settings.items():
            if settings.get(name, ours) != ours:
                return f"{name} was {str(settings[name])[:200]}, and is now {str(ours)[:200]}"
        for name, numbers in self.measures.items():
            allowed = self.rounding * max(map(abs, numbers))
            if not all(
                math.isclose(a, b, abs_tol=allowed) for a, b in zip(numbers, measures.get(name, numbers), strict=True)
            ):
                return f"{name} changed"
        return None


def probe(like: Tensor) -> Tensor:
    """Fixed, irregular numbers between 1 and 2, in the shape of `like`. No library's random stream is involved."""
    counts = torch.arange(1, like.numel() + 1, device=like.device)
    return (1 + (counts * 48271 % 65537) ** 2 % 65521 / like.new_tensor(65521, dtype=torch.float64)).view(like.shape)


def sketch(values: Tensor) -> Tensor:
    """Two numbers that tell one array from another: its size, and a sum that depends on the order."""
    return torch.stack([values.double().abs().sum(), (values * probe(values)).sum()])
