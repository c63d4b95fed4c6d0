"""All that least squares needs of the data, for all rows and for each fold, from one pass and one all-reduce."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.kernels import gram, matmul, total
from torchadmm.linalg.matrix import Matrix
from torchadmm.linalg.operators import as_tensor
from torchadmm.linalg.threads import parallel, shares
from torchadmm.problems.linear.data import Rows
from torchadmm.transport.communicator import Communicator

_BLOCK = 2048  # rows. Fewer slow the products down, and longer sums round worse
_NARROW = 64  # columns. A table with fewer is read in longer blocks
_SAMPLE = 128  # rows that tell which columns are far off centre
_OFF_CENTRE = 10.0  # mean² ÷ variance, above which a column is shifted. The others keep their exact zeros
_CANCELLED = 1e-8  # a variance below this share of the mean square has lost half of its digits
_EXTREME = 1e60  # mean squares within this factor of 1 keep every later product in range


class Moments(NamedTuple):
    """Weighted means over a set of rows, with the sets on the first axis. X is standardised, and Y is centred."""

    gram: Tensor  # features × features
    cross: Tensor  # targets × features
    mean: Tensor  # of each feature, then of each target
    deviation: Tensor  # likewise; 0 for a constant column
    size: Tensor  # likewise: the root mean square of what was summed, to which rounding is proportional


def pooled_moments(rows: Rows, trainings: Sequence[np.ndarray], centre: bool, comm: Communicator) -> Moments | None:
    """Collective. Of all rows, then of each set of indices. None if a column has NaN, is extreme, or cancels."""
    count, width = rows.matrix.shape
    weights = rows.all_weights()
    picks = slice(0, count, count // _SAMPLE + 1)
    sample = torch.cat([_dense(rows.matrix, picks).double(), rows.targets.T[picks].double()], 1)
    first, second, mass = comm.sum(weights[picks] @ sample, weights[picks] @ sample.square(), weights[picks].sum())
    first, second = first / mass, second / mass
    shift = torch.where(first * first > _OFF_CENTRE * (second - first * first), first * centre, 0.0)
    shift = comm.first(shift)  # sums about a point near the mean do not cancel when they are centred
    sums = partial(_sums, rows, torch.cat([shift[:width], shift.new_zeros(1), shift[width:]]))
    if trainings:
        pieces, uses = _pieces(trainings, weights.cpu().numpy() > 0)
        parts = torch.stack([sums(as_tensor(piece, comm.device, torch.int64)) for piece in pieces])
        local = torch.tensordot(as_tensor(uses, comm.device), parts, 1)
    else:
        local = sums(None)[None]
    moments, sound = _standardise(comm.sum(local)[0], shift, width, centre)
    return moments if comm.first(sound.double()) else None


def _sums(rows: Rows, shift: Tensor, indices: Tensor | None) -> Tensor:
    """[X, 1]ᵀ·[X, 1, Y] over the given rows or all, above the sums of squares of Y. Only a block is ever widened."""
    count, width, size = rows.matrix.shape[0] if indices is None else len(indices), rows.matrix.shape[1] + 1, len(shift)
    height, shifted = max(_BLOCK, _BLOCK * _NARROW // size), bool(shift.any())

    def of_share(share: slice) -> Tensor:
        found, buffer = shift.new_zeros((width + 1, size)), shift.new_empty((min(height, count), size))
        for start in range(share.start, share.stop, height):
            span = slice(start, min(start + height, share.stop))
            picks, block = span if indices is None else indices[span], buffer[: span.stop - start]
            x, y = block[:, :width], block[:, width:]
            x[:, :-1], x[:, -1], y[:] = _dense(rows.matrix, picks), 1.0, rows.targets.T[picks]
            if shifted:
                block -= shift
            if rows.weights is not None:
                block *= rows.weights[picks, None].sqrt()
            if size <= max(_NARROW, width + 1):  # a thin product is summed in one long run, which rounds badly
                square = gram(block)
                found += torch.cat([square[:width], square.diagonal()[None]])
            else:
                found[:-1, :width] += gram(x)
                found[:-1, width:] += matmul(x.T, y)
                found[-1, width:] += y.square_().sum(0)
        return found

    return total(parallel(of_share, shares(count, count * size * (1 + width / 40))))


def _dense(matrix: Matrix, rows: slice | Tensor) -> Tensor:
    if isinstance(matrix, DenseMatrix):
        return matrix.values[rows]
    rows = torch.arange(*rows.indices(matrix.shape[0]), device=matrix.device) if isinstance(rows, slice) else rows
    return torch.cat([torch.zeros((0, matrix.shape[1]), device=matrix.device), *matrix.dense_rows(rows, _BLOCK)])


def _pieces(trainings: Sequence[np.ndarray], counted: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Sets of rows, and which of them add up to all rows and to each training set.

    If no row is left out twice, each is read once. Nothing is subtracted, as that would cancel.
    """
    owner, count = np.zeros(len(counted), dtype=int), len(trainings) + 1
    for number, training in enumerate(trainings, 1):
        times = np.bincount(training, minlength=len(counted))
        absent = counted & (times == 0)
        if owner[absent].any() or times.max(initial=0) > 1:
            return [np.arange(len(counted)), *map(np.sort, trainings)], np.eye(count)
        owner[absent] = number
    return [np.flatnonzero(owner == number) for number in range(count)], 1 - np.diag(np.arange(count) > 0)


def _standardise(sums: Tensor, shift: Tensor, width: int, centre: bool) -> tuple[Moments, Tensor]:
    """The moments, and whether they can be trusted."""
    mass = sums[:, width, width]
    sums = torch.cat([sums[..., :width], sums[..., width + 1 :]], 2) / mass[:, None, None]
    products, drift = sums[:, :width], sums[:, width] * centre
    square = torch.cat([products.diagonal(0, 1, 2), sums[:, -1, width:]], 1)
    variance, mean = square - drift * drift, shift + drift
    constant = variance.abs() + _CANCELLED * square <= (1e-15 * mean).square()  # it varies in the last bits at most
    touched = torch.cat([sums[:, :width].any(2), sums[:, :-1, width:].any(1)], 1).logical_or_(drift)
    underflow = touched & (square <= 1 / _EXTREME)  # a column of zeros has no product with any other
    ordinary = (variance > _CANCELLED * square) & (square < _EXTREME) & (square > 1 / _EXTREME)
    sound = ((ordinary | constant) & ~underflow & square.isfinite()).all() & (mass > 1 / _EXTREME).all()
    deviation = variance.sqrt().masked_fill_(constant, 0.0)
    factor = torch.cat([1 / deviation[:, :width], torch.ones_like(deviation[:, width:])], 1).masked_fill_(constant, 0.0)
    products = (products - drift[:, :width, None] * drift[:, None]) * factor[:, :width, None] * factor[:, None]
    parts = products[..., :width].contiguous(), products[..., width:].mT.contiguous()
    return Moments(*parts, mean, deviation, square.sqrt() * factor), sound
