"""Penalties on a module's parameters."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import describe
from torchadmm.errors import InputError, suggestion
from torchadmm.penalties.base import Penalty, Zero
from torchadmm.penalties.standard import as_penalty
from torchadmm.problems.module.network import Network


class ParameterPenalties(Penalty):
    """A penalty for each parameter, as one function of the flat vector.

    A lone penalty applies to each parameter of two or more dimensions, which spares biases and normalisation scales.
    """

    def __init__(self, penalty: Penalty | Mapping[str, Penalty] | None, network: Network) -> None:
        chosen = _by_parameter(penalty, network)
        self.parts = [as_penalty(chosen.get(p), p.detach().to(network.dtype)) for p in network.parameters]
        self.sizes = [shape.numel() for shape in network.shapes]
        self.takes_step_vector = all(part.takes_step_vector for part in self.parts)
        self.description = [describe(Zero() if chosen.get(p) is None else chosen[p]) for p in network.parameters]

    def value(self, x: Tensor) -> Tensor:
        return sum((part.value(v) for part, v in zip(self.parts, x.split(self.sizes), strict=True)), x.new_zeros(()))

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        steps = step.split(self.sizes) if isinstance(step, Tensor) and step.ndim else [step] * len(self.parts)
        return torch.cat([part.prox(u, t) for part, u, t in zip(self.parts, v.split(self.sizes), steps, strict=True)])


def _by_parameter(penalty: Penalty | Mapping[str, Penalty] | None, network: Network) -> dict[Tensor, Penalty]:
    if penalty is None:
        return {}
    if not isinstance(penalty, Mapping):
        if all(parameter.ndim < 2 for parameter in network.parameters):
            raise InputError(
                "a lone penalty applies to the trainable parameters of two or more dimensions, and the module has "
                "none: name the parameters, as in penalty={'weight': L1(0.01)}."
            )
        return {parameter: penalty for parameter in network.parameters if parameter.ndim >= 2}
    named = {n: p for n, p in network.module.named_parameters(remove_duplicate=False) if p.requires_grad}
    chosen: dict[Tensor, Penalty] = {}
    for name, each in penalty.items():
        if name not in named:
            raise InputError(f"penalty names {name!r}, which is not a trainable parameter.{suggestion(name, named)}")
        if named[name] in chosen:
            raise InputError(f"penalty names {name!r} and a parameter that is tied to it: name only one of them.")
        chosen[named[name]] = each
    return chosen
