"""Regularisation paths: one dataset, under a falling sequence of strengths."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace

import torch
from torch import Tensor

from torchadmm.driver.loop import Run
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.separable import Separable
from torchadmm.problems.linear import compression
from torchadmm.problems.linear.cost import Costs
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.problem import linear_problem
from torchadmm.result import Result, Status
from torchadmm.terms.losses import Hinged
from torchadmm.transport.communicator import Communicator

Family = Callable[[float], Regulariser]  # the penalty at each alpha

_FIRST_SIZE = 32
_LOG_RANGE = 690.0
MARGIN = 1e-6  # so that rounding cannot wake a coefficient at the largest alpha
_HINGED_MARGIN = 2e-3  # there the optimum jumps, and both sides of the jump are within the tolerance
_RESTART_STIFFNESS = 10.0  # a splitting that is stiff enough to finish is too stiff to move
_NULL_TOL = 1e-10  # the largest alpha comes from a gradient, which is less accurate than the objective
_TOKEN = 1e-100  # a strength that keeps a coefficient out of the working set, and adds nothing to the objective
_ROUNDING_SHARE = 0.01  # of the tolerance. Once compression may cost more, the path goes on with the rows themselves


class _PathCosts(Costs):
    """What is cheap in one fit, a generous working set or digits beyond the tolerance, a path pays at every alpha."""

    @property
    def negligible(self) -> bool:
        return False

    def method(self, smooth: bool) -> str:
        """From a warm start, one or two Newton steps finish an alpha, and ADMM would begin with one of them."""
        return "proximal_newton"

    def first_size(self) -> int:
        return super().first_size() if self.sparse else min(super().first_size(), _FIRST_SIZE)


def _for_a_path(data: Data) -> Data:
    return replace(data, costs=_PathCosts(**asdict(data.costs)))


def null_model(data: Data, family: Family, options: Options, comm: Communicator) -> tuple[Tensor, float]:
    """Collective. The fit with penalised coefficients as near zero as allowed, and the least alpha that gives it."""
    penalty = family(1.0)
    held = ~penalty.unpenalised
    far = torch.full_like(held, math.inf, dtype=torch.float64)
    rest, lower, upper = (penalty.prox(point, 0.0) for point in (torch.zeros_like(far), -far, far))
    bounds = torch.where(held, rest, torch.stack([lower, upper]))
    null = Separable(held.double() * _TOKEN, torch.zeros_like(far), bounds)
    hinged = isinstance(data.loss, Hinged)
    tol, margin = (options.tol, _HINGED_MARGIN) if hinged else (min(options.tol, _NULL_TOL), MARGIN)
    problem = linear_problem(_for_a_path(data), null, replace(options, tol=tol), comm)
    run = Run(problem.init(None), comm).iterate(problem, replace(options.settings, callback=None))
    if run.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    z, gradient = run.state.best.z, run.state.best.gradient * problem.usable
    low, high = -_LOG_RANGE, _LOG_RANGE
    while high - low > MARGIN / 10:
        middle = (low + high) / 2
        moves = family(math.exp(middle)).violation(z, gradient)[held].any()
        low, high = (middle, high) if moves else (low, middle)
    alpha = math.exp(high + margin) if low > -_LOG_RANGE else 0.0
    return data.to_user(z), alpha


def follow(
    data: Data, family: Family, alphas: Sequence[float], options: Options, comm: Communicator, start: Tensor | None
) -> Iterator[Result]:
    """Collective. The fit at each alpha in turn, each going on from the state that the last one left."""
    data = _for_a_path(data)
    short = data if options.required_method == "admm" else compression.compressed(data, len(alphas))
    problem = linear_problem(short, family(alphas[0]), options, comm)
    state = problem.init(start)
    known: deque[tuple[float, Tensor]] = deque(maxlen=2)
    for alpha in alphas:
        if known:
            penalty = family(alpha)
            if state.multipliers is not None:
                state.multipliers.stiffness = min(state.multipliers.stiffness, _RESTART_STIFFNESS)
            problem.retarget(state, penalty, _extrapolate(known, alpha, data, penalty))
        run = Run(state, comm).iterate(problem, options.settings)
        inexact = compression.rounding(state.best.z) > _ROUNDING_SHARE * options.tol * state.objective
        if problem.data is not data and inexact and run.status != Status.INTERRUPTED:
            problem = linear_problem(data, problem.penalty, options, comm)
            state = problem.init(state.best.model)
            run = Run(state, comm).iterate(problem, options.settings)
        if run.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        known.append((alpha, state.best.z))
        yield problem.outcome(run)
        options = options.restarted()


def _extrapolate(
    known: Sequence[tuple[float, Tensor]], alpha: float, data: Data, penalty: Regulariser
) -> Tensor | None:
    """A least-squares path is linear in alpha between changes of support; others are closer to linear in its log."""
    (older_alpha, older), (last_alpha, last) = known[0], known[-1]
    if not older_alpha > last_alpha > alpha > 0:
        return None
    before, now, then = (a if data.loss.quadratic else math.log(a) for a in (older_alpha, last_alpha, alpha))
    guess = torch.lerp(older, last, 1 + min((now - then) / (before - now), 2.0))
    return penalty.prox(guess.masked_fill_((last == 0) | (penalty.kinked & (guess * last < 0)), 0.0), 0.0)
