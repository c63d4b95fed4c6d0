"""From a user's arrays and functions to a checked problem."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError, require_count
from torchadmm.linalg.operators import as_tensor
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.flat import as_penalty
from torchadmm.solvers.nonconvex.adaptive import Problem
from torchadmm.solvers.nonconvex.blocks import Block, Point
from torchadmm.terms.functions import Function, LeastSquares, SmoothFunction, as_smooth
from torchadmm.terms.operators import Linear, Operator, as_linear, require_adjoint

Shape = int | Sequence[int]


def checked_problem(
    f: Function,
    gradient: Callable[[Tensor], Any] | None,
    x0: Any,
    A: Any,
    b: Any,
    blocks: Sequence[Shape] | None,
    penalty: Penalty | Sequence[Penalty | None] | None,
    prox_step: float,
) -> tuple[Problem, Point]:
    """The problem, and its starting point: x0, moved into the penalties' domains."""
    x = as_tensor(x0, x0.device if isinstance(x0, Tensor) else torch.device("cpu"), dtype=None)
    x = x if x.dtype == torch.float32 else x.double()
    right = torch.atleast_1d(as_tensor(b, x.device, x.dtype))
    for name, vector in {"x0": x, "b": right}.items():
        if vector.ndim != 1 or not vector.isfinite().all():
            raise InputError(f"{name} must be a vector of finite numbers; its shape is {tuple(vector.shape)}.")

    shapes = _shapes(blocks, len(x))
    spans = [slice(*ends) for ends in pairwise(accumulate(map(math.prod, shapes), initial=0))]
    operators = _operators(A, spans, x, right)
    penalties = _one_each("penalty", penalty if isinstance(penalty, Sequence) else [penalty] * len(spans), len(spans))
    parts = [
        Block(span, operator, as_penalty(given, x[span].view(shape)), prox_step)
        for span, shape, operator, given in zip(spans, shapes, operators, penalties, strict=True)
    ]
    vanishing = torch.finfo(x.dtype).eps ** 2  # with such a step, a prox is the projection on its domain
    start = torch.cat([part.penalty.prox(x[part.span], vanishing) for part in parts])

    if gradient is not None or not isinstance(f, SmoothFunction | LeastSquares):
        if not callable(f) or not (gradient is None or callable(gradient)):
            raise InputError("f, and gradient if it is given, must be functions of x.")
        f = SmoothFunction(f, gradient=gradient)
    function = as_smooth("f", f, start)
    problem = Problem(lambda x: Point(x, *function.value_and_gradient(x)), parts, right)
    return problem, problem.evaluate(start)


def _shapes(blocks: Sequence[Shape] | None, length: int) -> list[torch.Size]:
    if blocks is not None and not np.iterable(blocks):
        raise InputError(f"blocks must be a list of the blocks' sizes; got {blocks!r}.")
    shapes: list[Any] = [each if np.iterable(each) else [each] for each in ([length] if blocks is None else blocks)]
    for shape in shapes:
        for size in shape:
            require_count("the size of a block", size)
    if (total := sum(map(math.prod, shapes))) != length or not shapes:
        raise InputError(f"the blocks hold {total} numbers, and x0 holds {length}.")
    return [torch.Size(map(int, shape)) for shape in shapes]


def _operators(A: Any, spans: list[slice], x: Tensor, b: Tensor) -> Sequence[Any]:
    if isinstance(A, Sequence) and any(isinstance(a, Operator) or callable(a) or np.ndim(a) == 2 for a in A):
        pairs = enumerate(zip(_one_each("A", A, len(spans)), spans, strict=True))
        return [_linear(f"A's block {index}", each, x[span], b) for index, (each, span) in pairs]
    whole = _linear("A", A, x, b)
    return [whole.columns(span) for span in spans]


def _linear(name: str, given: Any, x: Tensor, b: Tensor) -> Linear:
    linear = as_linear(name, given, x)
    if (rows := linear.shape.numel()) != len(b):
        raise InputError(f"{name} must map {len(x)} numbers to the {len(b)} of b; {name} has shape {(rows, len(x))}.")
    require_adjoint(name, linear)
    return linear


def _one_each(name: str, items: Sequence[Any], count: int) -> Sequence[Any]:
    if len(items) != count:
        raise InputError(
            f"{name} needs one entry for each of the {count} blocks that `blocks` gives; got {len(items)}."
        )
    return items
