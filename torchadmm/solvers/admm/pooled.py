"""The whole objective F = Σfᵢ + g at points that all workers share: its value and its curvature."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime, require_time
from torchadmm.devices import HOST, floats
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import gaussian
from torchadmm.linalg.kernels import total
from torchadmm.metrics.measurement import Measurement, Request, Shares, shared_mean
from torchadmm.penalties.base import Penalty
from torchadmm.solvers.accuracy import FLAT
from torchadmm.terms.smooth import EXHAUSTED, REFUSALS, Smooth
from torchadmm.transport.communicator import Communicator

Sums = tuple[list[float], list[Tensor]]

_MODEL = 6  # a matrix so many times narrower predicts the time of a decomposition, for half a percent of it
_QUICK = 1000  # variables, up to which that time is a fraction of a second


class Point(NamedTuple):
    x: Tensor
    value: float  # F
    magnitude: float  # Σ|fᵢ| + |g|
    gradient: Tensor  # Σ∇fᵢ
    slopes: Tensor  # Σ|∇fᵢ|
    local: list[tuple[float, Tensor]]  # each fᵢ and ∇fᵢ of this rank


class Curvature(NamedTuple):
    shares: Shares
    diagonal: Tensor  # D: that of the Hessian, with a stand-in where it is zero
    stand_in: Tensor  # which is zero elsewhere
    hessians: list[Hessian]  # this rank's


@dataclass(frozen=True)
class Pooled:
    """The methods are collective. A point must have the same bits on every rank."""

    functions: Sequence[Smooth]
    penalty: Penalty
    comm: Communicator
    deadline: float = math.inf  # on this rank's time.monotonic()

    def sum(self, work: Callable[[], Sequence[Tensor | float]], count: int, *like: Tensor) -> Sums:
        """The sums of what `work` returns: `count` numbers, and then tensors that resemble `like`.

        If it raises on one rank, all ranks raise.
        """
        numbers, parts, failure = [0.0] * count, like, None
        try:
            terms = work()
            numbers, parts = floats(*terms[:count]), cast(tuple[Tensor, ...], terms[count:])
        except Exception as error:
            failure = error
        late = isinstance(failure, OutOfTime)
        votes = [late, failure is not None and not late]
        counts, *sums = self.comm.sum(torch.tensor([*votes, *numbers], dtype=torch.float64, device=HOST), *parts)
        anyone_late, anyone_failed, *numbers = counts.tolist()
        if anyone_failed:
            self.comm.raise_together(None if late else failure)
        if anyone_late:
            raise OutOfTime
        return numbers, sums

    def at(self, x: Tensor, *, probing: bool = False) -> Point:
        """If `probing`, x is of our choosing, and a function that refuses it has the value NaN there."""
        local: list[tuple[float, Tensor]] = []

        def evaluate(function: Smooth) -> tuple[float, Tensor]:
            try:
                return function.value_and_gradient(x)
            except REFUSALS as error:
                if probing and not isinstance(error, EXHAUSTED):
                    return math.nan, x
                raise

        def work() -> list[Tensor | float]:
            local.extend(map(evaluate, self.functions))
            values, gradients = [value for value, _ in local], [gradient for _, gradient in local]
            values.append(float(self.penalty_once(x)))
            return [sum(values), sum(map(abs, values)), total(gradients), total(map(torch.abs, gradients))]

        (value, magnitude), (gradient, slopes) = self.sum(work, 2, x, x)
        return Point(x, value, magnitude, gradient, slopes, local)

    def objective(self, x: Tensor, losses: Iterable[float]) -> float:
        """F, from this rank's fᵢ(x). They may be lazy, so that an exception from one reaches all ranks."""
        (loss, penalty), _ = self.sum(lambda: [sum(losses), self.penalty_once(x)], 2)
        return loss + penalty

    def penalty_once(self, x: Tensor) -> Tensor | float:
        """This rank's term of a sum that holds g(x). It is not collective."""
        return self.penalty.value(x) if self.comm.rank == 0 else 0.0

    def curvature(self, request: Request, point: Point, slopes: Tensor) -> Curvature:
        """A coordinate with next to no curvature is given slope²/|F|, which has the right units."""
        scale = self.curvature(Request(), point, slopes).diagonal if request.metric == "nystrom" else None
        hessians: list[Hessian] = []
        measured: list[Measurement] = []

        def work() -> list[Tensor]:
            if request.metric == "full" and self.deadline < math.inf:
                require_time(self.deadline - len(self.functions) * _seconds_to_decompose(point.x))
            hessians.extend(function.hessian(point.x) for function in self.functions)
            measured.append(Measurement(request, hessians, linked=self.comm.size > 1, scale=scale))
            return []

        self.sum(work, 0)
        sums = self.comm.sum(*measured[0].parts)
        curved = sums[0] > (FLAT * point.gradient.square() / point.magnitude).nan_to_num(0.0, 0.0)
        sums[0] = sums[0] * curved
        diagonal = torch.where(curved, sums[0], slopes.square() / point.magnitude).nan_to_num(0.0, 0.0)
        diagonal = diagonal.masked_fill(diagonal == 0, shared_mean(diagonal) or 1.0)
        shares = measured[0].shares(sums, len(self.functions) * self.comm.size, diagonal)
        return Curvature(shares, diagonal, diagonal * ~curved, hessians)


def _seconds_to_decompose(x: Tensor) -> float:
    """A Hessian's eigenvalues cannot be interrupted, so they are begun only if there is time to finish."""
    if len(x) <= _QUICK:
        return 0.0
    model, began = gaussian((len(x) // _MODEL,) * 2, x, 0), time.monotonic()
    torch.linalg.eigh(model).eigenvalues.tolist()
    return (time.monotonic() - began) * _MODEL**3
