"""Stopping on the optimality conditions themselves, which no approximation in the steps can fool.

Small residuals only nominate a point, since a norm can hide a badly scaled entry or be inflated by an offset. The
point must then pass a test in the objective's own units, which no change of scale or origin moves.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torchadmm.driver.stall import Stall
from torchadmm.result import Iteration, Status
from torchadmm.solvers.admm.inner.subproblem import Effort
from torchadmm.terms import gradient_check

_FIRST_ITERATIONS = 3  # they set the scales of a run; after only one, a residual may still be zero
_PATIENCE = 200  # iterations; rho may change several times in fewer
_BLOW_UP = 1e12  # times the first scales; no run with a fixed rho grows so much and converges
_MARGIN = 100  # roundings, which a residual made of many terms may be off by
_ROUNDINGS = 4  # those of a single entry


class Residuals(NamedTuple):
    """Norms under the constraints' equilibration."""

    violation: float  # of the constraint
    size: float  # of its terms
    magnitude: float  # of the variables, in the same units
    stationarity: float
    multiplier: float
    rho: float  # the multiplier's norm over that of the move in z which would make it


class Gap(NamedTuple):
    """An estimate of the objective's error, in two parts."""

    primal: float  # what it would cost to meet the constraint
    dual: float  # what a better point could gain
    objective: float  # |f| + |g|
    rounding: float  # the change in them that the variables' rounding errors make
    curvature: float  # of the smooth parts at the point, in the units of rho
    refuted: bool = False  # a function's values contradict its gradient

    @classmethod
    def of(
        cls, priced: float, repair: float, gain: float, objective: float, rounding: float, curvature: float
    ) -> "Gap":
        """The violation costs what the multiplier prices it at, or what its repair does if that is more."""
        return cls(max(priced, repair), gain, objective or min(repair, sys.float_info.max), rounding, curvature)


@dataclass
class RelativeError:
    """An error relative to a size. A size that tends to zero counts once both are negligible beside the first ones."""

    initial: float = 0.0
    relative: float = math.inf
    leverage: float = 1.0  # its part of the last gap, over what it was then

    def measure(self, error: float, size: float, noise: float, floor: float, iteration: int) -> None:
        latest = max(error, size)
        if iteration <= _FIRST_ITERATIONS or not self.initial:
            self.initial = max(self.initial, latest)
        reference = max(size, noise, floor * self.initial * error / latest) if error else 1.0
        self.relative = error / reference if reference else math.inf


@dataclass
class Optimality:
    tol: float
    eps: float
    curvature: float  # of the smooth parts, in the units of rho
    adaptive: bool  # rho changes, and the residuals' sizes with it
    primal: RelativeError = field(default_factory=RelativeError)
    dual: RelativeError = field(default_factory=RelativeError)
    stall: Stall = field(default_factory=Stall)
    latest: Residuals = field(init=False)
    gap: tuple[float, float] = (0.0, 0.0)  # the relative parts of the last one, which failed
    refusals: int = 0
    next_trial: int = 0

    def verdict(self, residuals: Residuals, iteration: int, gap: Callable[[], Gap]) -> Status | None:
        violation, size, magnitude, stationarity, multiplier, rho = self.latest = residuals
        if not math.isfinite(violation + stationarity):
            self.primal.relative = self.dual.relative = math.inf
            return Status.DIVERGED
        rounding = _MARGIN * self.eps / max(self.tol, _MARGIN * self.eps)
        floor, noise = max(self.tol, rounding), rounding * max(size, magnitude * _ROUNDINGS / _MARGIN)
        # Each side's rounding error reaches the other through rho. The curvature keeps a wild rho from excusing more.
        self.primal.measure(
            violation, size, max(noise, rounding * multiplier / max(rho, self.curvature)), floor, iteration
        )
        self.dual.measure(stationarity, multiplier, noise * min(rho, self.curvature), floor, iteration)
        if not self.adaptive and (
            violation > _BLOW_UP * self.primal.initial or stationarity > _BLOW_UP * self.dual.initial
        ):
            return Status.DIVERGED
        error = max(self.primal.relative, self.dual.relative)
        if error > self.tol:
            self.gap = 0.0, 0.0
        elif iteration >= self.next_trial and self._confirmed(estimate := gap(), iteration):
            return gradient_check.verdict(estimate.refuted)
        stalled = self.stall.reached(max(self.errors()), _PATIENCE)
        return Status.STALLED if stalled and error <= 1e3 * self.eps else None

    def errors(self) -> tuple[float, float]:
        """The primal and the dual one, which must both reach `tol`."""
        return max(self.primal.relative, self.gap[0]), max(self.dual.relative, self.gap[1])

    def expected_errors(self) -> tuple[float, float]:
        """As `errors`, if the gap were estimated now."""
        return self.primal.relative * self.primal.leverage, self.dual.relative * self.dual.leverage

    @property
    def noise(self) -> float:
        """The rounding error in the constraint's terms. It has a floor, for variables that tend to zero."""
        return _ROUNDINGS * self.eps * max(self.latest.magnitude, self.latest.size, self.eps * self.primal.initial)

    def audible_rho(self, objective: float) -> float | None:
        """One that suits the objective, if the present one is so large that y may be nothing but rounding error."""
        drowned = self.latest.multiplier <= _MARGIN * self.latest.rho * self.noise
        return objective / self.latest.size**2 if drowned and 0 < objective < math.inf and self.latest.size else None

    def record(self, row: Iteration, effort: Effort) -> None:
        """Complete the iteration's row with the errors that the run stops on, and with the z-step's effort."""
        row.primal_residual, row.dual_residual = self.errors()
        row.inner_steps += effort.steps
        row.misses += effort.accuracy > effort.tolerance > 0

    def _confirmed(self, gap: Gap, iteration: int) -> bool:
        self.curvature = gap.curvature
        floor = (gap.rounding + _MARGIN * gap.curvature * self.noise**2) / max(self.tol, self.eps)
        scale = max(gap.objective, floor)
        # An objective of exactly zero is that of a feasibility problem, which the residuals decide.
        # Where y is too small to measure the stationarity by, the gain must be that of an error of tol, which is tol².
        nominal = self.latest.stationarity > self.tol * self.latest.multiplier
        dual_scale = max(gap.objective * self.tol, floor) if nominal else scale
        self.gap = (gap.primal / scale, gap.dual / dual_scale) if gap.objective else (0.0, 0.0)
        for error, part in zip((self.primal, self.dual), self.gap, strict=True):
            error.leverage = min(part / error.relative, 1 / self.eps) if part > error.relative > 0 else 1.0
        self.refusals += 1
        self.next_trial = iteration + 1 + self.refusals // 4  # a trial may cost several iterations
        return all(part <= self.tol for part in self.gap)
