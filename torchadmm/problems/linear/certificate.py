"""A survey of all features at one point: the gradient, and a lower bound on the optimum from weak duality.

For any θ, the optimum is at least −Σwᵢ·[ℓ*(θᵢ) − θᵢ·offsetᵢ] − g*(−Xᵀ(wθ)). Take for θ the loss's slopes, moved along
the curvature until they are orthogonal to every unpenalised column, then scaled into the domain of g*.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchadmm.devices import moved
from torchadmm.driver import replica
from torchadmm.linalg import reproducible
from torchadmm.linalg.kernels import unread_dot
from torchadmm.linalg.reproducible import dot, norm
from torchadmm.metrics.rooted import well_conditioned
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.expansion import Assembly, Expansion, Piece, derivatives, over_pieces
from torchadmm.problems.linear.shard import Evaluation, Shard, ShardLoss
from torchadmm.problems.linear.working_set import expanded, within
from torchadmm.terms.losses import Hinged
from torchadmm.transport.communicator import Communicator

# The scale is known only after the all-reduce. Σℓ*(s·θ) is convex in s and zero at s = 0, so chords between these
# scales bound it from above without a further round.
_SCALES = (0.9, 0.99, 1.0)
# What passes for rounding in a settled column's product with θ: for intercepts alone, per unit of ‖θ‖; otherwise, in
# units of the column's resolution; and that of centred targets, which remains when a residual is tiny.
_ORTHOGONAL, _RESOLVED, _CENTRED = 1e-10, 4.0, 1e-14
_EPSILON = 1.1e-16  # the unit roundoff
_SHORTENING = 1e-8  # of the curvature: under this damping, a gradient that is mere rounding gives a tiny step
_SHORT = 1e-2  # a step this long is solved for to less than the rounding of a gradient, so it needs no correction
_FLAT = 1e-10  # of the curvature; where rows interact, a gradient's rounding does not fade with it, and may cancel it
_AT_REST = 3e-4  # a Newton step that moves no score by more leaves an error below this share of itself


class Settling(IntEnum):
    """The columns whose products with θ a survey makes optimal. Each level includes those before it."""

    NONE = 0  # and so there is no bound
    FREE = 1
    WEAK = 2
    ALL = 3  # that are not held at a kink or at a bound: θ is then the slopes after a Newton step


class Survey(NamedTuple):
    z: Tensor  # rank 0's, over all coordinates
    model: Tensor  # the same point, as the user's [coefficients, intercept] for each output
    loss: float
    objective: float
    smoothed: float  # the objective that the iterations see, which differs for a hinged loss
    bound: float  # −∞ if the dual point proves nothing
    gradient: Tensor
    slope_size: float  # the root mean square of θ
    blur: float  # how far rounding may have moved the objective
    unanimous: bool  # all ranks took their loss at this very z, so that the objective is its own
    polished: bool  # z ends a Newton step that hardly moved a score, so an optimum exists, and z is that to 8 digits


def observe(
    data: Data,
    losses: Sequence[ShardLoss],
    penalty: Regulariser,
    x: Tensor,
    sources: Sequence[Tensor],
    comm: Communicator,
    settling: Settling,
    dtype: torch.dtype,
) -> list[Tensor]:
    """This rank's part of a survey at `x`, which holds the working set's coordinates. Collective if it settles.

    Each shard takes its slopes at its own point in `sources`. Weak duality does not ask that they agree. `dtype` is
    the precision of the gradient, which only float64 can certify.
    """
    layout = losses[0].layout
    dual = _DualPoint(data, losses, sources, comm)
    aimed, aims = dual.settle(penalty.restrict(layout.coordinates), x, settling) if settling else (x[:0], x[:0])
    x = x if dual.end is None else dual.end

    def sums(shard: int, rows: slice | None) -> list[Tensor]:
        piece = losses[shard].piece(rows)
        at = piece.evaluate(sources[shard])
        gradient, scalars = _dual_sums(piece.shard, dual.slopes(shard, rows, at), bool(settling), dtype)
        moving = at.value.new_ones(()) if dual.end is None else _moving(piece.evaluate(x), at)
        return [gradient, torch.cat([_values(piece, x), moving[None], scalars])]

    gradient, scalars, *rounding = over_pieces(
        sums, losses, *([score_rounding(losses[0], x)[None]] if settling else [])
    )
    # Rank 0's point rides along, so that ranks whose arithmetic differs in the last bit choose the same working set,
    # and end with the same model.
    model = data.to_user(expanded(x, layout.coordinates, len(gradient)))
    point = [x, within(model.view(-1), layout.coordinates), model[:, -1]]
    proof = [*rounding, x.new_tensor([dual.length]), aimed.double(), aims] if settling else []
    return [gradient, scalars, comm.from_first(torch.cat(point + proof)), replica.digest(x, comm)]


def surveyed(
    data: Data,
    penalty: Regulariser,
    coordinates: Tensor,
    own_part: Callable[[Tensor, list[Tensor]], list[Tensor]],
    x: Tensor,
    sources: list[Tensor],
    comm: Communicator,
) -> Survey:
    """Collective. If the ranks prove to have had different x, it is made again at rank 0's."""
    found = survey(data, penalty, coordinates, comm.sum(*own_part(x, sources)), comm)
    if found.unanimous:
        return found
    first = within(found.z, coordinates)
    sources = [first if source is x else source for source in sources]
    return survey(data, penalty, coordinates, comm.sum(*own_part(first, sources)), comm)


def survey(data: Data, penalty: Regulariser, coordinates: Tensor, sums: Sequence[Tensor], comm: Communicator) -> Survey:
    """From what `observe` gives, summed over the ranks."""
    gradient, scalars, ours, digests = sums
    x, coefficients, intercepts, proof = ours.tensor_split(np.cumsum([len(coordinates)] * 2 + [data.shape[0]]).tolist())
    model, local = expanded(coefficients, coordinates, len(gradient)).view(data.shape), penalty.restrict(coordinates)
    model[:, -1] = intercepts
    value, smoothed, moving, square, *conjugates = scalars.tolist()
    z, penalised, slope_size = expanded(x, coordinates, len(gradient)), float(local.value(x)), math.sqrt(square)
    bound, blur = -math.inf, 0.0
    if conjugates:
        aimed, aims = proof[2:].view(2, -1)
        blur = _blur(data, model, float(proof[0]), slope_size, 0 if penalty.absent else len(x))
        # The gradient's rounding acts over the whole way to the optimum, which is about a Newton step.
        doubt = slope_size * max(float(proof[0]), 2 * _EPSILON * float(proof[1]) * (not data.costs.hinged))
        bound = _bound(data, penalty, z, gradient, conjugates, slope_size, aimed.long(), aims) - doubt
    objectives, unanimous = (value + penalised, smoothed + penalised), replica.alike(digests, comm)
    return Survey(z, model, value, *objectives, bound, gradient, slope_size, blur, unanimous, polished=moving == 0)


def score_rounding(loss: ShardLoss, x: Tensor) -> Tensor:
    """About how far each row's scores are from exact. Collinear columns have large coefficients, which cancel."""
    sizes = pad((loss.design.mean * loss.design.inverse).abs_(), (0, 1)).add_(1.0)
    return _EPSILON * (loss.placed(x) * sizes).norm()


def _blur(data: Data, model: Tensor, rounding: float, slope_size: float, kinked: int) -> float:
    """What rounding may add to the objective: that of the scores, and that of the user's intercept.

    The latter cancels the columns' means. It moves all scores alike, which costs a slope only on the `kinked` rows.
    Without a penalty none are counted, as an exact fit is as good as the targets' own rounding.
    """
    shift = _EPSILON * (norm(model[:, :-1] * data.mean) + abs(data.shift)) / data.unit
    low, high = data.loss.slopes(model.new_ones(())) if isinstance(data.loss, Hinged) else (0.0, 0.0)
    kink = float(high - low) / 2 * min(kinked / data.costs.rows, 1.0)
    return slope_size * rounding + kink * shift + data.curvature * shift**2 / 2


def _bound(
    data: Data,
    penalty: Regulariser,
    z: Tensor,
    gradient: Tensor,
    conjugates: list[float],
    slope_size: float,
    aimed: Tensor,
    aims: Tensor,
) -> float:
    """The dual objective at the best scale. An `aimed` column that is within rounding of its aim counts as on it."""
    share = _RESOLVED * data.resolution(aimed) if data.features_among(aimed) else _ORTHOGONAL
    leftover = gradient[aimed] + aims
    met = leftover.abs() <= share * slope_size + _CENTRED * data.loss.quadratic
    if (penalty.restrict(aimed).free(z[aimed]) & ~met).any():
        return -math.inf
    correlation = gradient.neg().index_copy_(0, aimed[met], aims[met])
    scales, bound = penalty.dual_scales(correlation), -math.inf
    if penalty.smooth:  # g* is quadratic, and far from the optimum the bound peaks well short of 1
        peak = -conjugates[0] / _SCALES[0] / (2 * penalty.conjugate(correlation) or math.inf)
        scales += [peak] if 0 < peak < 1 else []
    for scale in scales:
        chord = float(np.interp(scale, (0.0, *_SCALES), (0.0, *conjugates)))
        candidate = scale * min(dot(leftover * met, z[aimed]), 0.0) - chord - penalty.conjugate(scale * correlation)
        bound = candidate if candidate > bound else bound
    return bound


def _values(loss: ShardLoss, x: Tensor) -> Tensor:
    """The shard's true loss at x, and the loss that the iterations see."""
    shard, at = loss.shard, loss.evaluate(x)
    true = at.value if loss.loss is shard.loss else shard.loss.evaluate(at.scores, shard.targets)[0] @ shard.weights
    return torch.stack([true, at.value])


def _moving(after: Evaluation, before: Evaluation) -> Tensor:
    """How many scores have changed by more than a little."""
    return ((after.scores - before.scores).abs_() > _AT_REST).sum().double()


def _dual_sums(shard: Shard, dual: Tensor, certify: bool, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The shard's part of Xᵀ(wθ); and of Σwθ², followed by the conjugate at each scale if a bound is wanted."""
    weighted = dual * shard.weights
    offset = 0.0 if shard.offset is None else weighted.sum(0) @ shard.offset
    sums = [unread_dot(weighted, dual)]
    for scale in _SCALES if certify else ():
        conjugate = shard.loss.conjugate(scale * dual, shard.targets)
        if shard.weightless is not None:
            conjugate.masked_fill_(shard.weightless, 0.0)
        sums.append(conjugate @ shard.weights - scale * offset)
    design = shard.design if dtype == shard.design.dtype else replace(shard.design, dtype=dtype)
    return design.adjoint(weighted).reshape(-1), torch.stack(sums)


class _DualPoint:
    """θ = r − C·U·step, for the slopes r, the curvature C and the settled columns U."""

    def __init__(self, data: Data, losses: Sequence[ShardLoss], sources: Sequence[Tensor], comm: Communicator) -> None:
        self.data, self.losses, self.sources, self.comm = data, losses, sources, comm
        self.expansion: Expansion | None = None
        self.steps: list[Tensor] = []
        self.mean: float | None = None
        self.length = 0.0  # of the step along collinear columns
        self.end: Tensor | None = None  # of the step, if the survey should be taken there

    def settle(self, penalty: Regulariser, x: Tensor, settling: Settling) -> tuple[Tensor, Tensor]:
        """Collective. Choose the step. Returns the coordinates in which −Uᵀθ is now known, and its values there."""
        own = x
        kinked = self.data.costs.hinged or self.data.costs.huber
        plain = settling == Settling.ALL and penalty.absent and penalty.smooth and not kinked
        by_point = settling == Settling.ALL or penalty.settles_by_point(settling == Settling.WEAK)
        if self.comm.size > 1 and by_point and not plain:
            x = self.comm.first(x)  # which columns are settled decides the size of the next collective
        data, coordinates, free = self.data, self.losses[0].layout.coordinates, penalty.free(x)
        settled = penalty.settled(x, settling == Settling.WEAK)
        if settling == Settling.ALL:
            settled = penalty.inside(x) & ((x != 0) | (penalty.threshold <= _EPSILON))
        aims = penalty.restrict(settled.nonzero()[:, 0]).violation(x[settled], torch.zeros_like(x[settled]))
        if data.loss.quadratic and data.fit_intercept and len(aims) == 1 and self.sources[0] is own:
            self.mean = float(own[-1])  # with centred data, the mean slope is the intercept
        elif len(aims):
            self.expansion = Expansion(data, self.losses, self.sources, coordinates[settled], derivatives, self.comm)
            if plain:
                return coordinates[settled], self._plainly(self.expansion, x, aims)
            if settling == Settling.ALL or data.features_among(coordinates[free]):
                return coordinates[settled], self._exactly(self.expansion, aims, penalty.curvature[settled])
            matrix, gradient, *_ = self.expansion.assembled()
            self.steps = [torch.linalg.pinv(matrix, rtol=1e-13, hermitian=True) @ (gradient + aims)]
        return coordinates[free], torch.zeros_like(x[free])

    def slopes(self, shard: int, rows: slice | None, at: Evaluation) -> Tensor:
        if self.expansion is None:
            return at.slope if self.mean is None else at.slope - self.mean
        return self._moved(self.expansion.piece(shard, rows, at)).slope

    def _plainly(self, expansion: Expansion, x: Tensor, aims: Tensor) -> Tensor:
        """Without a penalty, a short and well-conditioned step needs no further round, and polishes the point too."""
        known = expansion.assembled(self.comm.from_first(x))
        floor = 0.0 if self.data.loss.separable else _FLAT * self.data.curvature
        resolution = self.data.resolution(expansion.layout.coordinates, known.matrix)
        if well_conditioned(known.matrix - torch.full_like(aims, floor).diag(), resolution):
            step = reproducible.solve(known.matrix, known.gradient)
            if (length := norm(step)) <= _SHORT:
                self.steps, self.length, self.end = [step], length, known.more[0] - step
                return aims
        return self._exactly(expansion, aims, torch.zeros_like(aims), known)

    def _exactly(self, expansion: Expansion, aims: Tensor, ridge: Tensor, known: Assembly | None = None) -> Tensor:
        """A step along collinear columns is long, and its scores round badly, so shorter ones correct it."""
        model, gradient = expansion.rooted(known=known)
        solve = model.solver(ridge)
        self.steps = [first := self.comm.first(solve(gradient + aims))]
        aims, self.length = aims - ridge * first, norm(first)
        for correct in [solve, model.solver(ridge + _SHORTENING * model.diagonal)] if self.length > 1 else [solve]:
            step = correct(expansion.sum(lambda piece: [self._moved(piece).gradient()])[0] + aims)
            self.steps, aims = [*self.steps, step], aims - ridge * step
        return aims

    def _moved(self, piece: Piece) -> Piece:
        self.steps = moved(self.steps, piece.slope.device)
        for step in self.steps:
            piece = piece._replace(slope=piece.slope - piece.move(step))
        return piece
