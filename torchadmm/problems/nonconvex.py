"""Weakly convex problems in any number of blocks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.loop import Run, warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_choice, require_count, require_number
from torchadmm.linalg.kernels import total
from torchadmm.linalg.operators import as_floats, as_tensor
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.standard import as_penalty
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.nonconvex.adaptive import AdaptiveADMM
from torchadmm.solvers.nonconvex.schedules import Equilibrated, Published
from torchadmm.solvers.nonconvex.state import Block, EvaluatedPoint, Problem
from torchadmm.terms.functions import Function, LeastSquares, SmoothFunction, as_smooth
from torchadmm.terms.operators import Linear, MatrixFree, Operator, as_linear, require_adjoint
from torchadmm.terms.timed import Timed
from torchadmm.transport.communicator import Communicator

Shape = int | Sequence[int]


@documented
@dataclass(frozen=True, kw_only=True)
class NonconvexResult(Result):
    """The outcome of `solve_nonconvex`: a point with its certificate."""

    y: Tensor = field(repr=False)
    residual: Tensor = field(repr=False)
    stationarity: float
    infeasibility: float

    @property
    def message(self) -> str:
        text = super().message
        if self.status == Status.STALLED:
            text = (
                f"Did not converge: x stopped moving after {self.n_iter} iterations. The constraints may have no "
                "solution, f may not be smooth, a fixed rho may be too small, or tol may be below the rounding error."
            )
        elif self.status == Status.DIVERGED:
            text += " If it has one, bound x with a penalty or raise rho."
        elif self.status == Status.MAX_ITER and self.history[-1].rho > 1e6 * self.history[0].rho:
            text += f" But rho has grown to {self.history[-1].rho:.0e}, so the constraints may have no solution."
        return f"{text} Stationarity {self.stationarity:.1e}, infeasibility {self.infeasibility:.1e}."


@documented
def solve_nonconvex(
    f: Function,
    x0: Any,
    A: Any,
    b: Any,
    *,
    blocks: Sequence[Shape] | None = None,
    penalty: Penalty | Sequence[Penalty | None] | None = None,
    gradient: Callable[[Tensor], Any] | None = None,
    tol: float | None = None,
    feasibility_tol: float | None = None,
    max_iter: int = 10_000,
    x_solver: str = "gradient",
    rho: float = 1.0,
    adapt_rho: bool = True,
    prox_step: float = 10.0,
    update_threshold: float = 1.0,
    update_delay: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iteration], None] | None = None,
) -> NonconvexResult:
    """Find a stationary point of f(x) + Σhₜ(xₜ) subject to Ax = b, by the adaptive proximal ADMM of Maia et al."""
    require_choice("x_solver", x_solver, ["gradient", "accelerated"])
    settings = Settings(max_iter=max_iter, time_limit=time_limit, callback=callback)
    for name, value in {"rho": rho, "prox_step": prox_step, "update_threshold": update_threshold}.items():
        require_number(name, value, above=0)
    for name, given in {"tol": tol, "feasibility_tol": feasibility_tol, "update_delay": update_delay}.items():
        require_number(name, given, above=0, optional=True)

    # These are in the user's units, so to set any of them is to ask for the method as published.
    untuned = (rho, adapt_rho, prox_step, update_threshold, update_delay) == (1.0, True, 10.0, 1.0, None)
    schedule = Equilibrated() if untuned else Published(adapt_rho, update_threshold, update_delay)

    with torch.no_grad():
        problem, start = _checked_problem(f, gradient, x0, A, b, blocks, penalty, float(prox_step), settings.deadline)
        solver = AdaptiveADMM(
            problem=problem,
            schedule=schedule,
            accelerated=x_solver == "accelerated",
            relative_tol=checked_tol(None, start.x.dtype, schedule.tols),
            tol=tol,
            feasibility_tol=feasibility_tol or tol,
        )
        state = solver.first_state(start, float(rho))
        run = Run(state, Communicator(start.x.device)).iterate(solver, settings)
        residual = problem.residual(state.point, state.multiplier, state.subgradient)
        result = NonconvexResult(
            x=state.point.x,
            y=state.multiplier,
            residual=residual,
            stationarity=residual.double().norm().item(),
            infeasibility=state.violation.double().norm().item(),
            objective=state.point.value + problem.penalty(state.point.x),
            x_solver=x_solver,
            **run.facts(),
        )
    warn_unless_converged(result)
    return result


def _checked_problem(
    f: Function,
    gradient: Callable[[Tensor], Any] | None,
    x0: Any,
    A: Any,
    b: Any,
    blocks: Sequence[Shape] | None,
    penalty: Penalty | Sequence[Penalty | None] | None,
    prox_step: float,
    deadline: float,
) -> tuple[Problem, EvaluatedPoint]:
    """The problem, and its starting point: x0, moved into the penalties' domains."""
    x = as_floats(x0, x0.device if isinstance(x0, Tensor) else torch.device("cpu"))
    right = torch.atleast_1d(as_tensor(b, x.device, x.dtype))
    for name, vector in {"x0": x, "b": right}.items():
        if vector.ndim != 1 or not vector.isfinite().all():
            raise InputError(f"{name} must be a vector of finite numbers; its shape is {tuple(vector.shape)}.")

    shapes = _shapes(blocks, len(x))
    spans = [slice(*ends) for ends in pairwise(accumulate(map(math.prod, shapes), initial=0))]
    whole, operators = _operators(A, spans, x, right)
    penalties = _one_each("penalty", penalty if isinstance(penalty, Sequence) else [penalty] * len(spans), len(spans))
    parts = [
        Block(span, operator, as_penalty(given, x[span].view(shape)), prox_step, x.new_ones(()), x.new_zeros(()))
        for span, shape, operator, given in zip(spans, shapes, operators, penalties, strict=True)
    ]
    vanishing = torch.finfo(x.dtype).eps ** 2  # with such a step, a prox is the projection on its domain
    start = torch.cat([part.penalty.prox(x[part.span], vanishing) for part in parts])

    if gradient is not None or not isinstance(f, SmoothFunction | LeastSquares):
        if not callable(f) or not (gradient is None or callable(gradient)):
            raise InputError("f, and gradient if it is given, must be functions of x.")
        f = SmoothFunction(f, gradient=gradient)
    function = as_smooth("f", f, start, deadline=deadline)
    point = EvaluatedPoint(start, *function.value_and_gradient(start))
    return Problem(Timed(function, deadline), parts, whole, right, start), point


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


def _operators(A: Any, spans: list[slice], x: Tensor, b: Tensor) -> tuple[Operator, Sequence[Operator]]:
    """The whole map, and each block's."""
    if not (isinstance(A, Sequence) and any(isinstance(a, Operator) or callable(a) or np.ndim(a) == 2 for a in A)):
        whole = _linear("A", A, x, b)
        return whole, [whole.columns(span) for span in spans]
    pairs = enumerate(zip(_one_each("A", A, len(spans)), spans, strict=True))
    parts = [_linear(f"A's block {index}", each, x[span], b) for index, (each, span) in pairs]
    joined = MatrixFree(
        lambda v: total(part.apply(v[span]) for part, span in zip(parts, spans, strict=True)),
        lambda y: torch.cat([part.adjoint(y) for part in parts]),
    )
    return joined, parts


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
