"""What a checkpoint of a module's training belongs to, and the part of it that any number of ranks can resume."""

import math
from typing import Any

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import Ending, Identity, probe, run_resumably, sketch
from torchadmm.problems.module.buffers import real
from torchadmm.problems.module.client import Client
from torchadmm.problems.module.data import TensorBatches
from torchadmm.problems.module.problem import ModuleProblem
from torchadmm.solvers.admm.inner.optimizer import unflatten
from torchadmm.solvers.admm.state import State


def train(problem: ModuleProblem, lasting: dict[str, Any]) -> Ending:
    """Run from the network's weights, or from a checkpoint that was made under the same `lasting` options."""
    network = problem.solver.network

    def consensus(state: State) -> Tensor:
        tensors = [state.z, *map(real, state.problem.buffers.values)]
        return torch.cat([tensor.reshape(-1).to(network.device, torch.float64) for tensor in tensors])

    def start(saved: Tensor | None) -> State:
        if saved is not None:
            x, *buffers = (tensor.clone() for tensor in (network.x, *network.buffers))
            targets = [x, *map(real, buffers)]
            for target, piece in zip(targets, unflatten(saved, [t.shape for t in targets]), strict=True):
                target.copy_(piece)
            network.publish(x, buffers)
        return problem.start(network.x)

    def identity() -> Identity:
        local = [[client.rows, _fingerprint(client)] for client in problem.functions]
        (pooled,) = problem.comm.sum(network.x.new_tensor(local, dtype=torch.float64).sum(0))
        frozen = [real(p.detach()) for p in network.module.parameters() if not p.requires_grad]
        sketches = [sketch(tensor).tolist() for tensor in frozen]
        measures = {
            "the data": pooled.tolist(),
            "a frozen parameter": [math.fsum(pair[index] for pair in sketches) for index in (0, 1)],
        }
        return Identity(lasting, measures, [f"{rows} {value:.6g}" for rows, value in local])

    try:
        return run_resumably(
            problem, problem.settings, problem.comm, start=start, consensus=consensus, identity=identity
        )
    finally:
        network.restore()  # the callback may have changed the module's mode


def _fingerprint(client: Client) -> float:
    """A sum over rows, and so the same however they are dealt. A loader may draw its rows anew, and adds nothing."""
    if not (isinstance(client.origin, TensorBatches) and client.rows):
        return 0.0
    value = 0.0
    for batch in TensorBatches(client.origin.tensors, batch_size=1024, shuffle=False):
        rows = torch.cat([t.to_dense().reshape(len(t), -1).to(batch[0].device, torch.float64) for t in batch], 1)
        value += float((rows @ probe(rows[0])).sin().sum())
    return value
