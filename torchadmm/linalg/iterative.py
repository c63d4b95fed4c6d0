"""Linear algebra from products alone: conjugate gradients, power iteration and the Nyström approximation."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchadmm.clock import late
from torchadmm.devices import floats
from torchadmm.linalg.kernels import dot, matmul, unread_dot

Map = Callable[[Tensor], Tensor]
_MARGIN = 3.0  # an eigenvalue must stand so far above the noise, or its inverse would magnify that
POWER_STEPS = 30  # its users add a margin or backtrack, so a few percent of error is harmless


class Solution(NamedTuple):
    x: Tensor
    residual: Tensor  # b − A·x
    products: int
    length: float  # of the last step, in units of the preconditioned direction


def pcg(multiply: Map, right: Tensor, precondition: Map, done: Callable[[Tensor, int], bool]) -> Solution:
    """Preconditioned CG: solve A·x = b from zero, in at least one step, until `done(residual, products)`.

    At a direction without positive curvature it stops, and its answer still descends on ½xᵀAx − bᵀx.
    """
    x, residual = torch.zeros_like(right), right
    direction = precondition(residual)
    unread: Tensor | float = dot(residual, direction)  # the energy, which later steps read with their curvature
    if not unread > 0:
        return Solution(x, residual, 0, 0.0)
    products, length = 0, 0.0
    while True:
        image = multiply(direction)
        products += 1
        energy, curvature = floats(unread, unread_dot(direction, image))
        if not energy > 0:
            break
        if not 0 < curvature < math.inf:
            return Solution(x, residual, products, 0.0) if products > 1 else Solution(direction, right - image, 1, 0.0)
        length = energy / curvature
        x, residual = torch.add(x, direction, alpha=length), torch.add(residual, image, alpha=-length)
        if done(residual, products):
            break
        smoothed = precondition(residual)
        unread = unread_dot(residual, smoothed)
        direction = torch.addcmul(smoothed, direction, unread / energy)
    return Solution(x, residual, products, length)


def gaussian(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    """Standard normal numbers that depend on the seed alone, and leave torch's global generator as it was."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32).to(like)


def largest_eigenvalue(multiply: Map, like: Tensor, *, steps: int = POWER_STEPS) -> float:
    """Power iteration's estimate, from below, of the norm of a symmetric operator on tensors shaped as `like`."""
    vector = gaussian(like.shape, like, seed=0)
    norm = float(vector.norm())
    for _ in range(steps):
        if norm == 0:
            break
        vector = multiply(vector / norm)
        norm = float(vector.norm())
        if late():
            break
    return norm


def nystrom(multiply: Map, like: Tensor, rank: int, *, seed: int = 0) -> tuple[Tensor, Tensor]:
    """A ≈ Uᵀ·diag(λ)·U for a positive semidefinite A, from one batch of products. Returns λ, descending, and U.

    Both decompositions are of rank × rank matrices, and directions that rounding has emptied are left out.
    """
    probes = gaussian((rank, len(like)), like, seed)
    root = nystrom_root(probes, multiply(probes))
    eigenvalues, whitening = _inverse_root(matmul(root, root.T))
    return eigenvalues, matmul(whitening, root)


def nystrom_root(probes: Tensor, sketch: Tensor) -> Tensor:
    """R with RᵀR = Yᵀ(ΩYᵀ)⁺Y, for the probes Ω and the sketch Y = ΩA (Frangella, Tropp and Udell, 2023)."""
    return matmul(_inverse_root(matmul(probes, sketch.T))[1], sketch)


def _inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The significant eigenvalues of a symmetric matrix, descending, and W with W·matrix·Wᵀ = I."""
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    # Products in a lower precision err on both sides of the diagonal, so the asymmetry tells their error.
    noise = _MARGIN * (matrix - matrix.T).norm()
    significant = eigenvalues > noise.maximum(1e3 * torch.finfo(matrix.dtype).eps * eigenvalues[-1:].abs())
    eigenvalues, vectors = eigenvalues[significant].flip(0), vectors[:, significant].flip(1)
    return eigenvalues, (vectors * eigenvalues.rsqrt()).T
