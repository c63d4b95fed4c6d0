"""Consensus on any smooth functions: ADMM proposes a solution by its residuals, and Newton's decrement decides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime
from torchadmm.driver.loop import Turn
from torchadmm.driver.stall import Stall
from torchadmm.linalg.kernels import total
from torchadmm.metrics.assembled import LARGEST_MATRIX
from torchadmm.metrics.measurement import Request, Shares
from torchadmm.penalties.base import Penalty
from torchadmm.penalties.joined import project, prox
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.separable import Separable
from torchadmm.result import Iteration, Status
from torchadmm.solvers.accuracy import Scale, shared_norms
from torchadmm.solvers.admm.consensus import ConsensusState
from torchadmm.solvers.admm.hosted import Hosted
from torchadmm.solvers.admm.inner.preconditioners import LARGEST_SKETCH
from torchadmm.solvers.admm.inner.subproblem import InnerSolver, LocalState
from torchadmm.solvers.admm.newton_step import NewtonStep
from torchadmm.solvers.admm.pooled import Curvature, Point, Pooled
from torchadmm.solvers.admm.state import Worker
from torchadmm.solvers.admm.step import step
from torchadmm.solvers.admm.stopping import ResidualTest
from torchadmm.solvers.admm.tuning import ROUGH_RHO, Pacing, Tuning, Variant
from torchadmm.terms.gradient_check import contradicts, verdict
from torchadmm.terms.smooth import Smooth
from torchadmm.transport.communicator import Communicator

RESIDUAL_TOLS = (1e-8, 1e-5)  # for float64 and float32; strict, as a small residual is no certificate
_FIRST_RENEWAL = 8  # the metric is measured again at this iteration, and at 4, 16, 64, ... times it
_FREE_PRODUCTS = 128  # Hessian products that a metric may take before any local step has earned it: a short run's work
_NEWTON_STEPS = 30  # in one review; a few suffice near a minimum, unless the Hessian vanishes there
_PROBES = (1.0, 0.1, 0.01)  # lengths of a step that knows nothing of the penalty, and may overshoot
_SETTLED, _PATIENCE = 2, 8  # looks in a row without progress; the wait between reviews doubles with each
_IDLE = 10  # iterations in which the residuals have not fallen; a change of rho would have come by then


@dataclass
class Reviews:
    """What the reviews of the consensus remember."""

    start: Tensor
    slopes: Tensor  # Σ|∇fᵢ| at the start
    stall: Stall = field(default_factory=Stall)  # of the decrement, since the objective last fell
    lowest: float = math.inf
    earliest: int = 0  # the iteration of the next


@dataclass(kw_only=True)
class ResidualState(ConsensusState):
    curvature: Request  # what the metric came from
    reviews: Reviews
    test: ResidualTest = field(default_factory=ResidualTest)
    steps: float = 0.0  # the local steps so far, for each worker


Tested = TypeVar("Tested", bound=ResidualState)


@dataclass
class ResidualConsensus(Generic[Tested]):
    """Minimise Σfᵢ(x) + g(x)."""

    functions: Sequence[Smooth]
    penalty: Penalty
    solver: InnerSolver
    metric: str  # "auto" buys a better one whenever the local steps have cost as much
    tol: float
    tuning: Tuning
    pacing: Pacing
    comm: Communicator
    discreet: bool = field(default=False, kw_only=True)  # no product with a Hessian may leave a rank
    deadline: float = field(default=math.inf, kw_only=True)  # for work that the functions cannot interrupt

    def step(self, state: Tested, turn: Turn) -> Iteration:
        variant, turn.deadline = self.variant(state), min(turn.deadline, self.deadline)
        splitting = Hosted(self.functions, self.penalty, self.solver, variant.accelerated, turn=turn)
        row = step(splitting, variant, state, turn)
        state.steps += row.inner_steps / (len(self.functions) * self.comm.size)
        return row

    def terminate(self, state: Tested, row: Iteration, last: bool) -> Status | None:
        report, iteration, renews = state.report, row.iteration, self.renews(state) and not last
        small = state.test.passes(report, self.tol, torch.finfo(state.z.dtype).eps)
        due = iteration >= _FIRST_RENEWAL and math.log2(iteration / _FIRST_RENEWAL) % 2 == 0
        slow = state.test.stall.idle >= _IDLE or (due and iteration > _FIRST_RENEWAL)
        slow &= renews and self.variant(state).accelerated and isinstance(self.penalty, Regulariser)
        stale = report.starved and report.accuracy > report.residual and iteration.bit_count() == 1
        try:
            if (small and last) or ((small or slow) and iteration >= state.reviews.earliest):
                return self._review(state, iteration, 1 if last else _NEWTON_STEPS)
            if renews and (due or stale):
                self.renew(state, self._agreed_point(state))
        except OutOfTime:
            return Status.TIME_LIMIT
        return None

    def variant(self, state: Tested) -> Variant:
        return self.tuning.variant(self.pacing, close=state.curvature.metric == "full")

    def renews(self, state: Tested) -> bool:
        """Whether the metric follows the curvature."""
        return self.tuning.rho is None

    def renew(self, state: Tested, point: Point) -> Curvature:
        """Collective. Measure the curvature at a point."""
        request = self._request(state.z, state.steps)
        curvature = self.pooled.curvature(request, point, point.slopes.maximum(state.reviews.slopes))
        if self.renews(state):
            if request.metric == "full" != state.curvature.metric:
                state.rho = self.first_rho(request)
            state.metric, state.curvature = curvature.shares, request
            state.forget()
        return curvature

    def first_rho(self, request: Request) -> float:
        return self.tuning.rho or (1.0 if request.metric == "full" else ROUGH_RHO)

    def first_state(self, x0: Tensor, shares: Shares | None = None) -> ResidualState:
        """Under the given metric, or else the curvature at x0."""
        request, count = self._request(x0, 0.0), len(self.functions)
        state = ResidualState(
            z=x0,
            workers=[Worker(torch.zeros_like(x0)) for _ in self.functions],
            local=[LocalState(x0) for _ in self.functions],
            metric=shares or Shares.uniform(x0.new_ones(()), count, count * self.comm.size),
            curvature=request,
            reviews=Reviews(x0, torch.zeros_like(x0)),
            rho=self.first_rho(request),
        )
        if shares is None and not (request.metric == "scalar" and self.tuning.rho):
            try:
                point = self.pooled.at(x0)
                state.local, state.reviews.slopes = [LocalState(x0, *each) for each in point.local], point.slopes
                state.metric = self.pooled.curvature(request, point, point.slopes).shares
            except OutOfTime:
                self.deadline = 0.0  # the first step ends the run
        return state

    @property
    def pooled(self) -> Pooled:
        return Pooled(self.functions, self.penalty, self.comm, self.deadline)

    def _request(self, z: Tensor, steps: float) -> Request:
        metric, products = self.metric, max(int(steps), _FREE_PRODUCTS)
        if metric == "auto":
            whole = len(z) <= min(products, LARGEST_MATRIX)
            metric = "full" if whole else "nystrom" if products > _FREE_PRODUCTS else "diagonal"
        rank = max(1, min(products, LARGEST_SKETCH // len(z))) if metric == "nystrom" else 0
        # The curvature elsewhere is unknown, so no direction may look flatter than this.
        return Request(metric=metric, rank=rank, precise=z.dtype == torch.float64, own=0.9, floor=1e-4)

    def _agreed_point(self, state: Tested) -> Point:
        """Rank 0's z. Gradients at the ranks' own might cancel where none of them is a solution."""
        state.z = self.comm.first(state.z)
        return self.pooled.at(state.z)

    def _review(self, state: Tested, iteration: int, looks: int) -> Status | None:
        """Judge z by the pooled gradient and curvature there. While it fails, move it by Newton steps that gain."""
        reviews, point = state.reviews, self._agreed_point(state)
        for _ in range(looks if math.isfinite(point.value) else 0):
            curvature = self.renew(state, point)
            scale = Scale.of(point.x, point.magnitude, point.slopes, curvature.diagonal)
            newton = None
            if isinstance(self.penalty, Regulariser):
                newton = NewtonStep(self.pooled, self.penalty, point, curvature, self.discreet)
                move, error = newton.solve()
                if error and newton.recedes(move, error):
                    return Status.DIVERGED
            else:
                error = self._prox_error(state, point, curvature, scale)
            if point.value < reviews.lowest - scale.noise:
                reviews.lowest, reviews.stall = point.value, Stall()
            stalled = reviews.stall.reached(error, _PATIENCE)
            if scale.met(error, self.tol) or (reviews.stall.idle >= _SETTLED and scale.nearly_met(error)):
                return self._verified(point, curvature)
            if stalled or error**2 < torch.finfo(point.x.dtype).tiny / scale.eps:  # underflow would pass for success
                return Status.STALLED
            if newton is None or looks == 1 or reviews.stall.idle >= _SETTLED:
                break
            if (better := newton.search(move, scale, reviews.start)) is None:
                break
            _restart(state, point := better, newton.penalty)
        reviews.earliest = iteration + max(2**reviews.stall.idle, iteration // 4)
        state.test.stall = Stall()
        return None

    def _prox_error(self, state: Tested, point: Point, curvature: Curvature, scale: Scale) -> float:
        """The error under a penalty known by its prox. Σyᵢ is its subgradient at z, but for the z-step's error.

        The diagonal is blind to a flat valley. So Newton's step without g is tried too, projected on g's domain.
        """
        x, (subgradient,) = point.x, self.comm.sum(total(worker.y for worker in state.workers))
        subgradient = subgradient if state.z_error is None else subgradient + state.z_error
        pushed = x + subgradient / curvature.diagonal  # where g is flat, the sum holds nothing but rounding error
        subgradient = self.comm.first(subgradient * (prox(self.penalty, pushed, 1 / curvature.diagonal) != pushed))
        tilted, nothing = point._replace(gradient=point.gradient + subgradient), torch.zeros_like(x)
        (error,) = shared_norms((tilted.gradient, 1 / curvature.diagonal))
        if not (scale.met(error, self.tol) or scale.nearly_met(error)):
            return error
        move, _ = NewtonStep(self.pooled, Separable(nothing, nothing), tilted, curvature, self.discreet).solve()
        for length in _PROBES:
            target = project(self.penalty, x.add(move, alpha=length), curvature.diagonal)
            # g may come without its values, so it counts as at least its tangent.
            unseen = subgradient.dot(target - x) - (self.penalty.value(target) - self.penalty.value(x))
            target, unseen = self.comm.sum(*map(self.comm.from_first, (target, unseen)))
            gain = point.value - self.pooled.at(target, probing=True).value - max(float(unseen), 0.0)
            if gain > scale.significant:
                return math.sqrt(2 * gain)
        return error

    def _verified(self, point: Point, curvature: Curvature) -> Status:
        reach = (point.magnitude / len(point.x) / curvature.diagonal).sqrt().to(point.x.dtype)

        def work() -> list[float]:
            return [sum(contradicts(function.value_and_gradient, point.x, reach) for function in self.functions)]

        (faults,), _ = self.pooled.sum(work, 1)
        return verdict(faults > 0)


def _restart(state: ResidualState, point: Point, penalty: Regulariser) -> None:
    """The yᵢ balance the workers' gradients, and sum to the subgradient of g that is nearest to doing so."""
    excess = state.metric.total.solve(penalty.violation(point.x, point.gradient))
    for worker, local, own, metric in zip(state.workers, state.local, point.local, state.metric.local, strict=True):
        local.x, (local.value, local.gradient) = point.x, own
        worker.y = metric.apply(excess) - local.gradient
    state.z, state.z_error = point.x, None
    state.forget()
