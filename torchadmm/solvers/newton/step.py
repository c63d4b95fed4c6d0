"""One iteration of proximal Newton: a damped step on the model, and its line search.

The line search lags by one iteration. The all-reduce brings the objective and the gradient at the last trial point
together, so an accepted trial costs no round of its own and a rejected one still corrects the model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.driver import replica
from torchadmm.driver.loop import Turn
from torchadmm.linalg import reproducible
from torchadmm.linalg.kernels import total
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.base import Diagonal, Metric
from torchadmm.metrics.blocks import BlockMeasurement, Blocks
from torchadmm.metrics.implicit import Implicit, ProductMeasurement
from torchadmm.metrics.low_rank import LimitedMemory
from torchadmm.metrics.measurement import Measurement
from torchadmm.metrics.quasi_newton import QuasiNewton
from torchadmm.metrics.secants import Secants
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.result import Iteration
from torchadmm.solvers.newton.line_search import Products, Secant, Segment
from torchadmm.solvers.newton.state import NewtonState, Point
from torchadmm.terms.smooth import Smooth, rounding
from torchadmm.transport.slices import Divided, Slices

LARGEST_RADIUS = 1e4  # in standardised coordinates, where a coefficient of 100 is already extreme
# Under secants, a step reaches at most this far, or this share of z. A rare column's curvature can vanish and return
# within one step, which only damping foresees.
_REACH, _SHARE = 1.0, 0.2
_RETRIES = 3  # rejected steps that may correct the model before the step is shortened instead

AnyMeasurement = Measurement | BlockMeasurement | ProductMeasurement


@dataclass(frozen=True)
class ProximalNewton:
    """Σfᵢ(z) + g(z), over the functions of all ranks. Only a smooth g can be divided into slices."""

    functions: Sequence[Smooth]
    penalty: Regulariser  # on this rank's slice
    slices: Slices
    accuracy: float  # how far a model is minimised, as a fraction of the error
    pairs: int  # that L-BFGS keeps
    dtype: torch.dtype  # of those pairs
    bending: bool  # the curvature of the fᵢ changes smoothly
    settle: Callable[[Tensor], Tensor]  # takes out of a step, in place, what changes no fᵢ
    deadline: float = math.inf  # for minimising a model. Clocks differ, so the caller must then share one z

    def step(self, state: NewtonState, turn: Turn, measure: Callable[[], AnyMeasurement] | None) -> Iteration:
        """Evaluate the trial point, and choose the next. `measure` takes the curvature there, for a new model."""
        values, gradients = zip(*(f.value_and_gradient(state.z) for f in self.functions), strict=True)
        measurement = None if measure is None else measure()
        trial, segment, curvature = self._pool(state, turn, sum(values), total(gradients), measurement)
        state.z = self._advance(state, trial, segment, None if measurement is None else measurement.pooled(curvature))
        assert state.accepted is not None
        error, size = state.accepted.error, len(state.z)
        return Iteration(iteration=turn.iteration, method="proximal_newton", dual_residual=error, variables=size)

    def _pool(
        self, state: NewtonState, turn: Turn, loss: float, gradient: Tensor, measurement: AnyMeasurement | None
    ) -> tuple[Point, Segment | None, list[Tensor]]:
        """The all-reduce carries the gradient; or, after each rank has been sent its slice, the slices' products."""
        comm, slices, last, sums = turn.comm, self.slices, state.accepted, measurement.parts if measurement else []
        if isinstance(slices, Divided):
            gradient = slices.scatter(gradient)
        else:
            (loss,), (gradient, rider, *sums) = turn.all_reduce([loss], gradient, replica.rider(state.z, comm), *sums)
            state.z = replica.adopted(state.z, rider, comm)
        z = state.z[slices.own]
        violation = self.penalty.violation(z, gradient)
        ridge = self.penalty.curvature if isinstance(state.model, QuasiNewton) else None
        # Only products that every rank repeats need a fixed order, which takes several times as long.
        inner = reproducible.inner if comm.size > 1 and not isinstance(slices, Divided) else torch.dot
        secant = None if last is None else Secant(last, z, gradient, violation, ridge, self.dtype, inner)
        terms = torch.stack(
            [*Point.terms(self.penalty, z, violation, inner), *(secant.terms(state.secant) if secant else ())]
        )
        if isinstance(slices, Divided):
            scattered = list(map(slices.scatter, sums)) if measurement and measurement.divisible else []
            (loss,), (terms, *sums) = turn.all_reduce([loss], terms, *([] if scattered else sums))
            sums = scattered or sums
        numbers = terms.tolist()
        trial = Point.of(z, gradient, violation, loss, numbers)
        if last is None or secant is None:
            return trial, None, sums
        resolution = rounding(self.functions[0], z) * abs(last.objective)
        return trial, Segment(last, trial, secant, Products(*numbers[-len(Products._fields) :]), resolution), sums

    def _advance(
        self, state: NewtonState, trial: Point, segment: Segment | None, measured: Metric | Blocks | None
    ) -> Tensor:
        last, length = state.accepted, 1.0 if segment is None else segment.backtrack()
        state.rejections, state.age = 0 if length == 1 else state.rejections + 1, state.age + 1
        if measured is not None and (state.model is None or length == 1):
            self._adopt(state, measured, trial.z)
        if segment is not None:
            if length < 1 and not self._worth_retrying(state, segment):
                state.radius = min(state.radius, 10 * length * segment.length)
                return torch.lerp(state.origin, state.z, length)
            if state.age or self.functions[0].quadratic or not isinstance(state.model, Assembled):
                self._correct(state, segment)
        if length == 1:
            state.contraction = trial.error / last.error if last is not None and last.error else 1.0
            state.origin, state.accepted, state.radius = state.z, trial, min(4 * state.radius, LARGEST_RADIUS)
        return self._newton(state)

    def _newton(self, state: NewtonState) -> Tensor:
        point, model = state.accepted, state.model
        assert point is not None and model is not None
        if point.optimal or not point.error < math.inf:
            return state.origin
        if isinstance(model, QuasiNewton):
            step = self.settle(self.slices.gather(model.solve(point.violation, self.slices.total)))
            length = math.sqrt(float(torch.dot(step, step)))
            step, factor = step.double(), state.radius / length if length > state.radius else 1.0
            return torch.add(state.origin, step, alpha=-factor, out=step)
        # Damping by error ÷ radius keeps the step within the radius, and fades at the solution.
        radius = state.radius
        if isinstance(model, LimitedMemory) and self.bending:
            radius = min(radius, max(_REACH, _SHARE * float(point.z.norm())))
        damping = point.error / max(radius, 1e-100)
        tolerance = max(self.accuracy * point.error, 1e-15 * float(point.gradient.norm()))
        return self.penalty.minimise(model, damping, point.z, point.gradient, tolerance, self.deadline)

    def _worth_retrying(self, state: NewtonState, segment: Segment) -> bool:
        """Whether a rejected step was the model's fault, which its secant mends, and not the loss's for bending."""
        fresh = isinstance(state.model, Assembled) and state.age <= state.rejections
        if state.rejections > _RETRIES or isinstance(state.model, Implicit):
            return False
        return segment.quadratic and (self.functions[0].quadratic or not fresh)

    def _adopt(self, state: NewtonState, measured: Metric | Blocks, like: Tensor) -> None:
        old, state.age = state.model, 0
        if isinstance(measured, Assembled | Implicit):
            state.model, state.secant = measured, None
        elif not self.penalty.smooth:
            assert isinstance(measured, Diagonal)
            diagonal = measured.diagonal.clamp(min=1e-12 * float(measured.diagonal.max()) + 1e-100)
            state.model = old.remeasured(diagonal) if isinstance(old, LimitedMemory) else LimitedMemory.of(diagonal)
        else:
            initial = measured if isinstance(measured, Blocks) else Diagonal(measured.diagonal.to(self.dtype))
            if isinstance(old, QuasiNewton):
                old.initial, old.outdated = initial, False
            else:
                secants = Secants.reserved(like, self.pairs, self.dtype)
                state.model, state.secant = QuasiNewton(initial, secants, self.penalty.curvature), None

    def _correct(self, state: NewtonState, segment: Segment) -> None:
        """Add a secant, made conjugate to the one before.

        That is the secant which an exact line search would have given, so on a quadratic the steps are those of CG.
        """
        model, step, change = state.model, segment.secant.step, segment.secant.change
        *_, energy, square, one, other = segment.products
        if model is None or isinstance(model, Implicit) or segment.secant.holds_ridge != isinstance(model, QuasiNewton):
            return
        if not energy > 1e-10 * segment.length * math.sqrt(square):
            return
        if state.secant is not None and abs(one - other) <= 0.1 * math.sqrt(energy) and 0 < one * other < 0.99 * energy:
            energy -= one * other  # the two are equal on a quadratic
            step, change = step.sub_(state.secant[0], alpha=one), change.sub_(state.secant[1], alpha=other)
        state.secant = step.div_(math.sqrt(energy)), change.div_(math.sqrt(energy))
        if isinstance(model, QuasiNewton):
            model.correct(step, change, self.slices.total)
        else:
            state.model = model.corrected(step, change)
