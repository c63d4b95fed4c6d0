"""What a checkpoint of a module's training belongs to, and the part of it that any number of ranks can resume."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import Fingerprint, probe, sketch
from torchadmm.problems.module.buffers import real
from torchadmm.problems.module.client import Client
from torchadmm.problems.module.data import TensorBatches
from torchadmm.problems.module.network import Network
from torchadmm.solvers.admm.inner.optimizer import unflatten
from torchadmm.transport.communicator import Communicator


def joined(x: Tensor, buffers: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1).to(x.device, torch.float64) for tensor in (x, *map(real, buffers))])


def restore(network: Network, saved: Tensor) -> None:
    """Give the network what `joined` made."""
    x, *buffers = (tensor.clone() for tensor in (network.x, *network.buffers))
    targets = [x, *map(real, buffers)]
    for target, piece in zip(targets, unflatten(saved, [t.shape for t in targets]), strict=True):
        target.copy_(piece)
    network.publish(x, buffers)


def fingerprint(network: Network, clients: Sequence[Client], comm: Communicator) -> Fingerprint:
    """Collective."""
    local = [[client.rows, _row_sum(client)] for client in clients]
    (pooled,) = comm.sum(network.x.new_tensor(local, dtype=torch.float64).sum(0))
    sketches = [sketch(real(p.detach())).tolist() for p in network.module.parameters() if not p.requires_grad]
    frozen = [math.fsum(pair[index] for pair in sketches) for index in (0, 1)]
    measures = {"the data": pooled.tolist(), "a frozen parameter": frozen}
    return Fingerprint({}, measures, [f"{rows} {value:.6g}" for rows, value in local])


def _row_sum(client: Client) -> float:
    """A sum over rows, and so the same however they are dealt. A loader may draw its rows anew, and adds nothing."""
    if not (isinstance(client.origin, TensorBatches) and client.rows):
        return 0.0
    value = 0.0
    for batch in TensorBatches(client.origin.tensors, batch_size=1024, shuffle=False):
        rows = torch.cat([t.to_dense().reshape(len(t), -1).to(batch[0].device, torch.float64) for t in batch], 1)
        value += float((rows @ probe(rows[0])).sin().sum())
    return value
