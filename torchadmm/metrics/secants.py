"""The memory of L-BFGS, in the matrix form of Byrd, Nocedal and Schnabel (1994)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchadmm.linalg.iterative import Map
from torchadmm.linalg.kernels import matmul


def _alone(products: Tensor) -> Tensor:
    return products


@dataclass
class Secants:
    """The latest steps S and changes of gradient Y, one in each row. The rows form a ring, so none is ever moved.

    Where they are one rank's slices, `total` sums their products over the ranks.
    """

    capacity: int
    steps: Tensor
    changes: Tensor
    inverse: Tensor  # R⁻¹, where Rᵢⱼ is sᵢᵀyⱼ unless pair i is newer than pair j, and else 0
    added: int = 0

    @classmethod
    def none(cls, like: Tensor, capacity: int) -> "Secants":
        return cls(capacity, like.new_zeros((0, len(like))), like.new_zeros((0, len(like))), like.new_zeros((0, 0)))

    @classmethod
    def reserved(cls, like: Tensor, capacity: int, dtype: torch.dtype) -> "Secants":
        """With all its room at once, where vectors are too long to copy."""
        steps, changes = (like.new_zeros((capacity, len(like)), dtype=dtype) for _ in range(2))
        return cls(capacity, steps, changes, steps.new_zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.inverse)

    @property
    def pairs(self) -> tuple[Tensor, Tensor]:
        return self.steps[: len(self)], self.changes[: len(self)]

    @property
    def oldest(self) -> int:
        return self.added % max(len(self), 1)

    def add(self, step: Tensor, change: Tensor, total: Map = _alone) -> None:
        """Their product must be positive."""
        row = self.added % self.capacity
        if row == len(self.steps):  # doubling the room spares a copy at every step
            room = (0, 0, 0, min(row + 4, self.capacity - row))
            self.steps, self.changes = pad(self.steps, room), pad(self.changes, room)
        if row == len(self):
            self.inverse = pad(self.inverse, (0, 1, 0, 1))
        else:
            self.inverse[row] = 0  # the inverse of a triangle's trailing block is the inverse's trailing block
        self.steps[row], self.changes[row], self.added = step, change, self.added + 1
        products = total(matmul(self.pairs[0], change))
        column = self.inverse @ products
        column[row].fill_(-1)  # an assignment would upload it
        self.inverse[:, row] = column / -products[row]

    def shifted(self, shift: Map, total: Map = _alone) -> "Secants":
        """The pairs of the function plus a quadratic, whose Hessian multiplies rows as `shift` does."""
        steps, changes = self.pairs
        changes, first = shift(steps).add_(changes), self.oldest
        triangle = total(matmul(steps, changes.T)).roll((-first, -first), (0, 1))
        identity = torch.eye(len(self), dtype=steps.dtype, device=steps.device)
        inverse = torch.linalg.solve_triangular(triangle, identity, upper=True).roll((first, first), (0, 1))
        return replace(self, steps=steps, changes=changes, inverse=inverse)

    def solve(self, right: Tensor, initial: Map, total: Map = _alone) -> Tensor:
        """The two-loop recursion, from the inverse Hessian `initial`."""
        if len(self) == 0:
            return initial(right)
        steps, changes = self.pairs
        forward = self.inverse @ total(matmul(steps, right))
        estimate = initial(matmul(-forward, changes).add_(right))
        backward = (forward / self.inverse.diagonal() - total(matmul(changes, estimate))) @ self.inverse
        return matmul(backward, steps).add_(estimate)
