"""The two-block problem as a splitting for the common step, and the checks that sharing has in common with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.loop import Run, Turn, warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_number
from torchadmm.linalg.operators import as_floats
from torchadmm.metrics.measurement import Shares
from torchadmm.problems.two_block.conditions import require_convergence
from torchadmm.problems.two_block.method import Method, Step
from torchadmm.problems.two_block.optimality import Optimality, steer_rho
from torchadmm.problems.two_block.side import Side, SideState
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.parts import Instruction, Pacing, Proposal, Variant
from torchadmm.solvers.admm.state import Message, State, Worker
from torchadmm.solvers.admm.step import step
from torchadmm.terms.functions import as_term
from torchadmm.terms.operators import as_linear, require_adjoint, source_shape
from torchadmm.transport.rendezvous import connect

DEFAULT = Method(x=Step(forcing="residual"), z=Step(forcing="residual"), relaxation=1.6)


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


@dataclass(kw_only=True)
class TwoBlockState(State):
    earlier: SideState
    later: SideState
    test: Optimality
    sums: tuple[Tensor, Tensor] | None  # of x and of z, for the ergodic means


@dataclass(frozen=True)
class TwoBlock:
    """The step calls the earlier of the two blocks x, and c less the later one's image z."""

    earlier: Side
    later: Side
    c: Tensor
    method: Method
    accelerate: bool
    adapt_rho: bool
    extras: ClassVar[int] = 0

    def init(self, y: Tensor, rho: float, tol: float, ergodic: bool) -> TwoBlockState:
        earlier, later = self.earlier.start(), self.later.start()
        test = Optimality(tol, torch.finfo(y.dtype).eps, max(self.earlier.natural_rho(), self.later.natural_rho()))
        test.dual.initial = math.hypot(self.earlier.stationarity(earlier, y), self.later.stationarity(later, y))
        return TwoBlockState(
            z=self.c - later.image,
            workers=[Worker(y)],
            metric=Shares.uniform(y.new_ones(())),
            rho=rho,
            earlier=earlier,
            later=later,
            test=test,
            sums=(y.new_zeros(()), y.new_zeros(())) if ergodic else None,
        )

    def step(self, state: TwoBlockState, turn: Turn) -> Iteration:
        method, pacing = self.method, Pacing(forcing=self.earlier.step.sequence)
        variant = Variant(
            pacing=pacing, relaxation=method.relaxation, dual_step=method.dual_step, accelerated=self.accelerate
        )
        return step(self, variant, state, turn)

    def x_step(self, state: TwoBlockState, worker: int, instruction: Instruction) -> Proposal:
        own, y = state.earlier, state.workers[0].y
        self.earlier.solve(own, y, state.z, state.rho, instruction.iteration, instruction.limits)
        return Proposal(own.image - state.z, own.effort)

    def z_step(self, state: TwoBlockState, message: Message, iteration: int) -> Tensor:
        limits = self.later.step.limits(iteration, state.report.residual, state.control.first_residual)
        self.later.solve(state.later, message.total, self.c - message.anchor, state.rho, iteration, limits)
        return self.c - state.later.image

    def terminate(self, state: TwoBlockState, row: Iteration, last: bool) -> Status | None:
        earlier, later, y, test = state.earlier, state.later, state.workers[0].y, state.test
        terms = torch.stack([earlier.image + later.image - self.c, earlier.image, later.image])
        violation, *sizes = terms.norm(dim=1).tolist()
        stationarity = math.hypot(self.earlier.stationarity(earlier, y), self.later.stationarity(later, y))
        status = test.verdict(violation, max(sizes), stationarity, float(y.norm()), state.rho, row.iteration)
        if status == Status.CONVERGED:
            status = test.confirm(max(self.earlier.natural_rho(earlier.x), self.later.natural_rho(later.x)))
        test.record(row, later.effort)
        if state.sums is not None:
            (_, x), (_, z) = self.blocks(state)
            state.sums = state.sums[0] + x.x, state.sums[1] + z.x
        if self.adapt_rho:
            steer_rho(state)
        return status

    def blocks(self, state: TwoBlockState) -> list[tuple[Side, SideState]]:
        """The user's x, then the user's z."""
        return [(self.earlier, state.earlier), (self.later, state.later)][:: -1 if self.method.z_first else 1]

    def point(self, state: TwoBlockState) -> dict[str, Any]:
        x, z = (own.x.reshape(side.origin.shape).clone() for side, own in self.blocks(state))
        return {"x": x, "z": z, "y": state.workers[0].y.reshape(self.blocks(state)[0][0].linear.shape).clone()}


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
    comm = connect(device=x0.device if isinstance(x0, Tensor) else None)
    if not (method is None or isinstance(method, Method)):
        raise InputError(f"method must be a preset such as torchadmm.methods.exact(), or None; got {method!r}.")
    chosen, start = method or DEFAULT, as_start("x0", x0, comm.device)
    x_dual, z_dual = (chosen.dual_step, 1.0) if chosen.z_first else (1.0, chosen.dual_step)
    x = as_side("f", f, "M", M, start, chosen.x, x_dual)
    image = x.linear.apply(start.reshape(-1)).reshape(x.linear.shape)
    right, y = _like_constraint("c", c, image), _like_constraint("y0", 0.0 if y0 is None else y0, image)
    z = as_side("g", g, "N", N, _z_start(z0, N, right - image), chosen.z, z_dual)
    if z.linear.shape.numel() != image.numel():
        raise InputError(f"M·x has {image.numel()} entries, and N·z has {z.linear.shape.numel()}.")
    require_number("rho", rho, above=0, optional=True)
    first_rho = first_penalty(rho, x.natural_rho(), z.natural_rho())
    require_convergence(x, first_rho, block="x", matrix="M", later=chosen.z_first)
    require_convergence(z, first_rho, block="z", matrix="N", later=not chosen.z_first)

    earlier, later = (z, x) if chosen.z_first else (x, z)
    problem = TwoBlock(earlier, later, right.reshape(-1), chosen, method is None, method is None and rho is None)
    state = problem.init(y.reshape(-1), first_rho, checked_tol(tol, start.dtype), ergodic)
    shown = None if callback is None else lambda row: callback(Iterate(**vars(row), **problem.point(state)))
    run = Run(state, comm).iterate(problem, Settings(max_iter=max_iter, time_limit=time_limit, callback=shown))
    point = problem.point(state)
    for name, total in zip("xz", state.sums or (), strict=False):
        point[f"{name}_mean"] = (total / len(run.history)).reshape(point[name].shape)
    result = TwoBlockResult(
        **point,
        objective=x.term.value(point["x"].reshape(-1)) + z.term.value(point["z"].reshape(-1)),
        x_solver=x.solver_name if problem.blocks(state)[0][1].memory is not None else "closed_form",
        **run.facts(),
    )
    warn_unless_converged(result)
    return result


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
    term = as_term(name, function, start)
    if term.penalty is not None and step.solver not in ("auto", "gradient"):
        raise InputError(f"{name} holds a penalty, which the solver {step.solver!r} cannot take: use 'auto'.")
    if term.smooth and term.smooth.quadratic and (step.model, step.eta or 1, step.correction or 0) == ("hessian", 1, 0):
        step = replace(step, model="exact", eta=None, correction=None)  # the same step, less one gradient
    return Side(term, linear, start, step, dual_step)


def first_penalty(rho: float | None, *curvatures: float) -> float:
    """The given rho, or else the first curvature that is not zero, within the range in which rho can adapt."""
    return float(rho or min(max(next(filter(None, curvatures), 1.0), 1e-11), 1e11))
