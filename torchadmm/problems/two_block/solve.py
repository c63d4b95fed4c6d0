"""The two-block problem as a Block and a Center of the common step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.agreement import warn_unless_converged
from torchadmm.driver.loop import run
from torchadmm.driver.settings import Settings
from torchadmm.errors import InputError, require_number
from torchadmm.problems.two_block.conditions import require_convergence
from torchadmm.problems.two_block.inputs import as_side, as_start, checked_tol, first_penalty
from torchadmm.problems.two_block.method import Method, Step
from torchadmm.problems.two_block.optimality import Optimality, steer_rho
from torchadmm.problems.two_block.side import Side, SideState
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.admm.diagonal import DiagonalMetric
from torchadmm.solvers.admm.parts import Message, Order, Proposal, Report, Splitting
from torchadmm.solvers.admm.state import State, Worker
from torchadmm.terms.operators import as_linear, source_shape
from torchadmm.transport.communicator import connect

DEFAULT = Method(x=Step(forcing="residual"), z=Step(forcing="residual"), relaxation=1.6)
ANDERSON_MEMORY = 12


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


@dataclass(frozen=True)
class EarlierBlock:
    side: Side
    metric: DiagonalMetric

    def x_step(self, worker: Worker, z: Tensor, order: Order) -> Proposal:
        assert isinstance(worker.local, SideState)
        self.side.solve(worker.local, worker.y, z, order.rho, order.iteration, order.limits)
        return Proposal(order.rho * (worker.local.image - z), worker.local.effort)


@dataclass(frozen=True)
class LaterBlock:
    side: Side
    c: Tensor

    def z_step(self, state: State, message: Message, report: Report, order: Order) -> Tensor:
        limits = self.side.step.limits(order.iteration, report.residual, state.control.first_residual)
        self.side.solve(state.center, message.total, self.c - message.anchor, order.rho, order.iteration, limits)
        return self.c - state.center.image


@dataclass
class TwoBlock:
    x: Side
    z: Side
    c: Tensor
    method: Method
    accelerate: bool
    adapt_rho: bool
    ergodic: bool

    def start(self, y: Tensor, rho: float, tol: float) -> State:
        earlier, later = (self.z, self.x) if self.method.z_first else (self.x, self.z)
        self.splitting = Splitting(
            [EarlierBlock(earlier, DiagonalMetric(y.new_ones(())))],
            LaterBlock(later, self.c),
            self.method.relaxation,
            self.method.dual_step,
            memory=ANDERSON_MEMORY if self.accelerate else 0,
        )
        local, center = earlier.start(), later.start()
        test = Optimality(tol, torch.finfo(y.dtype).eps, max(self.x.natural_rho(), self.z.natural_rho()))
        test.dual.opening = math.hypot(earlier.defect(local, y), later.defect(center, y))
        return State(self.c - center.image, [Worker(y, local)], rho, center=center, problem=(test, [0, 0]))

    def review(self, state: State, report: Report, last: bool) -> Status | None:
        (x, z), y, (test, sums) = self.states(state), state.workers[0].y, state.problem
        violation, *sizes = torch.stack([x.image + z.image - self.c, x.image, z.image]).norm(dim=1).tolist()
        defect = math.hypot(self.x.defect(x, y), self.z.defect(z, y))
        status = test.verdict(violation, max(sizes), defect, float(y.norm()), state.rho, state.iteration)
        if status == Status.CONVERGED:
            status = test.confirm(max(self.x.natural_rho(x.x), self.z.natural_rho(z.x)))
        test.record(state)
        if self.ergodic:
            sums[:] = sums[0] + x.x, sums[1] + z.x
        if self.adapt_rho:
            steer_rho(state, report)
        return status

    def states(self, state: State) -> tuple[Any, Any]:
        pair = state.workers[0].local, state.center
        return pair[::-1] if self.method.z_first else pair

    def point(self, state: State) -> dict[str, Any]:
        x, z = self.states(state)
        return {
            "x": x.x.reshape(self.x.origin.shape).clone(),
            "z": z.x.reshape(self.z.origin.shape).clone(),
            "y": state.workers[0].y.reshape(self.x.linear.shape).clone(),
        }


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
    if rho is not None:
        require_number("rho", rho, above=0)
    first_rho = first_penalty(rho, x.natural_rho(), z.natural_rho())
    require_convergence(x, first_rho, block="x", matrix="M", later=chosen.z_first)
    require_convergence(z, first_rho, block="z", matrix="N", later=not chosen.z_first)

    problem = TwoBlock(x, z, right.reshape(-1), chosen, method is None, method is None and rho is None, ergodic)
    state = problem.start(y.reshape(-1), first_rho, checked_tol(tol, start))
    settings = Settings(
        max_iter=max_iter,
        forcing=(chosen.z if chosen.z_first else chosen.x).sequence,
        time_limit=time_limit,
        callback=None if callback is None else lambda row: callback(Iterate(**vars(row), **problem.point(state))),
    )
    status = run(problem, state, settings, comm)
    point = problem.point(state)
    if ergodic:
        for name, total in zip("xz", state.problem[1], strict=True):
            point[f"{name}_mean"] = (total / state.iteration).reshape(point[name].shape)
    result = TwoBlockResult(
        **point,
        status=status,
        objective=x.term.value(point["x"].reshape(-1)) + z.term.value(point["z"].reshape(-1)),
        n_iter=state.iteration,
        x_solver=x.solver_name if problem.states(state)[0].memory is not None else "closed_form",
        history=state.history,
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
