"""The identity of a linear model's fit, for its checkpoints."""

from itertools import chain

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import Fingerprint, probe, sketch
from torchadmm.linalg.checksum import checksum
from torchadmm.linalg.kernels import total
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.shard import Shard
from torchadmm.transport.communicator import Communicator


def fingerprint(data: Data, penalty: Regulariser, strategy: str, comm: Communicator) -> Fingerprint:
    """Collective. A state that was made under another `strategy` is of no use, though its consensus is."""
    facts = {
        "the number of rows": data.costs.rows,
        "the number of features": data.costs.features,
        "the number of classes or outputs": data.costs.outputs,
    }
    weights, columns, targets, offsets = comm.sum(total(map(_row_sums, data.shards)).to(data.mean.device))[0]
    size = data.mean.abs() + data.deviation
    size = size.masked_fill(size == 0, 1.0)
    spread = torch.stack([data.mean / size, data.deviation / size, size.log()])
    model = torch.nn.functional.pad(probe(size) / data.scale, (0, 1)).expand(data.shape)
    measures = {
        "the data (sample weights)": weights,
        "the data (X)": torch.cat([columns, sketch(spread) / len(size)]),
        "the data (y)": targets,
        "the data (scale of y)": size.new_tensor([data.shift, data.unit]),
        "the data (offsets)": offsets,
        "the penalty": penalty.value(data.to_solver(model))[None],
    }
    local = [strategy, *map(_checksum, data.shards)]
    listed = {name: numbers.tolist() for name, numbers in measures.items()}
    return Fingerprint(facts, listed, local, plan=data.costs.plan.rates())


def _row_sums(shard: Shard) -> Tensor:
    """Each column of the data, summed over the rows alone and beside a mark that depends on the row of X."""
    direction = probe(shard.design.mean.new_empty((1, len(shard.design.mean) + 1)))
    mark = (shard.design.apply(direction)[0] / direction.norm()).asinh()
    mark = mark.masked_fill(shard.weights == 0, 0.0)
    targets = total(map(torch.mul, probe(shard.weights.new_empty((len(shard.targets), 1))), _targets(shard)))
    offsets = torch.zeros_like(mark) if shard.offset is None else shard.offset
    columns = torch.stack([shard.weights, mark, targets, offsets])
    sums = torch.stack([columns.abs(), columns, columns * mark], dim=1) @ shard.weights
    sums[0, 2] = 0.0  # the weights are compared first, so X must not show in their sums
    return sums


def _targets(shard: Shard) -> Tensor:
    """Where rows interact, the slopes at scores of zero show how: in a Cox model, by times, events and strata."""
    if shard.loss.separable:
        return shard.targets
    return shard.targets + shard.loss.evaluate(torch.zeros_like(shard.targets), shard.targets)[1] / 2


def _checksum(shard: Shard) -> int:
    """Of a shard's rows, in order. The vectors have been scaled by pooled sums, so their last digits are left out."""
    vectors = (vector.float() for vector in (_targets(shard), shard.weights, shard.offset) if vector is not None)
    return checksum(chain(shard.design.matrix.arrays(), vectors))
