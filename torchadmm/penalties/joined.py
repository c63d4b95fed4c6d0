"""Penalties on consecutive parts of a vector, as one penalty of the whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.penalties.base import Penalty
from torchadmm.penalties.separable import Separable


@dataclass
class Joined(Penalty):
    """Σ partₖ(xₖ), where xₖ has sizesₖ entries."""

    parts: Sequence[Penalty]
    sizes: list[int]

    def __post_init__(self) -> None:
        self.takes_step_vector = all(part.takes_step_vector for part in self.parts)

    def value(self, x: Tensor) -> Tensor:
        return sum((part.value(v) for part, v in zip(self.parts, x.split(self.sizes), strict=True)), x.new_zeros(()))

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        steps = step.split(self.sizes) if isinstance(step, Tensor) and step.ndim else [step] * len(self.parts)
        return torch.cat([prox(*each) for each in zip(self.parts, v.split(self.sizes), steps, strict=True)])


def prox(penalty: Penalty, v: Tensor, step: float | Tensor) -> Tensor:
    """The prox under a step for each coordinate. If the penalty takes only one, they must be equal."""
    return penalty.prox(v, step.mean() if isinstance(step, Tensor) and not penalty.takes_step_vector else step)


def project(penalty: Penalty, v: Tensor, metric: Tensor) -> Tensor:
    """The projection on the penalty's domain: its prox, under a step that vanishes beside a diagonal metric."""
    return prox(penalty, v, torch.finfo(v.dtype).eps / metric)


def join(parts: Sequence[Penalty], sizes: list[int]) -> Penalty:
    """Separable parts make a `Separable`, which has a quicker prox and knows its faces."""
    separable = [part for part in parts if isinstance(part, Separable)]
    if len(separable) < len(parts):
        return Joined(parts, sizes)
    l1, l2 = torch.cat([part.l1 for part in separable]), torch.cat([part.l2 for part in separable])
    if all(part.bounds is None for part in separable):
        return Separable(l1, l2)
    endless = l1.new_tensor([[-math.inf], [math.inf]])
    bounds = [endless.expand(2, len(part.l1)) if part.bounds is None else part.bounds for part in separable]
    return Separable(l1, l2, torch.cat(bounds, 1))
