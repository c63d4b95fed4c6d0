"""The pooled Hessian itself, known by its products and inverted by conjugate gradients."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map, pcg
from torchadmm.linalg.kernels import total
from torchadmm.metrics.base import Metric

_WORTHWHILE = 0.4  # of the mean step's gain. The curved rows change with each Newton step, so less is not worth having
_MOST_PRODUCTS = 200  # so that an iteration ends, and the run can be stopped or saved

Pool = Callable[[Tensor, Tensor], Sequence[Tensor]]  # the sum of the first over the ranks, and rank 0's second


@dataclass
class Implicit(Metric):
    """Every product is collective."""

    diagonal: Tensor  # one number
    hessians: Sequence[Hessian]  # this rank's
    pool: Pool
    products: int = 0  # so far

    def apply(self, v: Tensor) -> Tensor:
        return self._product(v, v[:0])[0]

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return lambda right: self.solve_free(torch.ones_like(right, dtype=torch.bool), shift, right)

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        """It ends once a step gains little (Nash and Sofer, 1990), as judged from numbers that all ranks share."""
        # With fewer curved rows than features, most eigenvalues are the shift alone, which a diagonal would spread
        # apart. The geometric mean of the two takes a quarter fewer products than either.
        whole = self.diagonal + shift
        inverse = free / torch.where(shift > 1e-6 * whole, (whole * shift).sqrt_(), whole)
        residual, gains = right, []

        def multiply(v: Tensor) -> Tensor:
            shifted = shift * v
            image, curvature, (slope, more) = self._product(v, torch.stack([v @ residual, v @ shifted]))
            gains.append(float(slope * slope / (curvature + more)))
            return shifted.add_(image)

        def done(latest: Tensor, products: int) -> bool:
            nonlocal residual
            residual = latest
            return products >= _MOST_PRODUCTS or not gains[-1] > _WORTHWHILE * sum(gains) / products

        return pcg(multiply, right, inverse.mul, done).x

    def _product(self, v: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Hv, vᵀHv, and rank 0's `numbers`."""
        self.products += 1
        image = total(hessian.apply(v) for hessian in self.hessians)
        sums, numbers = self.pool(torch.cat([image, (image @ v)[None]]), numbers)
        return sums[:-1], sums[-1], numbers


class ProductMeasurement:
    """Only the mean curvature is sent. On standardised columns it preconditions as well as the true diagonal."""

    divisible = False

    def __init__(self, hessians: Iterable[Hessian], pool: Pool) -> None:
        self.hessians, self.pool = list(hessians), pool
        self.parts = [total(hessian.levels() for hessian in self.hessians)]

    def pooled(self, sums: Sequence[Tensor]) -> Implicit:
        return Implicit(sums[0], self.hessians, self.pool)
