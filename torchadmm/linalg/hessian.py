"""A symmetric matrix that is known by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchadmm.clock import in_time
from torchadmm.linalg.iterative import gaussian


class Hessian:
    """A Hessian known by its products. Subclasses that know more override the other methods."""

    batch_cost = 1.0  # of one product in a large batch, relative to a product alone

    def __init__(self, product: Callable[[Tensor], Tensor], at: Tensor) -> None:
        self._product = product
        self.at = at

    def apply(self, v: Tensor) -> Tensor:
        """H·v for a vector, or for each row of a matrix."""
        return self._product(v) if v.ndim == 1 else torch.stack(list(map(in_time(self._product), v)))

    def matrix(self) -> Tensor:
        return self.apply(torch.eye(len(self.at), dtype=self.at.dtype, device=self.at.device))

    def sampled(self, fraction: float, seed: int, dtype: torch.dtype) -> Tensor:
        """A positive semidefinite estimate of the matrix, from about that share of the data where there is a choice.

        Negative curvature changes its sign, in units that make the rows equally large.
        """
        matrix = self.matrix().nan_to_num(0.0, 0.0, 0.0).to(dtype)
        scale = matrix.diagonal().abs().sqrt()
        scale = scale.masked_fill(scale == 0, float(scale.max()) or 1.0)
        eigenvalues, vectors = torch.linalg.eigh(matrix / scale / scale[:, None])
        root = scale[:, None] * vectors * eigenvalues.abs().sqrt()
        return (root @ root.T).masked_fill_(~matrix.any(0) | ~matrix.any(1, keepdim=True), 0.0)

    def blocks(self, fraction: float, seed: int, dtype: torch.dtype, shared: bool) -> Tensor:
        """`sampled` for the diagonal block of each of a model's outputs, or for their mean if `shared`."""
        raise NotImplementedError

    def levels(self) -> Tensor:
        """The relative size of each of those blocks."""
        raise NotImplementedError

    def pooled_diagonal(self) -> Tensor:
        """Any vector that has the sum over the workers that `diagonal` has."""
        return self.diagonal()

    @property
    def root_rows(self) -> int | None:
        """The number of rows of `root()`, or None if there is no such factor."""
        return None

    def root(self) -> Tensor:
        """A dense R with H = RᵀR."""
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        """The size of the diagonal: exact if that takes few products, or else by Ruiz's equilibration."""
        passes, probes = 6, 8
        if len(self.at) <= passes * probes:
            return self.matrix().diagonal().abs()
        estimate = torch.ones_like(self.at)
        for seed in range(passes):
            scaling = estimate.rsqrt().nan_to_num(posinf=0.0)
            signs = gaussian((probes, len(self.at)), self.at, seed).sign()
            estimate = estimate * (scaling * self.apply(scaling * signs)).square().mean(0).sqrt()
        # Equilibration gives the shape, and the trace of the equilibrated matrix gives the size.
        scaling = estimate.rsqrt().nan_to_num(posinf=0.0)
        return estimate * (scaling * signs * self.apply(scaling * signs)).mean().abs()
