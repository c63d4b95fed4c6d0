"""Penalties on a module's parameters."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchadmm.driver.checkpoint import describe
from torchadmm.errors import InputError, suggestion
from torchadmm.penalties.base import Penalty, Zero
from torchadmm.penalties.joined import join
from torchadmm.penalties.standard import as_penalty
from torchadmm.problems.module.network import Network


def parameter_penalty(penalty: Penalty | Mapping[str, Penalty] | None, network: Network) -> tuple[Penalty, list[Any]]:
    """A penalty for each parameter, as one function of the flat vector, and a description of each.

    A lone penalty applies to each parameter of two or more dimensions, which spares biases and normalisation scales.
    """
    chosen = _by_parameter(penalty, network)
    parts = [as_penalty(chosen.get(p), p.detach().to(network.dtype)) for p in network.parameters]
    descriptions = [describe(Zero() if chosen.get(p) is None else chosen[p]) for p in network.parameters]
    return join(parts, [shape.numel() for shape in network.shapes]), descriptions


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
