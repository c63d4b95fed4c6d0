"""The linear maps that users pass, as functions of flat vectors, and the Hessians that are built from them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchadmm.clock import in_time, require_time
from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map, gaussian, largest_eigenvalue
from torchadmm.linalg.kernels import dot, gram, total
from torchadmm.linalg.matrix import Matrix
from torchadmm.linalg.operators import as_plain_matrix, as_tensor
from torchadmm.linalg.sparse import SparseMatrix

_ROWS_AT_ONCE = 4096  # enough for an efficient matrix product, without a dense copy of a whole tall matrix


@runtime_checkable
class Operator(Protocol):
    """A linear map A. Stored matrices act on the last dimension, so leading dimensions are a batch."""

    def apply(self, x: Tensor, /) -> Tensor: ...

    def adjoint(self, y: Tensor, /) -> Tensor: ...


@dataclass(frozen=True)
class MatrixFree:
    """A linear map given by its products: `apply(x)` is A·x and `adjoint(y)` is Aᵀ·y."""

    apply: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Linear:
    """A map K between tensors of two shapes. Its products take a flat vector, or a matrix with one in each row."""

    apply: Map
    adjoint: Map
    source: Tensor  # flat zeros, of the size, device and precision that K takes
    shape: torch.Size  # of K·x
    multiple: float | None = None  # where K = multiple·I
    stored: Matrix | None = None

    def columns(self, span: slice) -> Operator:
        """K on a range of its variable's entries, the others being zero."""
        if self.stored is not None:
            return self.stored.columns(torch.arange(span.start, span.stop, device=self.source.device))
        margins = span.start, len(self.source) - span.stop
        return MatrixFree(lambda v: self.apply(torch.nn.functional.pad(v, margins)), lambda y: self.adjoint(y)[span])

    @cached_property
    def gram(self) -> "Gram":
        return Gram(self)

    @cached_property
    def diagonal(self) -> Tensor | None:
        """K's diagonal, if K has no other entries and none of these is zero. One number stands for all."""
        if self.multiple is not None:
            return self.source.new_tensor(self.multiple) if self.multiple else None
        if self.shape.numel() != len(self.source):
            return None
        diagonal, probe = self.apply(self.source + 1), gaussian((len(self.source),), self.source, seed=0)
        exact = torch.allclose(self.apply(probe), diagonal * probe, rtol=100 * torch.finfo(probe.dtype).eps, atol=0)
        return diagonal if exact and diagonal.all() else None

    def normal(self, weights: Tensor) -> tuple[Tensor | None, list[tuple[float, Hessian]]]:
        """Kᵀ·diag(weights)·K, as a positive diagonal, if it has one, plus weighted matrices."""
        if self.diagonal is not None:
            return weights * self.diagonal.square(), []
        return None, [(1.0, Gram(self, weights)) if weights.ndim else (float(weights), self.gram)]

    @cached_property
    def squared_norm(self) -> float:
        if self.multiple is not None:
            return self.multiple**2
        return largest_eigenvalue(self.gram.apply, self.source, steps=100)


class Gram(Hessian):
    """KᵀK, or Kᵀ·diag(weights)·K."""

    def __init__(self, factor: Linear, weights: Tensor | None = None) -> None:
        self.at, self.factor, self.weights = factor.source, factor, weights
        self._matrix: Tensor | None = None
        if factor.stored is not None:
            # A dense batch runs at the speed of arithmetic, and a lone product at that of memory.
            self.batch_cost = factor.stored.batch_cost

    def apply(self, v: Tensor) -> Tensor:
        image = self.factor.apply(v)
        return self.factor.adjoint(image if self.weights is None else self.weights * image)

    def matrix(self) -> Tensor:
        if self._matrix is None:
            stored = self.factor.stored
            if isinstance(stored, SparseMatrix):
                self._matrix = stored.gram(self._row_weights().double()).to(self.at)
            else:
                self._matrix = super().matrix() if stored is None else total(map(gram, self._blocks()))
        return self._matrix.clone()

    @property
    def root_rows(self) -> int | None:
        return None if self.factor.stored is None else self.factor.stored.shape[0]

    def root(self) -> Tensor:
        return torch.cat(list(self._blocks()))

    def diagonal(self) -> Tensor:
        if self.factor.diagonal is not None:
            return self._row_weights() * self.factor.diagonal.square()
        if self.factor.stored is None:
            return super().diagonal()
        return self.factor.stored.moments(self._row_weights(), first=False)[0].to(self.at.dtype)

    def _row_weights(self) -> Tensor:
        return self.at.new_ones(self.factor.shape.numel()) if self.weights is None else self.weights

    def _blocks(self) -> Iterator[Tensor]:
        assert self.factor.stored is not None
        rows, done = torch.arange(self.factor.stored.shape[0], device=self.at.device), 0
        for block in self.factor.stored.dense_rows(rows, _ROWS_AT_ONCE):
            require_time()
            block, done = block.to(self.at.dtype), done + len(block)
            yield block if self.weights is None else block.mul_(self.weights[done - len(block) : done, None].sqrt())


class Combination(Hessian):
    """level·I + Σ weight·term."""

    def __init__(self, level: float, terms: Sequence[tuple[float, Hessian]]) -> None:
        self.level, self.terms = level, terms
        self.at = terms[0][1].at
        self.batch_cost = max(term.batch_cost for _, term in terms)

    def apply(self, v: Tensor) -> Tensor:
        return total(weight * term.apply(v) for weight, term in self.terms).add(v, alpha=self.level)

    def matrix(self) -> Tensor:
        matrix = total(weight * term.matrix() for weight, term in self.terms)
        matrix.diagonal().add_(self.level)
        return matrix

    def diagonal(self) -> Tensor:
        return total(weight * term.diagonal() for weight, term in self.terms) + self.level

    @property
    def root_rows(self) -> int | None:
        rows = [term.root_rows for _, term in self.terms]
        return None if self.level or None in rows else sum(filter(None, rows))

    def root(self) -> Tensor:
        return torch.cat([math.sqrt(weight) * term.root() for weight, term in self.terms])


def as_linear(name: str, given: Any, variable: Tensor) -> Linear:
    """The map that a number, a matrix, an operator or a linear torch function makes of tensors like `variable`."""
    source = variable.new_zeros(variable.numel())
    if is_number(given):
        multiple = float(given)
        if not math.isfinite(multiple):
            raise InputError(f"{name} must be finite; got {multiple}.")
        return Linear(lambda v: multiple * v, lambda v: multiple * v, source, variable.shape, multiple)
    if isinstance(given, Operator) or callable(given):
        try:
            return _matrix_free(_as_operator(given, variable), variable)
        except (RuntimeError, IndexError, ValueError) as error:
            raise InputError(f"{name} does not fit a variable of shape {tuple(variable.shape)}: {error}") from error
    try:
        stored = as_plain_matrix(given, variable.device)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if stored.shape[1] != len(source):
        raise InputError(f"{name} has the shape {stored.shape}, and its variable has {len(source)} entries.")
    return Linear(stored.apply, stored.adjoint, source, torch.Size(stored.shape[:1]), stored=stored)


def as_symmetric(name: str, given: Any, variable: Tensor) -> Hessian:
    """A symmetric matrix, given as any map. A function is its own adjoint, so it need not be differentiable."""
    own_adjoint = callable(given) and not hasattr(given, "adjoint")
    linear = as_linear(name, MatrixFree(given, given) if own_adjoint else given, variable)
    if linear.shape.numel() != variable.numel():
        raise InputError(f"{name} must be square.")
    return Hessian(linear.apply, linear.source)


def is_number(given: Any) -> bool:
    return isinstance(given, Real) or getattr(given, "ndim", None) == 0


def source_shape(name: str, given: Any, image: Tensor) -> torch.Size:
    """The shape of the variable that a map takes to tensors like `image`."""
    if is_number(given):
        return image.shape
    if isinstance(given, Operator):
        return given.adjoint(image).shape
    if callable(given) and not isinstance(given, LinearOperator):
        raise InputError(f"{name} is a function, so z0 must give the shape of its variable.")
    return torch.Size((given if hasattr(given, "shape") else as_tensor(given, image.device)).shape[1:])


def require_adjoint(name: str, linear: Linear, *, symmetric: bool = False) -> None:
    """Refuse a map unless ⟨K·u, v⟩ = ⟨u, Kᵀ·v⟩ for random u and v: a wrong adjoint would solve another problem."""
    u, v = gaussian((len(linear.source),), linear.source, 1), gaussian((linear.shape.numel(),), linear.source, 2)
    image, back = linear.apply(u), linear.apply(v) if symmetric else linear.adjoint(v)
    if not (image.isfinite().all() and back.isfinite().all()):
        raise InputError(f"{name} holds NaN or infinite values.")
    if abs(dot(image, v) - dot(u, back)) > 1e-4 * float(image.norm() + back.norm()):
        rule = "symmetric" if symmetric else "linear, with an adjoint that satisfies ⟨K·u, v⟩ = ⟨u, Kᵀ·v⟩"
        raise InputError(f"{name} must be {rule}.")


def _as_operator(given: Any, variable: Tensor) -> Operator:
    if isinstance(given, LinearOperator):
        return MatrixFree(lambda x: given.matvec(x.reshape(-1).cpu().numpy()), lambda y: given.rmatvec(y.cpu().numpy()))
    if isinstance(given, Operator):
        return given
    leaf = torch.zeros_like(variable).requires_grad_()
    with torch.enable_grad():
        image = given(leaf)
    return MatrixFree(given, lambda y: torch.autograd.grad(image, leaf, y, retain_graph=True)[0])


def _matrix_free(operator: Operator, variable: Tensor) -> Linear:
    def flat(product: Callable[[Tensor], Any], shape: torch.Size) -> Map:
        def one(v: Tensor) -> Tensor:
            return as_tensor(product(v.reshape(shape)), v.device, v.dtype).reshape(-1)

        return lambda v: one(v) if v.ndim == 1 else torch.stack(list(map(in_time(one), v)))

    image = as_tensor(operator.apply(variable), variable.device, variable.dtype)
    adjoint = flat(operator.adjoint, image.shape)
    source = torch.zeros_like(adjoint(image.reshape(-1)))
    if len(source) != variable.numel():
        raise InputError(f"its adjoint returns {len(source)} entries.")
    return Linear(flat(operator.apply, variable.shape), adjoint, source, image.shape)
