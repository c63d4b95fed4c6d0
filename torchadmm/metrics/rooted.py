"""A Hessian XᵀCX by its square root, which tells columns apart down to rounding, where the matrix stops at its root."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchadmm.linalg import reproducible
from torchadmm.linalg.iterative import Map
from torchadmm.linalg.kernels import matmul
from torchadmm.metrics.assembled import solve_factored
from torchadmm.metrics.base import Metric

_DOUBTFUL = 1e-9  # of the largest eigenvalue: a smaller one has lost half of its digits in a Gram matrix
_PASSES = 3  # each resolves singular values down to √(1e-16·σ), where σ is the largest that the last one left mixed
_FEW = 256  # columns, whose elimination in a fixed order takes about as long as a round on a slow link


def well_conditioned(gram: Tensor, resolution: Tensor) -> bool:
    """Whether a small Gram matrix surely has no weak direction. All ranks give the same answer, without a round."""
    if len(gram) > _FEW:
        return False
    # With a unit diagonal, no eigenvalue exceeds the order.
    least = 2 * resolution.square().max().clamp(min=_DOUBTFUL * len(gram))
    return reproducible.definite(gram - (least * gram.diagonal()).diag())


@dataclass(frozen=True)
class Rooted(Metric):
    """B = rootᵀ·root."""

    root: Tensor

    @classmethod
    def of(cls, gram: Tensor, multiply: Map, resolution: Tensor, stiffness: float, first: Map) -> "Rooted":
        """Collective. The Gram matrix's weak directions are measured again, by `multiply`, from the rows themselves.

        `resolution` is each column's relative rounding, and `first` gives rank 0's copy of a tensor. A combination of
        columns that vanishes within its rounding ε is exact collinearity, and gets the curvature ε·stiffness.
        """
        norms = gram.diagonal().clamp(min=0).sqrt()
        norms.masked_fill_(norms == 0, float(norms.max()) or 1e-100)
        values, vectors = torch.linalg.eigh(gram / norms / norms[:, None])
        least = max(_DOUBTFUL * float(values[-1].clamp(min=1)), float(resolution.max()) ** 2)
        count = 0 if well_conditioned(gram, resolution) else int(first((values <= least).sum().double()))
        if count == 0:
            return cls((vectors * values.sqrt()).T * norms)
        weak, strong, lengths = vectors.T[:count], vectors.T[count:], values[count:, None].sqrt()
        for _ in range(_PASSES):
            weak = first(weak)
            images = multiply(weak / norms) / norms
            cross = matmul(strong, images.T) / lengths
            rest = matmul(weak, images.T) - matmul(cross.T, cross)  # the Schur complement
            turn = torch.linalg.eigh(rest).eigenvectors.T
            weak = matmul(turn, weak - matmul((cross / lengths).T, strong))
        coordinates = torch.linalg.inv(torch.cat([weak, strong])).T
        sizes, units = _relative_sizes(rest, matmul(turn.T, weak) * resolution)
        rows = matmul(matmul(units, turn.T), coordinates[:count]) * norms
        sizes = torch.where(sizes > 1, sizes, (stiffness * units.norm(dim=1)).sqrt() / rows.norm(dim=1))
        return cls(torch.cat([lengths * coordinates[count:] * norms, sizes[:, None] * rows]))

    @cached_property
    def diagonal(self) -> Tensor:
        return self.root.square().sum(0)

    def apply(self, v: Tensor) -> Tensor:
        return matmul(matmul(v, self.root.T), self.root)

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return partial(solve_factored, _triangle(torch.cat([self.root, shift.sqrt().diag()])).T)

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        return torch.zeros_like(right).masked_scatter_(
            free, Rooted(self.root[:, free]).solver(shift[free])(right[free])
        )


def _triangle(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows, mode="r").R


def _relative_sizes(gram: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The generalised SVD: s and U with gram = Uᵀ·diag(s²)·U and noise·noiseᵀ = UᵀU."""
    unit = _triangle(noise.T)
    norms = gram.diagonal().abs().sqrt().maximum(noise.norm(dim=1))
    values, vectors = torch.linalg.eigh(gram / norms / norms[:, None])
    root = (vectors * values.clamp(min=0).sqrt()).T * norms
    _, sizes, turn = torch.linalg.svd(torch.linalg.solve_triangular(unit, root, upper=True, left=False))
    return sizes, matmul(turn, unit)
