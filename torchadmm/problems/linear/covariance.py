"""Standard errors of an unpenalised fit with one output.

With the mean loss's Hessian H, and a total weight n, the estimates have the covariance σ²·H⁻¹ ÷ n. The dispersion σ² is
the residual variance for least squares, and otherwise 1. The sandwich is H⁻¹·M·H⁻¹ ÷ n, where the meat M is the mean of
uuᵀ over the rows' score residuals u.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.linalg import reproducible
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import gram, matmul, total
from torchadmm.metrics.rooted import Rooted, well_conditioned
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.expansion import Expansion, Piece, derivatives, over_pieces
from torchadmm.problems.linear.hessian import RiskHessian
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.shard import ShardLoss
from torchadmm.terms.losses import Curvature
from torchadmm.transport.communicator import Communicator

_ULP = torch.finfo(torch.float64).eps
_MARGIN = 10.0  # times the rounding of a collinear combination, beyond which a column is part of it
_SURELY = 1e-3  # a share of such a combination that counts, however it may be rounded

_Variances = tuple[Tensor, Tensor, int]  # each contrast's cᵀH⁻¹c or cᵀH⁻¹MH⁻¹c; which are collinear; H's rank


class Errors(NamedTuple):
    values: Tensor  # of the user's [coefficients, intercept]; NaN for what is not fitted, or cannot be estimated
    collinear: Tensor  # a mask of the latter
    observations: float  # the total weight
    rank: int


class _Gram(Hessian):
    """rowsᵀ·rows."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def apply(self, v: Tensor) -> Tensor:
        return matmul(matmul(v, self.rows.T), self.rows)

    def matrix(self) -> Tensor:
        return gram(self.rows)


def standard_errors(
    data: Data, z: Tensor, usable: Tensor, weight: Tensor, sandwich: bool, comm: Communicator
) -> Errors:
    """Collective. At the optimum z, whose `usable` coordinates were fitted. `weight` is that of this rank's rows.

    All ranks get the same bits. It takes one round, if the Hessian is small and well conditioned.
    """
    coordinates, values = usable.nonzero()[:, 0], torch.full_like(z, math.nan)
    if len(coordinates) == 0:
        return Errors(values, usable, float(comm.sum(weight)[0]), 0)
    layout, x = Layout(coordinates, data.shape), z[coordinates]
    losses = [ShardLoss(replace(shard, design=shard.design.centred()), layout) for shard in data.shards]
    expansion = Expansion(data, losses, [x] * len(losses), coordinates, derivatives, comm)

    def sums(shard: int, rows: slice | None) -> list[Tensor]:
        piece = expansion.piece(shard, rows)
        return [piece.hessian().matrix(), piece.square(), *([_meat(piece).matrix()] if sandwich else [])]

    hessian, square, *meat, weight = comm.sum(*over_pieces(sums, losses, weight))
    resolution, (contrasts, units) = data.resolution(coordinates, hessian), _contrasts(data, coordinates)
    if well_conditioned(hessian, resolution):
        variances, collinear, rank = _from_matrices(hessian, contrasts, *meat)
    else:
        variances, collinear, rank = _from_rows(expansion, hessian, contrasts, resolution, sandwich)
    count = float(weight)
    if data.loss.quadratic:
        if not sandwich:
            variances = variances * square / (1 - rank / count)
        # Residuals that are mere rounding would make the rounding in an estimate look significant.
        if math.sqrt(square) <= reproducible.norm(resolution * x) + _ULP * abs(data.shift) / data.unit:
            variances = torch.zeros_like(variances)
    errors = variances.clamp(min=0).sqrt() / math.sqrt(count) * units
    values.index_copy_(0, coordinates, errors.masked_fill_(collinear, math.nan))
    return Errors(values, torch.zeros_like(usable).index_copy_(0, coordinates, collinear), count, rank)


def _from_matrices(hessian: Tensor, contrasts: Tensor, meat: Tensor | None = None) -> _Variances:
    """In a fixed order of operations, so that the ranks agree without a round."""
    influence = reproducible.solve(hessian, contrasts.T)
    image = contrasts.T if meat is None else total(map(torch.outer, meat, influence))
    return total(image * influence), torch.zeros_like(hessian[0], dtype=torch.bool), len(hessian)


def _from_rows(
    expansion: Expansion, hessian: Tensor, contrasts: Tensor, resolution: Tensor, sandwich: bool
) -> _Variances:
    """Collective. The matrices may have lost their weak directions, which products with the rows measure again."""
    comm = expansion.comm
    root = Rooted.of(hessian, expansion.multiply, resolution, 0.0, comm.first).root
    half, collinear = _inverse_root(root, contrasts, resolution)
    spread = matmul(contrasts, half)
    found = [comm.from_first(part) for part in (collinear.double(), half.new_tensor(half.shape[1]))]
    if sandwich:
        influence = matmul(spread, half.T).to(expansion.data.rows_device)
        variances, *found = expansion.sum(lambda piece: [(_meat(piece).apply(influence) * influence).sum(1)], *found)
    else:
        variances, *found = comm.sum(comm.from_first(spread.square().sum(1)), *found)
    return variances, found[0] > 0, int(found[1])


def _meat(piece: Piece) -> Hessian:
    """Σ weight·uuᵀ, by its `matrix` and `apply`. Unless rows interact, u is a row's slope times the row."""
    if isinstance(hessian := piece.hessian(), RiskHessian):
        return _Gram(hessian.residuals().mul_(piece.shard.weights.sqrt()).T)
    return piece._replace(curvature=Curvature(piece.slope.square())).hessian()


def _contrasts(data: Data, coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """C and s, such that the user's [coefficients, intercept] are s·(C·x) plus a constant. s² may overflow."""
    contrasts = torch.eye(data.shape[1], dtype=data.mean.dtype, device=data.mean.device)
    contrasts[-1, :-1] = -data.mean / (data.scale * data.unit)
    return contrasts[coordinates][:, coordinates], data.spread(1 / data.scale, data.unit)[coordinates]


def _inverse_root(root: Tensor, contrasts: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor]:
    """G, for which GGᵀ is a generalised inverse of rootᵀ·root; and which contrasts depend on the choice of one.

    Those have a part in the null space, which `root` has a row of zeros for. Rounding of ε in the columns turns a null
    vector by at most ε·‖Gᵀc‖ along the contrast c.
    """
    norms = root.norm(dim=0)
    norms.masked_fill_(norms == 0, 1.0)
    root = root[root.any(1)] / norms
    rank, (basis, triangle) = len(root), torch.linalg.qr(root.T, mode="complete")
    half = torch.linalg.solve_triangular(triangle[:rank].T, basis[:, :rank], upper=False, left=False)
    null, contrasts = basis[:, rank:], contrasts / norms
    noise = _MARGIN * (null * resolution[:, None]).norm() * matmul(contrasts, half).norm(dim=1)
    return half / norms[:, None], matmul(contrasts, null).norm(dim=1) > noise.minimum(_SURELY * contrasts.norm(dim=1))
