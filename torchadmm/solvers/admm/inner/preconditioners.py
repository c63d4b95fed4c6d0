"""The preconditioners of `NewtonPCG`."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.clock import in_time
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map, nystrom
from torchadmm.linalg.kernels import cholesky, cholesky_solve, matmul, total
from torchadmm.linalg.structure import Structure
from torchadmm.metrics.base import Diagonal
from torchadmm.solvers.admm.inner.newton import Factors
from torchadmm.solvers.admm.inner.subproblem import Subproblem, same

LARGEST_FACTOR = 1 << 28  # numbers, in the matrix that is factored or in the root of a wide Hessian: 2 GiB
_COLUMNS_AT_ONCE = 2048  # of a root; their product takes under half a second
_FIRST_RANK = 8  # conjugate gradients remove fewer eigenvalues than this as fast as a sketch would
LARGEST_SKETCH = 1 << 23  # numbers: 64 MB for each worker


@dataclass
class Factor(Factors):
    lower: Tensor | None
    root: Tensor | None  # R·P⁻¹, where the factor is that of I + R·P⁻¹·Rᵀ
    weight: Tensor
    shift: Tensor  # the P in the factor


@dataclass(frozen=True)
class Cholesky:
    """A Cholesky factor. While it is exact, PCG ends after one product."""

    def prepare(self, hessian: Hessian, problem: Subproblem, factor: Factors) -> tuple[Map, Factors, int]:
        size = len(problem.center)
        price = min(size, hessian.root_rows or size) * hessian.batch_cost / 4
        stale = not problem.function.quadratic and factor.waste >= price
        if not isinstance(factor, Factor) or stale or not same(factor.weight, problem.weight):
            factor = _factorise(hessian, problem)
        factor.weight = problem.weight  # so that the solve's next step need not compare them
        lower, root, shift = factor.lower, factor.root, factor.shift
        if lower is None:
            return lambda residual: residual / problem.scale, factor, 0
        if root is None:
            return lambda residual: cholesky_solve(lower, residual), factor, 0
        # The matrix inversion lemma: (P + RᵀR)⁻¹ = P⁻¹ − P⁻¹Rᵀ(I + R·P⁻¹·Rᵀ)⁻¹R·P⁻¹
        return lambda r: r / shift - matmul(cholesky_solve(lower, matmul(root, r)), root), factor, 0


def _factorise(hessian: Hessian, problem: Subproblem) -> Factor:
    rows = hessian.root_rows
    if rows is not None and rows < len(problem.center) and problem.rho > 0:
        root = hessian.root()
        # The lemma subtracts terms of size 1/P, so it needs P well above the rounding error of RᵀR.
        shift = problem.weight.maximum(torch.finfo(root.dtype).eps ** 0.7 * root.square().sum(0))
        weighted = root / shift
        kernel = total(map(in_time(matmul), weighted.split(_COLUMNS_AT_ONCE, 1), root.T.split(_COLUMNS_AT_ONCE)))
        kernel.diagonal().add_(1)
        return Factor(cholesky(kernel) if rows else None, weighted, problem.weight, shift)
    matrix = hessian.matrix()
    matrix.diagonal().mul_(1 + 100 * torch.finfo(matrix.dtype).eps).add_(problem.weight)
    return Factor(cholesky(matrix), None, problem.weight, problem.weight)


@dataclass
class Inverse(Factors):
    apply: Map | None


@dataclass(frozen=True)
class Structured:
    """The inverse that a band or a convolution offers. Its owner clears the memory when P changes."""

    structure: Structure

    def prepare(self, hessian: Hessian, problem: Subproblem, inverse: Factors) -> tuple[Map, Factors, int]:
        stale = not problem.function.quadratic and inverse.waste >= self.structure.products
        if stale or not isinstance(inverse, Inverse):
            inverse = Inverse(self.structure.inverse(lambda v: hessian.apply(v) + problem.proximal(v), problem.center))
        return inverse.apply or problem.metric.solve, inverse, 0


@dataclass
class Spectrum(Factors):
    """The top of the spectrum of D^(−½)·H·D^(−½), where D is the subproblem's scale."""

    rank: int
    eigenvalues: Tensor
    vectors: Tensor
    scale: Tensor

    @cached_property
    def least(self) -> float:
        return float(self.eigenvalues[-1])


@dataclass(frozen=True)
class Nystrom:
    """The randomised Nyström preconditioner (Frangella, Tropp and Udell, 2023), with a rank that it picks itself.

    With `rank=None`, each sketch is the largest that the products wasted since the last would have paid for.
    The rank at least doubles each time, and stops growing once the captured spectrum reaches down to rho. `rank=0`
    is plain diagonal preconditioning. A metric that holds more than a diagonal preconditions by itself.
    """

    rank: int | None = None

    def prepare(self, hessian: Hessian, problem: Subproblem, spectrum: Factors) -> tuple[Map, Factors, int]:
        if not isinstance(problem.metric, Diagonal):
            return problem.metric.solve, spectrum, 0
        root = problem.scale.rsqrt()
        rank = self._next_rank(hessian, problem, spectrum)
        if rank:
            eigenvalues, vectors = nystrom(lambda v: root * hessian.apply(root * v), problem.center, rank, seed=rank)
            spectrum = Spectrum(rank, eigenvalues, vectors, problem.scale)
        spent = math.ceil(rank * hessian.batch_cost)
        if not isinstance(spectrum, Spectrum) or len(spectrum.eigenvalues) == 0:
            return lambda residual: residual / problem.scale, spectrum, spent
        vectors = spectrum.vectors
        # Shrink each captured direction to the level of the smallest, and leave the rest alone.
        shrinkage = (spectrum.eigenvalues[-1] + problem.rho) / (spectrum.eigenvalues + problem.rho) - 1

        def precondition(residual: Tensor) -> Tensor:
            scaled = root * residual
            return root * (scaled + matmul(shrinkage * matmul(vectors, scaled), vectors))

        return precondition, spectrum, spent

    def _next_rank(self, hessian: Hessian, problem: Subproblem, spectrum: Factors) -> int:
        """The rank of the sketch to make now, or 0 to keep the present one."""
        size = len(problem.center)
        if isinstance(spectrum, Spectrum) and not same(spectrum.scale, problem.scale):
            return spectrum.rank
        affordable, largest = int(spectrum.waste / hessian.batch_cost), min(size, LARGEST_SKETCH // size)
        if not isinstance(spectrum, Spectrum):
            if self.rank is not None:
                return min(size, self.rank)
            return min(affordable, largest) if affordable >= min(size, _FIRST_RANK) else 0
        rank = spectrum.rank
        captured = len(spectrum.eigenvalues) < rank or spectrum.least <= problem.rho
        if self.rank is None and not captured and rank < largest:
            return min(affordable, largest) if affordable >= min(2 * rank, largest) else 0
        stale = spectrum.waste >= 8 * max(rank * hessian.batch_cost, _FIRST_RANK)
        return rank if stale and not problem.function.quadratic else 0
