"""A solver at work on one working set: when it measures curvature, and what it expects of a survey."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchadmm.driver import replica
from torchadmm.driver.loop import Turn
from torchadmm.driver.stall import Stall
from torchadmm.linalg.kernels import total
from torchadmm.linalg.reproducible import dot
from torchadmm.metrics.measurement import Request
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.shard import ShardLoss, fetch
from torchadmm.problems.linear.working_set import Move
from torchadmm.result import Iteration
from torchadmm.solvers.newton.state import Point
from torchadmm.transport.communicator import Communicator


class _HasPoint(Protocol):
    z: Tensor


SolverState = TypeVar("SolverState", bound=_HasPoint)

_STALE = 3e-3  # a relative change of the objective that suggests that the curvature has changed too
_PACE_MEMORY = 5  # iterations; fewer would take a stumble for a trend
_REFINEMENT = 22  # gradients over all features that it costs, with the risk that it fails
_EARLY = 0.3  # of their price, at which each class gets a block of its own: those are far better than a shared one
_GOOD_CONTRACTION = 0.1  # new curvature would hardly improve on this


@dataclass
class Restricted:
    """The problem on a working set."""

    losses: Sequence[ShardLoss]
    penalty: Regulariser
    _sliced: Regulariser | None = None

    def sliced(self, own: slice) -> Regulariser:
        """The penalty on this rank's slice."""
        self._sliced = self._sliced or self.penalty.restrict(own)
        return self._sliced

    def evaluated(self, z: Tensor) -> list[tuple[float, Tensor]]:
        """Each shard's value and gradient."""
        fetch(self.losses, z)
        return [loss.value_and_gradient(z) for loss in self.losses]

    def pooled(
        self, z: Tensor, evaluated: Sequence[tuple[float, Tensor]], comm: Communicator, *more: Tensor
    ) -> tuple[Point, list[Tensor]]:
        """Collective. The point, at rank 0's copy of z, and the sums of `more`."""
        values, gradients = zip(*evaluated, strict=True)
        own = total(gradients), z.new_full((), sum(values)), replica.rider(z, comm)
        gradient, value, rider, *sums = comm.sum(*own, *more)
        return Point.at(self.penalty, replica.adopted(z, rider, comm), gradient, float(value)), sums


class Forecast(NamedTuple):
    """What the iterations expect of the newest point, on the working set alone."""

    error: float = math.inf  # the norm of the violation of optimality
    stalled: bool = False
    gap: float = math.inf
    ceiling: float = math.inf  # a point with a higher objective will be rejected, so its survey changes nothing
    refined: float = math.inf  # the gap of a refined dual point, where that is the quicker way to the tolerance


@dataclass
class Stage(Generic[SolverState]):
    """The work on one working set, under one objective."""

    solver: SolverState
    curvature: Request  # what the present metric came from
    request: Request | None = None  # what the next step measures
    age: int = 0  # iterations since the metric was measured
    measured_at: float = math.inf  # the objective then
    spent: float = 0.0  # modelled seconds on this working set
    error: float = 0.0  # at the last survey, or 0 until the next step tells
    objective: float = math.inf  # the least so far
    products: int = 0  # that conjugate gradients on the pooled Hessian have taken
    pace: float = -1.0  # the recent logarithm of the error's contraction, in each iteration
    stall: Stall = field(default_factory=Stall)
    forecast: Forecast = field(default_factory=Forecast)


@dataclass(frozen=True)
class Strategy(ABC, Generic[SolverState]):
    data: Data
    options: Options
    comm: Communicator

    method: ClassVar[str] = "proximal_newton"

    @abstractmethod
    def begin(
        self, old: Stage[SolverState] | None, move: Move, problem: Restricted, start: Point
    ) -> Stage[SolverState]:
        """Collective. Go on from a surveyed point, after the working set or the objective has changed."""

    @abstractmethod
    def step(self, stage: Stage[SolverState], problem: Restricted, turn: Turn) -> Iteration:
        """One iteration, which leaves a forecast."""

    @abstractmethod
    def try_first(self, stage: Stage[SolverState], guess: Tensor, start: Point, penalty: Regulariser) -> None:
        """Begin the stage at `guess`, in place of the surveyed `start`."""

    @abstractmethod
    def names(self, stage: Stage[SolverState]) -> tuple[str, str]:
        """Those of the metric and of the local solver."""

    def prices(self, stage: Stage[SolverState]) -> tuple[float, float]:
        """The modelled seconds of the next step: under the present curvature, and with what it is to measure."""
        costs, size = self.data.costs.today, len(stage.solver.z)
        plain, request = costs.iteration(size, stage.curvature, smooth=True), stage.request
        return plain, plain + (costs.measurement(size, request) if request and not request.diagonal else 0.0)

    def postpone(self, stage: Stage[SolverState]) -> bool:
        """Drop the request for curvature, if the next step can do without."""
        return False

    def newest(self, stage: Stage[SolverState]) -> Tensor:
        """The latest point that is fit to go on from."""
        return stage.solver.z

    def sources(self, stage: Stage[SolverState], latest: bool = False) -> list[Tensor]:
        """For each shard, the point whose slopes make the best dual point; or the `latest` one that it evaluated."""
        return [stage.solver.z] * len(self.data.shards)

    def retain(self, stage: Stage[SolverState], old: Tensor, new: Tensor) -> Tensor:
        """The next working set, with whatever should stay of the old one."""
        return new

    def opens_with_newton(self, stage: Stage[SolverState]) -> bool:
        """Whether the first iteration on a working set takes a Newton step before its own."""
        return False

    def spares_rounds(self, size: int) -> bool:
        """Whether to measure the Hessian at every point, and to survey only the last."""
        return bool(self.options.exact or self.data.costs.latency) and self.data.costs.dwarfed(size)

    @property
    def smallest_set(self) -> int:
        return self.data.costs.first_size()

    def _refined_gap(
        self, stage: Stage[SolverState], point: Point, penalty: Regulariser, gap: float, contraction: float
    ) -> float:
        """If the gap is far from the tolerance at the present pace, what is left of it inside the dual ball."""
        stage.pace += (math.log(min(max(contraction, 1e-3), 10.0)) - stage.pace) / _PACE_MEMORY
        costs = self.data.costs
        price = _REFINEMENT * costs.iteration(costs.features) / costs.iteration(len(point.z))
        gap /= (1 - math.sqrt(min(gap, 0.98))) ** 2  # the estimate saturates at 1, as the dual point shrinks to nothing
        slow = stage.curvature.metric != "full" and gap * math.exp(price * min(stage.pace, 0.0)) > self.options.tol
        if not (slow and point.penalty) or costs.hinged or penalty.curvature.any():
            return math.inf
        inside = point.gradient - penalty.violation(torch.zeros_like(point.z), point.gradient)
        return (point.penalty + dot(inside, point.z)) / (abs(point.objective) or 1.0)

    def _worth_measuring(
        self,
        stage: Stage[SolverState],
        new: Request,
        each: float,
        objective: float,
        contraction: float,
        gap: float,
        poor: bool = False,
        smooth: bool = False,
    ) -> bool:
        """Rent or buy: measure the curvature again once iterations, at `each`, have cost as much as that would."""
        old, price = stage.curvature, self.data.costs.measurement(len(stage.solver.z), new)
        rent = _EARLY * price if (old.metric, new.metric) == ("kronecker", "blocks") else price
        if smooth and new.metric != "full":  # the curvature settles as the run goes on
            rent = max(rent, stage.spent - (stage.age + 1) * each)
        paid = (stage.age + 1) * each >= rent and (contraction > _GOOD_CONTRACTION or 4 * price < each)
        better = new.metric != old.metric or new.fraction >= 2 * old.fraction or new.precise > old.precise
        nearly_done = gap * min(contraction, 1.0) ** (2 * price / each) < self.options.tol
        stale = not self.data.loss.quadratic and abs(objective - stage.measured_at) > _STALE * abs(objective)
        return paid and (stale or ((better or poor or new.rank > old.rank) and not nearly_done))


def estimate_gap(point: Point, penalty: Regulariser, weak: bool = True) -> float:
    """The relative duality gap on the working set, to first order, from the gradient alone."""
    if penalty.absent:
        return math.inf
    if penalty.smooth:
        return point.excess / (abs(point.objective) or 1.0)
    settled = point.violation * penalty.settled(point.z, weak)  # a survey's dual point removes these
    dual = settled - point.gradient
    value, pairing = point.penalty, dot(dual, point.z)
    loss = point.objective - value
    gaps = [value + penalty.conjugate(s * dual) - s * pairing + (1 - s) ** 2 * loss for s in penalty.dual_scales(dual)]
    return (max(min(gaps), 0.0) + dot(settled, settled)) / (abs(point.objective) or 1.0)
