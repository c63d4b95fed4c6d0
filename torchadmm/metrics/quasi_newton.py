"""L-BFGS's model of the inverse Hessian of a smooth objective, its penalty included."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchadmm.linalg.iterative import Map
from torchadmm.metrics.base import Diagonal
from torchadmm.metrics.blocks import Blocks
from torchadmm.metrics.secants import Secants


@dataclass
class QuasiNewton:
    """Its vectors may be one rank's slices. `total` then sums their products over the ranks."""

    initial: Diagonal | Blocks
    secants: Secants
    ridge: Tensor  # the penalty's curvature, which the secants include
    scaling: float = 1.0  # of the initial inverse
    outdated: bool = False  # the initial matrix holds another ridge

    def adapted(self, ridge: Tensor, dtype: torch.dtype, total: Map) -> "QuasiNewton":
        """To another ridge, or another precision."""
        old, change = self.secants, Diagonal((ridge - self.ridge).to(dtype))
        secants = replace(old, steps=old.steps.to(dtype), changes=old.changes.to(dtype)).shifted(change.apply, total)
        outdated = self.outdated or bool(total(change.diagonal.abs().sum()))
        return QuasiNewton(self.initial, secants, ridge, self.scaling, outdated)

    def correct(self, step: Tensor, change: Tensor, total: Map) -> None:
        """Add a secant whose product is 1."""

        def with_scaling(products: Tensor) -> Tensor:
            sums = total(torch.cat([products, torch.dot(change, self.initial.solve(change))[None]]))
            self.scaling = 1 / float(sums[-1])
            return sums[:-1]

        self.secants.add(step, change, with_scaling)

    def solve(self, right: Tensor, total: Map) -> Tensor:
        """In the precision of the secants."""
        return self.secants.solve(right.to(self.secants.steps.dtype), self._scaled, total)

    def _scaled(self, right: Tensor) -> Tensor:
        return self.initial.solve(right).mul_(self.scaling)
