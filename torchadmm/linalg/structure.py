"""Structure that makes a symmetric matrix quick to invert, found and measured from its products alone.

A band's factor is LAPACK's, as its solves are sequential. On another device each copies a vector to the host and back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar, Protocol

import numpy as np
import scipy.sparse as sp
import torch
from scipy import fft
from scipy.linalg import get_lapack_funcs
from torch import Tensor

from torchadmm.clock import require_time
from torchadmm.linalg.cosine import dct, inverse_dct
from torchadmm.linalg.iterative import Map, gaussian
from torchadmm.linalg.kernels import on_host

_WIDEST_BAND = 32  # diagonals on each side; measuring a band takes a product for each diagonal
_WIDEST_STENCIL = 2  # points on each side: that of KᵀK for second differences, or for a 3 × 3 blur
_MOST_COLOURS = 27  # each takes a product; a volume's nearest neighbours need this many
_MOST_AXES = 4  # of a grid: a volume that changes with time
_DAMPING = 10  # roundings, added to a diagonal so that a singular matrix has a factor


class Structure(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def products(self) -> int:
        """Those that `inverse` takes."""

    def inverse(self, multiply: Map, like: Tensor) -> Map | None:
        """That of a matrix with this structure, or None if it is not positive definite."""


@dataclass(frozen=True)
class Banded:
    width: int  # diagonals on each side of the main one
    name: ClassVar[str] = "banded_cholesky"

    @classmethod
    def find(cls, multiply: Map, like: Tensor) -> "Banded | None":
        """A few columns suggest a width, and a random product confirms it, row by row."""
        size = len(like)
        width = max(int(_couplings(multiply, like, k).sub(k).abs().max()) for k in {0, size // 2, size - 1})
        if width > min(_WIDEST_BAND, size // 4):  # a wider band is as good as dense
            return None
        probe = gaussian((size,), like, seed=0)
        unexplained, terms = multiply(probe).clone(), torch.zeros_like(like)
        for offset, diagonal in enumerate(cls(width).diagonals(multiply, like)):
            ends = slice(0, size - offset), slice(offset, size)
            for rows, columns in (ends, ends[::-1])[: 1 + (offset > 0)]:
                term = diagonal[ends[0]] * probe[columns]
                unexplained[rows] -= term
                terms[rows] += term.abs()
        return cls(width) if (unexplained.abs() <= _slack(like) * terms).all() else None

    @property
    def products(self) -> int:
        return 2 * self.width + 1

    def diagonals(self, multiply: Map, like: Tensor) -> Tensor:
        """Row k holds A[j + k, j]. Columns that share no row are measured by one product (Curtis, Powell and Reid)."""
        columns = torch.arange(len(like), device=like.device)
        colours = columns % self.products
        images = torch.stack([multiply((colours == colour).to(like)) for colour in range(self.products)])
        images = torch.nn.functional.pad(images, (0, self.width))
        return torch.stack([images[colours, columns + offset] for offset in range(self.width + 1)])

    def inverse(self, multiply: Map, like: Tensor) -> Map | None:
        diagonals = self.diagonals(multiply, like)
        main = diagonals[0].mul_(1 + _DAMPING * torch.finfo(like.dtype).eps).masked_fill_(diagonals[0] == 0, 1.0)
        if self.width == 0:
            return (lambda right: right / main) if (main > 0).all() else None
        bands = diagonals.double().cpu().numpy()
        factorise, solve = get_lapack_funcs(("pbtrf", "pbtrs"), (bands,))
        factor, failed = factorise(bands, lower=True)
        return None if failed else through_host(lambda right: solve(factor, right, lower=True)[0])


@dataclass(frozen=True)
class Convolution:
    """On a grid. The cosine transform diagonalises one that reflects at the edges, and Fourier's one that wraps."""

    grid: tuple[int, ...]
    name: str  # "dct" or "fft"
    products: ClassVar[int] = 1
    _sum_of_eigenvectors: list[Tensor] = field(default_factory=list, compare=False, repr=False)  # once it is known

    @classmethod
    def find(cls, multiply: Map, like: Tensor, shape: tuple[int, ...]) -> "Convolution | None":
        grid = shape if len(shape) > 1 else _grid(multiply, like)
        probe = gaussian((len(like),), like, seed=0)
        image = multiply(probe)
        for found in cls(grid, "dct"), cls(grid, "fft"):
            if (found._filter(found._eigenvalues(multiply, like))(probe) - image).norm() <= _slack(like) * image.norm():
                return found
        return None

    def inverse(self, multiply: Map, like: Tensor) -> Map | None:
        eigenvalues = self._eigenvalues(multiply, like)
        floor = _DAMPING * torch.finfo(like.dtype).eps * float(eigenvalues.max())
        return self._filter(eigenvalues.clamp(min=floor).reciprocal_()) if floor > 0 else None

    def _eigenvalues(self, multiply: Map, like: Tensor) -> Tensor:
        if not self._sum_of_eigenvectors:
            frequencies = self.grid if self.name == "dct" else (*self.grid[:-1], self.grid[-1] // 2 + 1)
            self._sum_of_eigenvectors.append(self._restore(like.new_ones(frequencies, dtype=torch.float64)))
        return self._transform(multiply(self._sum_of_eigenvectors[0].to(like))).real

    def _filter(self, gains: Tensor) -> Map:
        return lambda v: self._restore(self._transform(v).mul_(gains))

    def _transform(self, v: Tensor) -> Tensor:
        values = v.reshape(self.grid)
        if self.name == "dct":
            return dct(values)
        return torch.from_numpy(fft.rfftn(values.numpy())) if on_host(values) else torch.fft.rfftn(values)

    def _restore(self, spectrum: Tensor) -> Tensor:
        if self.name == "dct":
            return inverse_dct(spectrum).flatten()
        if on_host(spectrum):
            return torch.from_numpy(fft.irfftn(spectrum.numpy(), self.grid).ravel())
        return torch.fft.irfftn(spectrum, self.grid).flatten()


def stencil_matrix(multiply: Map, like: Tensor, grid: tuple[int, ...]) -> sp.csr_array | None:
    """The matrix, if it couples each point of the grid only to those near it. Distant points share a product."""
    points, probe = np.indices(grid).reshape(len(grid), -1), gaussian((len(like),), like, seed=0)
    image, probe_on_host = multiply(probe).numpy(force=True), probe.double().numpy(force=True)
    for radius in range(_WIDEST_STENCIL + 1):
        if (period := 2 * radius + 1) ** len(grid) > _MOST_COLOURS:
            break
        rows, columns, values = [], [], []
        for colour in np.indices((period,) * len(grid)).reshape(len(grid), -1, 1).swapaxes(0, 1):
            nearest = points + (colour - points + radius) % period - radius
            require_time()
            product = multiply(torch.from_numpy((nearest == points).all(0)).to(like)).double().numpy(force=True)
            rows.append(np.flatnonzero(product))
            columns.append(np.ravel_multi_index(tuple(nearest[:, rows[-1]]), grid, mode="wrap"))
            values.append(product[rows[-1]])
        places = np.concatenate(rows), np.concatenate(columns)
        matrix = sp.csr_array((np.concatenate(values), places), shape=(len(like),) * 2)
        if (abs(matrix @ probe_on_host - image) <= _slack(like) * (abs(matrix) @ abs(probe_on_host))).all():
            return matrix
    return None


def through_host(solve: Callable[[np.ndarray], np.ndarray]) -> Map:
    return lambda right: torch.from_numpy(solve(right.cpu().numpy())).to(right)


def _grid(multiply: Map, like: Tensor) -> tuple[int, ...]:
    """The shape of a flattened grid, guessed from its first corner, whose neighbours lie one stride away."""
    size, strides = len(like), [1]
    for neighbour in _couplings(multiply, like, 0)[: 3**_MOST_AXES].tolist():
        if neighbour > 2 * strides[-1] and neighbour % strides[-1] == 0 and size % neighbour == 0:
            strides.append(neighbour)
    return tuple(outer // inner for inner, outer in pairwise([*strides, size]))[::-1]


def _couplings(multiply: Map, like: Tensor, column: int) -> Tensor:
    """The rows in which a column has entries, the diagonal's among them."""
    unit = torch.zeros_like(like)
    unit[column] = 1
    return ((multiply(unit) != 0) | (unit != 0)).nonzero()[:, 0]


def _slack(like: Tensor) -> float:
    """Far above a product's rounding error, and small enough that a solve which trusts the structure is accurate."""
    return math.sqrt(torch.finfo(like.dtype).eps)
