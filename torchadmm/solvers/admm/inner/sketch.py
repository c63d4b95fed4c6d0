"""Sketched upper bounds on a Hessian: the metric Θ = Ĥ + γI of sketch-and-solve ADMM (Frangella et al.)."""

from dataclasses import dataclass

from torch import Tensor

from torchadmm.linalg.kernels import dot, matmul
from torchadmm.linalg.pcg import Map
from torchadmm.linalg.randomized import largest_eigenvalue, nystrom

MARGIN = 1.02  # power iteration approaches a norm from below


def correction(multiply: Map, root: Tensor) -> float:
    """γ = ‖H − rootᵀ·root‖, by power iteration. It makes the sketch an upper bound on H."""
    like = root.new_zeros(root.shape[1])
    return MARGIN * largest_eigenvalue(lambda v: multiply(v) - matmul(matmul(root, v), root), like)


@dataclass
class Majorant:
    """Uᵀ·diag(λ)·U + level·I, for orthonormal rows U."""

    eigenvalues: Tensor
    vectors: Tensor
    level: float

    @classmethod
    def of(cls, multiply: Map, like: Tensor, rank: int) -> "Majorant":
        """A Nyström sketch and its correction. Rank 0 leaves the largest eigenvalue alone."""
        empty = like.new_zeros(0), like.new_zeros((0, len(like)))
        eigenvalues, vectors = nystrom(multiply, like, rank) if rank else empty
        return cls(eigenvalues, vectors, correction(multiply, eigenvalues.sqrt()[:, None] * vectors))

    def solve(self, v: Tensor, shift: float) -> Tensor:
        """(Θ + shift·I)⁻¹·v"""
        level = self.level + shift
        if len(self.eigenvalues):
            v = v - matmul(self.eigenvalues / (self.eigenvalues + level) * matmul(self.vectors, v), self.vectors)
        return v / level

    def level_for(self, move: Tensor, curvature: float) -> float:
        """The level at which moveᵀ·Θ·move equals `curvature`."""
        captured = dot(self.eigenvalues, matmul(self.vectors, move).square()) if len(self.eigenvalues) else 0.0
        return (curvature - captured) / dot(move, move)
