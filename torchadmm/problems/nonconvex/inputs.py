"""From a user's arrays and functions to a checked problem."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError, require_count
from torchadmm.linalg.operators import Operator, as_matrix, as_operator, as_tensor
from torchadmm.penalties.base import Penalty
from torchadmm.problems.consensus import Shaped, checked_penalty
from torchadmm.solvers.nonconvex.adaptive import Problem
from torchadmm.solvers.nonconvex.blocks import Block, Point
from torchadmm.terms.smooth import Autograd

Shape = int | Sequence[int]


def checked_problem(
    f: Callable[[Tensor], Any],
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
    parts = []
    for span, shape, operator, given in zip(spans, shapes, operators, penalties, strict=True):
        checked = checked_penalty(given, x[span].view(shape))
        parts.append(Block(span, operator, checked if len(shape) == 1 else Shaped(checked, shape), prox_step))

    evaluate = _evaluator(f, gradient, x.shape)
    vanishing = torch.finfo(x.dtype).eps ** 2  # with such a step, a prox is the projection on its domain
    start = evaluate(torch.cat([part.penalty.prox(x[part.span], vanishing) for part in parts]))
    if not (math.isfinite(start.value) and start.gradient.isfinite().all()):
        raise InputError("f or its gradient is NaN or infinite at x0.")
    return Problem(evaluate, parts, right), start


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


def _operators(A: Any, spans: list[slice], x: Tensor, b: Tensor) -> list[Operator]:
    operators: list[Operator]
    if isinstance(A, Operator) and not hasattr(A, "columns"):
        A = [A]
    if isinstance(A, Sequence) and any(isinstance(each, Operator) or np.ndim(each) == 2 for each in A):
        operators = [as_operator(each, x) for each in _one_each("A", A, len(spans))]
    else:
        matrix = as_matrix(A, x.device)
        if matrix.shape != (len(b), len(x)):
            raise InputError(f"A has shape {matrix.shape}, but b and x0 call for {(len(b), len(x))}.")
        operators = [matrix.columns(torch.arange(span.start, span.stop, device=x.device)) for span in spans]

    for index, (operator, span) in enumerate(zip(operators, spans, strict=True)):
        block = torch.ones_like(x[span])
        misfit = f"A's block {index} must map {len(block)} numbers to the {len(b)} of b, and its adjoint back"
        try:
            image, pull = operator.apply(block), operator.adjoint(torch.ones_like(b))
        except (RuntimeError, ValueError, IndexError) as error:
            raise InputError(f"{misfit}: {error}") from error
        if (image.shape, pull.shape) != (b.shape, block.shape):
            raise InputError(f"{misfit}; they return shapes {tuple(image.shape)} and {tuple(pull.shape)}.")
        if not image.isfinite().all():
            raise InputError(f"A's block {index} holds NaN or infinite values.")
    return operators


def _one_each(name: str, items: Sequence[Any], count: int) -> Sequence[Any]:
    if len(items) != count:
        raise InputError(
            f"{name} needs one entry for each of the {count} blocks that `blocks` gives; got {len(items)}."
        )
    return items


def _evaluator(
    f: Callable[[Tensor], Any], gradient: Callable[[Tensor], Any] | None, shape: torch.Size
) -> Callable[[Tensor], Point]:
    if not callable(f) or not (gradient is None or callable(gradient)):
        raise InputError("f, and gradient if it is given, must be functions of x.")
    if gradient is None:

        def traced(x: Tensor) -> Tensor:
            value = f(x)
            if not getattr(value, "requires_grad", False):  # every feasible point would pass for stationary
                raise InputError("autograd cannot trace f's value back to x: use torch operations, or give gradient.")
            return value

        function = Autograd(traced, shape)
        return lambda x: Point(x, *function.value_and_gradient(x))

    def evaluate(x: Tensor) -> Point:
        value, slope = f(x), as_tensor(gradient(x), x.device, x.dtype)
        if math.prod(np.shape(value)) != 1:
            raise InputError(f"f must return one number; it returned shape {tuple(np.shape(value))}.")
        if slope.shape != shape:
            raise InputError(f"gradient must return the shape of x, {tuple(shape)}; got {tuple(slope.shape)}.")
        return Point(x, float(value), slope.clone())  # the caller may reuse its buffer

    return evaluate
