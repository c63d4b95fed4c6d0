"""The identity of a linear model's fit, for its checkpoints."""

import zlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchadmm.driver.checkpoint import Fingerprint, probe, sketch
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.kernels import total
from torchadmm.linalg.sparse import SparseMatrix
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.shard import Shard
from torchadmm.transport.communicator import Communicator

_BLOCK_ENTRIES = 1 << 20  # copied to the host at once


def fingerprint(data: Data, penalty: Regulariser, plan: str, comm: Communicator) -> Fingerprint:
    """Collective. A state that was made under another `plan` is of no use, though its consensus is."""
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
    local = [plan, *map(_checksum, data.shards)]
    return Fingerprint(facts, {name: numbers.tolist() for name, numbers in measures.items()}, local)


def _row_sums(shard: Shard) -> Tensor:
    """Each column of the data, summed over the rows alone and beside a mark that depends on the row of X."""
    direction = probe(shard.design.mean.new_empty((1, len(shard.design.mean) + 1)))
    mark = (shard.design.apply(direction)[0] / direction.norm()).asinh()
    mark = mark.masked_fill(shard.weights == 0, 0.0)
    targets = total(map(torch.mul, probe(shard.weights.new_empty((len(shard.targets), 1))), shard.targets))
    offsets = torch.zeros_like(mark) if shard.offset is None else shard.offset
    columns = torch.stack([shard.weights, mark, targets, offsets])
    sums = torch.stack([columns.abs(), columns, columns * mark], dim=1) @ shard.weights
    sums[0, 2] = 0.0  # the weights are compared first, so X must not show in their sums
    return sums


def _checksum(shard: Shard) -> int:
    checksum = 0
    for array in _arrays(shard):
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).data, checksum)
    return checksum


def _arrays(shard: Shard) -> Iterator[np.ndarray]:
    """A shard's rows, in order. The vectors have been scaled by pooled sums, so their last digits are left out."""
    matrix = shard.design.matrix
    if isinstance(matrix, DenseMatrix):
        rows = max(1, _BLOCK_ENTRIES // max(1, matrix.values.shape[1]))
        yield from (block.numpy(force=True) for block in matrix.values.split(rows))
    else:
        assert isinstance(matrix, SparseMatrix)
        yield from (band.values.data for band in matrix.bands)
        yield from (band.values.indices for band in matrix.bands)
        yield from (np.diff(band.values.indptr) for band in matrix.bands)
    for vector in (shard.targets, shard.weights, shard.offset):
        if vector is not None:
            yield vector.float().numpy(force=True)
