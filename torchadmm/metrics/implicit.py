"""The pooled Hessian itself, known by its products and inverted by conjugate gradients."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map, pcg
from torchadmm.linalg.kernels import dot, total
from torchadmm.metrics.base import Metric

_REDUCTION = 0.3  # of the residual: the rows that have curvature change with every step, so more would be wasted
_MOST_PRODUCTS = 200  # so that an iteration ends, and the run can be stopped or saved


@dataclass
class Implicit(Metric):
    """Every method is collective. `agreed` turns one rank's decision into that of all."""

    diagonal: Tensor
    product: Map
    agreed: Callable[[bool], bool]
    products: int = 0  # so far

    def apply(self, v: Tensor) -> Tensor:
        self.products += 1
        return self.product(v)

    def solver(self, shift: Tensor, *, repeated: bool = False) -> Map:
        return lambda right: self.solve_free(torch.ones_like(right, dtype=torch.bool), shift, right)

    def solve_free(self, free: Tensor, shift: Tensor, right: Tensor) -> Tensor:
        # With fewer curved rows than features, most eigenvalues are the shift alone, which a diagonal would spread
        # apart. The geometric mean of the two takes a quarter fewer products than either.
        whole = self.diagonal + shift
        inverse = free / torch.where(shift > 1e-6 * whole, (whole * shift).sqrt_(), whole)
        enough = _REDUCTION**2 * dot(right, inverse * right)

        def done(residual: Tensor, products: int) -> bool:
            return products >= _MOST_PRODUCTS or self.agreed(dot(residual, inverse * residual) <= enough)

        return pcg(lambda v: self.apply(v).addcmul_(shift, v), right, inverse.mul, done).x


class ProductMeasurement:
    """Only the diagonal is sent. `summed` sums a tensor over the ranks."""

    divisible = False

    def __init__(self, hessians: Iterable[Hessian], summed: Map, agreed: Callable[[bool], bool]) -> None:
        self.hessians, self.summed, self.agreed = list(hessians), summed, agreed
        self.parts = [total(hessian.pooled_diagonal() for hessian in self.hessians)]

    def pooled(self, sums: Sequence[Tensor]) -> Implicit:
        return Implicit(sums[0], lambda v: self.summed(total(each.apply(v) for each in self.hessians)), self.agreed)
