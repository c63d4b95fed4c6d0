"""The randomised Nyström preconditioner (Frangella, Tropp and Udell, 2023), with a rank that it picks itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.kernels import matmul
from torchadmm.linalg.pcg import Map
from torchadmm.linalg.randomized import nystrom
from torchadmm.solvers.admm.inner.newton import Preconditioning
from torchadmm.solvers.admm.inner.subproblem import Subproblem

_FIRST_RANK = 8
_LARGEST_SKETCH = 1 << 23  # numbers


@dataclass
class Spectrum:
    """The top of the spectrum of D^(−½)·H·D^(−½), where D is the subproblem's scale."""

    rank: int
    eigenvalues: Tensor
    vectors: Tensor
    scale: Tensor


@dataclass(frozen=True)
class Nystrom:
    """With `rank=None`, each sketch is the largest that the products wasted since the last would have paid for.

    The rank at least doubles each time, and stops growing once the captured spectrum reaches down to rho. `rank=0`
    is plain diagonal preconditioning.
    """

    rank: int | None = None

    def prepare(self, hessian: Hessian, problem: Subproblem, memory: Preconditioning) -> tuple[Map, int]:
        root = problem.scale.rsqrt()
        spectrum: Spectrum | None = memory.factors
        rank = self._next_rank(hessian, problem, memory)
        if rank:
            eigenvalues, vectors = nystrom(lambda v: root * hessian.apply(root * v), problem.center, rank, seed=rank)
            spectrum = memory.factors = Spectrum(rank, eigenvalues, vectors, problem.scale)
            memory.waste = 0
        spent = math.ceil(rank * hessian.batch_cost)
        if spectrum is None or len(spectrum.eigenvalues) == 0:
            return lambda residual: residual / problem.scale, spent
        vectors = spectrum.vectors
        # Shrink each captured direction to the level of the smallest, and leave the rest alone.
        shrinkage = (spectrum.eigenvalues[-1] + problem.rho) / (spectrum.eigenvalues + problem.rho) - 1

        def precondition(residual: Tensor) -> Tensor:
            scaled = root * residual
            return root * (scaled + matmul(shrinkage * matmul(vectors, scaled), vectors))

        return precondition, spent

    def _next_rank(self, hessian: Hessian, problem: Subproblem, memory: Preconditioning) -> int:
        """The rank of the sketch to make now, or 0 to keep the present one."""
        size = len(problem.center)
        spectrum: Spectrum | None = memory.factors
        if spectrum is not None and not torch.equal(spectrum.scale, problem.scale):
            return spectrum.rank
        affordable, largest = int(memory.waste / hessian.batch_cost), min(size, _LARGEST_SKETCH // size)
        if spectrum is None:
            if self.rank is not None:
                return min(size, self.rank)
            return min(affordable, largest) if affordable >= min(size, _FIRST_RANK) else 0
        rank = spectrum.rank
        captured = len(spectrum.eigenvalues) < rank or float(spectrum.eigenvalues[-1]) <= problem.rho
        if self.rank is None and not captured and rank < largest:
            return min(affordable, largest) if affordable >= min(2 * rank, largest) else 0
        stale = memory.waste >= 8 * max(rank * hessian.batch_cost, _FIRST_RANK)
        return rank if stale and not problem.function.quadratic else 0
