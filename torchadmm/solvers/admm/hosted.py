"""The z-step under a small matrix, taken on the host.

Its active-set method decides something after every few operations, and on a device each decision is a wait.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchadmm.devices import HOST, algebra_device, moved
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.low_rank import Sketched
from torchadmm.metrics.measurement import Shares
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.separable import Separable
from torchadmm.solvers.admm.consensus import ConsensusState
from torchadmm.solvers.admm.equilibrated import Equilibrated
from torchadmm.solvers.admm.state import Message


@dataclass(frozen=True, kw_only=True)
class Hosted(Equilibrated):
    def z_step(self, state: ConsensusState, message: Message, iteration: int) -> Tensor:
        metric, device = state.metric.total, state.z.device
        movable = isinstance(metric, Assembled | Sketched) and isinstance(self.penalty, Separable | Grouped)
        if not movable or algebra_device(device, max(map(torch.numel, _tensors(metric).values()))) == device:
            return super().z_step(state, message, iteration)
        (metric, penalty), (z, anchor, total) = _on_host([metric, self.penalty], state.z, message.anchor, message.total)
        own = ConsensusState(z=z, workers=[], local=[], metric=Shares([], metric), rho=state.rho)
        z = replace(self, penalty=penalty).z_step(own, Message(anchor, [], total), iteration)
        assert own.z_error is not None
        z, state.z_error = moved([z, own.z_error], device)
        return z


def _tensors(record: Any) -> dict[str, Tensor]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def _on_host(records: list[Any], *vectors: Tensor) -> tuple[list[Any], list[Tensor]]:
    """Copies of the dataclasses and of the vectors, in one read."""
    held = [(record, _tensors(record)) for record in records]
    arrived = iter(moved([*(tensor for _, own in held for tensor in own.values()), *vectors], HOST))
    return [replace(record, **{name: next(arrived) for name in own}) for record, own in held], list(arrived)
