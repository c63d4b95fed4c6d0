"""From the penalty that a user passes to one of the flat vector that the solvers work on."""

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.standard import L1, L2, Box, ElasticNet, GroupL2, NonNegative


class Shaped(Penalty):
    """Any penalty, which is shown the flat vector in its variable's shape."""

    def __init__(self, penalty: Penalty, shape: torch.Size) -> None:
        self.penalty, self.shape = penalty, shape
        self.takes_step_vector = getattr(penalty, "takes_step_vector", False)

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(x.view(self.shape))

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        if isinstance(step, Tensor):
            step = step.view(self.shape) if step.ndim else float(step)
        return self.penalty.prox(v.view(self.shape), step).reshape(-1)


def as_penalty(given: Penalty | None, variable: Tensor) -> Penalty:
    """A `Regulariser` for None and the standard penalties. Their subclasses may have another prox, so they are not."""
    penalty = L1(0.0) if given is None else given
    if not (hasattr(penalty, "prox") and hasattr(penalty, "value")):
        raise InputError(f"penalty must have the methods value and prox, as torchadmm.penalties.L1 has; got {given!r}.")
    try:
        if type(penalty) in (L1, L2, ElasticNet, Box, NonNegative, GroupL2):
            return penalty._flat(variable)  # type: ignore[attr-defined]
        shape = penalty.prox(variable, 1.0).shape
    except RuntimeError as error:
        raise InputError(f"the penalty does not fit an x0 of shape {tuple(variable.shape)}: {error}") from error
    if shape != variable.shape:
        raise InputError(f"the penalty's prox turns the shape {tuple(variable.shape)} into {tuple(shape)}.")
    return Shaped(penalty, variable.shape)
