"""From the workers' Hessians to one metric, in one all-reduce."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg import reproducible
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import gaussian, nystrom_root
from torchadmm.linalg.kernels import fold, unfold
from torchadmm.metrics import METRICS  # noqa: F401
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.base import Diagonal, Metric
from torchadmm.metrics.low_rank import Sketched

_MISSED = 0.3  # a sample that lacks more than this share of a column's curvature has missed a rare feature
_LEAST_SHARE = 0.01  # of an equal share, so that a worker without rows has a positive metric
_UNSKETCHED = 0.01  # the least share of a column's curvature that a sketch leaves on the diagonal


@dataclass(frozen=True, kw_only=True)
class Request:
    """The curvature that each worker measures."""

    metric: str = "diagonal"
    rank: int = 0  # of a sketch
    fraction: float = 1.0  # the share of the rows behind a matrix
    guarded: bool = False  # the exact diagonal is measured beside a matrix
    precise: bool = True  # a matrix is in float64
    own: float = 0.0  # how much of a worker's metric is its own curvature, as opposed to a share of the pooled one
    floor: float = 1e-8  # of the diagonal, added for ADMM: norms in P⁻¹ must not magnify the rounding of a singular B

    @property
    def diagonal(self) -> bool:
        return self.metric in ("scalar", "diagonal")

    @property
    def by_output(self) -> bool:
        return self.metric in ("kronecker", "blocks")

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.precise else torch.float32

    def rounding(self, size: int) -> float:
        """The error of a matrix's eigenvalues, relative to its diagonal."""
        return math.sqrt(size) * (1e-15 if self.precise else 4e-7)


@dataclass(frozen=True)
class Shares:
    """The metrics Pᵢ of this rank's workers, and their sum over all workers, at rho = 1."""

    local: list[Metric]
    total: Metric

    @classmethod
    def uniform(cls, weight: Tensor, local: int = 1, workers: int = 1) -> "Shares":
        return cls([Diagonal(weight)] * local, Diagonal(weight * workers))


def shared_mean(diagonal: Tensor) -> float:
    """With the same bits on every rank."""
    return reproducible.sums(diagonal)[0] / max(diagonal.numel(), 1)


class Measurement:
    """`parts` is this rank's curvature. The methods take its sums over all ranks, and may overwrite them.

    `scale` is roughly the pooled diagonal, in whose units a sketch probes. `ridge` is added to the pooled curvature.
    """

    def __init__(
        self,
        request: Request,
        hessians: Iterable[Hessian],
        *,
        seed: int = 0,
        linked: bool = False,
        scale: Tensor | None = None,
        ridge: Tensor | float = 0.0,
    ) -> None:
        self.request, self.seed, self.scale, self.ridge = request, seed, scale, ridge
        self.divisible = request.metric == "diagonal"  # each part has its numbers in the order of the coordinates
        self.diagonals: list[Tensor] = []
        self.matrices: list[Tensor] = []
        self.parts: list[Tensor] = []
        for hessian in hessians:  # one at a time, as many workers' matrices might not fit
            own = [part.nan_to_num(0.0, 0.0, 0.0) for part in self._measure(hessian)]
            self.diagonals.append(own[0])
            self.matrices += own[1:] if request.own and request.metric == "full" else []
            self.parts = list(map(torch.add, self.parts, own)) if self.parts else own
        if linked and request.metric == "full":
            self.parts[1] = fold(self.parts[1])

    def pooled(self, sums: Sequence[Tensor], floor: float = 0.0) -> Metric:
        """B. `floor` is the least share of its diagonal that it has in every direction."""
        diagonal, request = sums[0], self.request
        if request.metric == "full":
            matrix = sums[1] if sums[1].shape[0] == sums[1].shape[1] else unfold(sums[1])
            lack = diagonal - matrix.diagonal()  # a step would overshoot along the features that a sample missed
            margin = diagonal * max(floor, request.rounding(len(matrix)))
            self.added = lack * (lack > _MISSED * diagonal) + margin + self.ridge
            matrix.diagonal().add_(self.added)
            return Assembled(matrix)
        if request.metric == "nystrom":
            root = nystrom_root(self._probes(diagonal), sums[1])
            return Sketched((diagonal - root.square().sum(0)).maximum(_UNSKETCHED * diagonal) + self.ridge, root)
        diagonal = diagonal + self.ridge
        return Diagonal(diagonal.new_full((), shared_mean(diagonal)) if request.metric == "scalar" else diagonal)

    def shares(self, sums: Sequence[Tensor], workers: int, stand_in: Tensor | None = None) -> Shares:
        """Pᵢ = own·Hᵢ + wᵢ·(B − own·ΣHⱼ), where wᵢ is worker i's share of the curvature.

        Coordinates that have none take that of `stand_in`, or else the mean.
        """
        diagonal, own = sums[0], self.request.own
        curved = diagonal > 0
        typical = (shared_mean(diagonal) or 1.0) if stand_in is None else stand_in
        floor = max(self.request.floor, 10 * self.request.rounding(len(diagonal)))
        matrices = [matrix.clone() if matrix is sums[1] else matrix for matrix in self.matrices]
        total = self.pooled([torch.where(curved, diagonal, typical), *sums[1:]], floor)
        if self.request.metric == "scalar":
            return Shares([total.scaled(1 / workers)] * len(self.diagonals), total)
        fractions = floats(*(torch.where(curved, mine / diagonal, 1 / workers).mean() for mine in self.diagonals))
        weights = [fraction + _LEAST_SHARE * (1 / workers - fraction) for fraction in fractions]
        if own and isinstance(total, Diagonal):
            rest = total.diagonal - own * diagonal
            return Shares([Diagonal(own * d + w * rest) for d, w in zip(self.diagonals, weights, strict=True)], total)
        if own and isinstance(total, Assembled):
            for matrix, weight in zip(matrices, weights, strict=True):
                matrix.mul_(own).add_(total.matrix, alpha=weight * (1 - own)).diagonal().add_(weight * own * self.added)
            return Shares(list(map(Assembled, matrices)), total)
        return Shares(list(map(total.scaled, weights)), total)

    def _measure(self, hessian: Hessian) -> list[Tensor]:
        request = self.request
        if request.metric == "full":
            matrix = hessian.sampled(request.fraction, self.seed, request.dtype)
            return [hessian.pooled_diagonal() if request.guarded else matrix.diagonal().to(hessian.at.dtype), matrix]
        diagonal = (hessian.diagonal() if request.own else hessian.pooled_diagonal()).clamp(min=0)
        return [diagonal, hessian.apply(self._probes(diagonal))] if request.metric == "nystrom" else [diagonal]

    def _probes(self, like: Tensor) -> Tensor:
        probes = gaussian((min(self.request.rank, len(like)), len(like)), like, self.seed)
        return probes if self.scale is None else probes * self.scale.rsqrt()
