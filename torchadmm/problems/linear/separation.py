"""Whether the loss falls for ever along some unpenalised direction, so that there is no optimum.

By Stiemke's lemma an optimum exists exactly if some slopes are orthogonal to the unpenalised columns, and yet have not
vanished on any row whose loss can fall for ever. A Newton step from near an optimum gives such slopes. Where there is
none, it takes all of some row's slope away, however far the run has gone.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.expansion import LARGEST_EXPANSION, Expansion, Piece
from torchadmm.problems.linear.shard import Evaluation, ShardLoss
from torchadmm.terms.losses import Curvature
from torchadmm.transport.communicator import Communicator

# Shares of the first slopes. Smaller slopes are raised to the first, so that rounding cannot hide their rows. A row
# within the second is fitted as good as exactly.
_RAISED, _FITTED = 1e-10, 1e-7
_ALL = 0.999  # of a slope
_PRODUCTS, _SOLVED = 100, 1e-28  # for conjugate gradients, which stop at this share of the first slopes, squared


def separated(
    data: Data,
    losses: Sequence[ShardLoss],
    penalty: Regulariser,
    x: Tensor,
    *,
    slope_size: float,
    excess: float,
    private: bool,
    comm: Communicator,
) -> bool | None:
    """Collective. None if x is too far from the infimum to tell. `excess` bounds its distance, and may be infinite.

    Where no Hessian may be shared, only complete separation is found.
    """
    layout = losses[0].layout
    endless = penalty.free(x) if penalty.bounds is None else penalty.free(x) & penalty.bounds.isinf().any(0)
    coordinates = layout.coordinates[endless]
    if not (features := data.features_among(coordinates)):
        return False

    def raised(piece: ShardLoss, at: Evaluation) -> tuple[Tensor, Curvature]:
        loss, targets, floor = piece.shard.loss, piece.shard.targets, _RAISED * slope_size
        return at.slope + floor * loss.inward(targets), loss.curvature(at.scores, targets, at.slope).raised(floor)

    def doubts(piece: Piece) -> list[Tensor]:
        shard, fading = piece.shard, _fading(piece)
        small = piece.slope.abs() * shard.weights <= excess + _FITTED * slope_size * shard.weights
        negligible = fading & small if shard.loss.separable else fading
        wrong = (shard.weights > 0) & shard.loss.unseparated(piece.slope, shard.targets)
        return [torch.stack([fading.sum(), negligible.sum(), wrong.sum()]).double()]

    expansion = Expansion(data, losses, [x] * len(losses), coordinates, raised, comm)
    fading, negligible, wrong = expansion.sum(doubts)[0].tolist()
    if fading and not wrong and bool(endless.all()) and penalty.bounds is None:  # x itself separates all rows
        return True
    if private or not negligible:  # along a separating direction, the loss of some row would be within `excess`
        return False
    step = _newton_step(expansion, features <= LARGEST_EXPANSION, slope_size)

    def vanishing(piece: Piece) -> list[Tensor]:
        margins = _margins(piece, piece.slope)
        gone = _fading(piece) & (_margins(piece, piece.move(step)) / margins >= _ALL)
        return [torch.stack([gone.sum(), (gone & (margins.abs() > _FITTED * slope_size)).sum()]).double()]

    gone, unfitted = expansion.sum(vanishing)[0].tolist()
    return None if unfitted else gone > 0


def _margins(piece: Piece, slope: Tensor) -> Tensor:
    return piece.shard.loss.margins(slope, piece.shard.targets)


def _fading(piece: Piece) -> Tensor:
    """Which margins may tend to zero."""
    return (_margins(piece, piece.shard.loss.inward(piece.shard.targets)) != 0) & (piece.shard.weights > 0)


def _newton_step(expansion: Expansion, direct: bool, slope_size: float) -> Tensor:
    if direct:
        model, gradient = expansion.rooted()
        return model.solve(gradient)
    return expansion.iterated(_PRODUCTS, lambda energy: energy <= _SOLVED * slope_size)[0]
