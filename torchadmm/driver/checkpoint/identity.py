"""What a checkpoint belongs to. Stored files hold these numbers, so their definitions may never change."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Fingerprint:
    """What a problem knows of its data, in JSON values. Only `local` depends on the ranks, or on how rows are dealt."""

    facts: dict[str, Any]
    measures: dict[str, list[float]]  # sums, and so equal only within `rounding` times their largest entry
    local: Any  # a checkpoint that differs in this alone is of the same problem, so its consensus is used
    rounding: float = 1e-8
    plan: Any = None  # what the run's choices were made for. It is kept for a resumed run, and never compared

    def difference(self, settings: dict[str, Any], measures: dict[str, list[float]]) -> str | None:
        """The first entry in which a stored fingerprint differs. An entry that only one side has does not count."""
        for name, ours in self.facts.items():
            if settings.get(name, ours) != ours:
                return f"{name} was {str(settings[name])[:200]}, and is now {str(ours)[:200]}"
        for name, numbers in self.measures.items():
            allowed = self.rounding * max(map(abs, numbers))
            if not all(
                math.isclose(a, b, abs_tol=allowed) for a, b in zip(numbers, measures.get(name, numbers), strict=True)
            ):
                return f"{name} changed"
        return None


def describe(part: object) -> str:
    """An object's class and numeric attributes, as text that ranks and runs can compare."""

    def show(value: Any) -> str:
        try:
            numbers = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value, dtype=float)
        except (TypeError, ValueError):
            return type(value).__name__
        return str(value) if numbers.ndim == 0 else hashlib.sha256(numbers.tobytes()).hexdigest()[:12]

    attributes = ", ".join(f"{name}={show(value)}" for name, value in getattr(part, "__dict__", {}).items())
    return f"{type(part).__name__}({attributes})"


def probe(like: Tensor) -> Tensor:
    """Fixed, irregular numbers between 1 and 2, in the shape of `like`. No library's random stream is involved."""
    counts = torch.arange(1, like.numel() + 1, device=like.device)
    return (1 + (counts * 48271 % 65537) ** 2 % 65521 / like.new_tensor(65521, dtype=torch.float64)).view(like.shape)


def sketch(values: Tensor) -> Tensor:
    """Two numbers that tell one array from another: its size, and a sum that depends on the order."""
    return torch.stack([values.double().abs().sum(), (values * probe(values)).sum()])
