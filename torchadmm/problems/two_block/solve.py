"""`solve_two_block`, and the checks that sharing has in common with it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime, end, until
from torchadmm.descriptions import documented
from torchadmm.driver.loop import Run, warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_number
from torchadmm.linalg.operators import as_floats
from torchadmm.problems.two_block.conditions import require_convergence
from torchadmm.problems.two_block.formulation import Formulation
from torchadmm.problems.two_block.method import AUTOMATIC, Method, Step
from torchadmm.problems.two_block.problem import TwoBlock, TwoBlockState
from torchadmm.problems.two_block.side import Side
from torchadmm.problems.two_block.weights import secant_rho
from torchadmm.result import Iteration, Result
from torchadmm.solvers.admm.tuning import Pacing, Variant
from torchadmm.terms.functions import as_term
from torchadmm.terms.operators import as_linear, require_adjoint, source_shape
from torchadmm.transport.rendezvous import connect

DEFAULT = Method(x=AUTOMATIC, z=AUTOMATIC, relaxation=1.6)


@documented
@dataclass(frozen=True, kw_only=True)
class TwoBlockResult(Result):
    """The outcome of `solve_two_block`."""

    z: Tensor = field(repr=False)
    y: Tensor = field(repr=False)
    x_mean: Tensor | None = field(default=None, repr=False)
    z_mean: Tensor | None = field(default=None, repr=False)


@documented
@dataclass(kw_only=True)
class Iterate(Iteration):
    """What a callback is shown: the history's row, and the point that the iteration ended on."""

    x: Tensor
    z: Tensor
    y: Tensor


@documented
def solve_two_block(
    f: Any,
    g: Any,
    x0: Tensor,
    *,
    M: Any = 1.0,
    N: Any = -1.0,
    c: Any = 0.0,
    z0: Tensor | None = None,
    y0: Tensor | None = None,
    method: Method | None = None,
    rho: float | None = None,
    tol: float | None = None,
    max_iter: int = 5000,
    ergodic: bool = False,
    time_limit: float | None = None,
    callback: Callable[[Iterate], None] | None = None,
) -> TwoBlockResult:
    """Minimise f(x) + g(z) subject to M·x + N·z = c."""
    settings = Settings(max_iter=max_iter, time_limit=time_limit)
    comm = connect(device=x0.device if isinstance(x0, Tensor) else None)
    if not (method is None or isinstance(method, Method)):
        raise InputError(f"method must be a preset such as torchadmm.methods.exact(), or None; got {method!r}.")
    require_number("rho", rho, above=0, optional=True)
    chosen, start, adaptive = method or DEFAULT, as_start("x0", x0, comm.device), method is None and rho is None
    with until(settings.deadline):
        x_dual, z_dual = (chosen.dual_step, 1.0) if chosen.z_first else (1.0, chosen.dual_step)
        x = as_side("f", f, "M", M, start, chosen.x, x_dual)
        image = x.linear.apply(start.reshape(-1)).reshape(x.linear.shape)
        right, y = _like_constraint("c", c, image), _like_constraint("y0", 0.0 if y0 is None else y0, image)
        z = as_side("g", g, "N", N, _z_start(z0, N, right - image), chosen.z, z_dual)
        form, first_rho = _formulate(x, z, right.reshape(-1), chosen, rho, adaptive)
        state = TwoBlockState.start(form, y.reshape(-1), first_rho, checked_tol(tol, start.dtype), adaptive, ergodic)
        if callback is not None:
            settings = replace(settings, callback=_showing(callback, state))
        variant = Variant(
            pacing=Pacing(forcing=form.sides[0].step.sequence),
            relaxation=chosen.relaxation,
            dual_step=chosen.dual_step,
            # Changing weights leave the accelerator no time to learn, and a transform costs less than its memory.
            accelerated=method is None and not (adaptive and (form.reweighs or form.sides[0].inner.convolves)),
        )
        run = Run(state, comm).iterate(TwoBlock(variant, adaptive, settings.deadline), settings)
    means: dict[str, Any] = {
        f"{name}_mean": total / len(run.history) for name, total in zip("xz", state.sums or (), strict=False)
    }
    result = TwoBlockResult(
        **state.point(),
        **means,
        objective=sum(side.term.value(x) for side, x in state.stated),
        x_solver=(state.later if form.z_first else state.earlier).solver,
        **run.facts(),
    )
    warn_unless_converged(result)
    return result


def _formulate(
    x: Side, z: Side, c: Tensor, method: Method, rho: float | None, adaptive: bool
) -> tuple[Formulation, float]:
    """The problem that the iterations will see, and their first rho."""
    if z.linear.shape.numel() != len(c):
        raise InputError(f"M·x has {len(c)} entries, and N·z has {z.linear.shape.numel()}.")
    form = Formulation.improved(x, z, c) if adaptive else Formulation.as_stated(x, z, c, method.z_first)
    curvatures = [side.natural_rho() for side in form.sides[:: -1 if form.z_first else 1]]
    first = first_penalty(rho, *curvatures, secant_rho(form.sides) if adaptive and not any(curvatures) else 0.0)
    with suppress(OutOfTime):
        require_convergence(x, first, block="x", matrix="M", later=method.z_first)
        require_convergence(z, first, block="z", matrix="N", later=not method.z_first)
    return form, first


def _showing(callback: Callable[[Iterate], None], state: TwoBlockState) -> Callable[[Iteration], None]:
    def show(row: Iteration) -> None:
        with until(math.inf):  # the user's code may call a solver of its own
            callback(Iterate(**vars(row), **state.point()))

    return show


def _like_constraint(name: str, given: Any, image: Tensor) -> Tensor:
    values = as_start(name, given, image.device).to(image.dtype)
    if values.numel() not in (1, image.numel()) or (min(values.ndim, image.ndim) > 1 and values.shape != image.shape):
        raise InputError(f"{name} has the shape {tuple(values.shape)}, and M·x has {tuple(image.shape)}.")
    return values.reshape(-1).expand(image.numel()).reshape(image.shape).contiguous()


def _z_start(z0: Tensor | None, N: Any, remainder: Tensor) -> Tensor:
    """The given start, or one that satisfies the constraint if N is a number, or else zero."""
    if z0 is not None:
        return as_start("z0", z0, remainder.device).to(remainder.dtype)
    zeros = remainder.new_zeros(source_shape("N", N, remainder))
    multiple = as_linear("N", N, zeros).multiple
    return remainder / multiple if multiple else zeros


def as_start(name: str, given: Any, device: torch.device) -> Tensor:
    start = as_floats(given, device)
    if start.numel() == 0 or not start.isfinite().all():
        raise InputError(f"{name} must hold one or more numbers, all finite.")
    return start.contiguous()


def as_side(
    name: str, function: Any, matrix_name: str, matrix: Any, start: Tensor, step: Step, dual_step: float = 1.0
) -> Side:
    linear = as_linear(matrix_name, matrix, start)
    require_adjoint(matrix_name, linear)
    if linear.shape.numel() == 0:
        raise InputError(f"{matrix_name} has no rows.")
    if linear.multiple == 0:
        raise InputError(f"{matrix_name} must not be 0: to fix the other side of the constraint, use Box(b, b).")
    term = as_term(name, function, start, deadline=end())
    if term.penalty is not None and step.solver not in ("auto", "gradient"):
        raise InputError(f"{name} holds a penalty, which the solver {step.solver!r} cannot take: use 'auto'.")
    if term.smooth and term.smooth.quadratic and (step.model, step.eta or 1, step.correction or 0) == ("hessian", 1, 0):
        step = replace(step, model="exact", eta=None, correction=None)  # the same step, less one gradient
    return Side.of(term, linear, start, step, dual_step)


def first_penalty(rho: float | None, *curvatures: float) -> float:
    """The given rho, or else the first curvature that is not zero."""
    return float(rho or next(filter(None, curvatures), 1.0))
