"""The randomised Nyström preconditioner (Frangella, Tropp and Udell, 2023), with a rank that it picks itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.functions import Hessian
from torchadmm.inner.newton import Preconditioning
from torchadmm.inner.subproblem import Subproblem
from torchadmm.linalg.kernels import matmul
from torchadmm.linalg.pcg import Map
from torchadmm.linalg.randomized import nystrom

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
    """With `rank=None`, the rank doubles whenever the products wasted so far would have paid for the new sketch.

    It stops growing once the captured spectrum reaches down to rho. `rank=0` is plain diagonal preconditioning.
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
        if spectrum is None:
            rank = min(size, _FIRST_RANK if self.rank is None else self.rank)
            return rank if self.rank is not None or memory.waste >= rank * hessian.batch_cost else 0
        if not torch.equal(spectrum.scale, problem.scale):
            return spectrum.rank
        captured = len(spectrum.eigenvalues) < spectrum.rank or float(spectrum.eigenvalues[-1]) <= problem.rho
        rank = spectrum.rank
        if self.rank is None and not captured:
            rank = max(rank, min(2 * rank, size, _LARGEST_SKETCH // size))
        price = rank * hessian.batch_cost
        if rank > spectrum.rank:
            return rank if memory.waste >= price else 0
        return rank if not problem.function.quadratic and memory.waste >= 8 * max(price, _FIRST_RANK) else 0
