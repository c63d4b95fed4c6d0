"""One block's subproblem, for every method. Both steps of the two-block problem, and both of sharing, are this one."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.clock import OutOfTime, require_time, until
from torchadmm.devices import floats
from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import gaussian, largest_eigenvalue, nystrom
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.base import Diagonal
from torchadmm.penalties.base import Zero
from torchadmm.problems.two_block.block import Block, Coupling, SideState, Weights
from torchadmm.problems.two_block.inner import choose_inner
from torchadmm.problems.two_block.method import LARGE_BUDGET, SKETCHES, Step
from torchadmm.solvers.admm.inner.gradient import MARGIN, correction, prox_step
from torchadmm.solvers.admm.inner.subproblem import (
    Limits,
    Penalised,
    Subproblem,
)
from torchadmm.terms.functions import Term
from torchadmm.terms.operators import Combination, Gram, Linear, as_linear, as_symmetric, is_number
from torchadmm.terms.smooth import Smooth

_REFINEMENTS = 8  # products after a factorisation: one solves, and the rest repair what rounding did to it
_DRIFT_ITERATIONS = 16  # between fresh gradients: few enough to bound the drift, and enough to hide their cost


@dataclass(frozen=True)
class Proximal:
    """A smooth function, or none, plus ½‖x − center‖²_W."""

    function: Smooth | None
    weight: Combination
    center: Tensor

    @property
    def quadratic(self) -> bool:
        return self.function is None or self.function.quadratic

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        value, gradient = (0.0, 0.0) if self.function is None else self.function.value_and_gradient(x)
        image = self.weight.apply(x - self.center)
        return value + dot(image, x - self.center) / 2, image + gradient

    def hessian(self, x: Tensor) -> Hessian:
        own = [] if self.function is None else [(1.0, self.function.hessian(x))]
        return Combination(self.weight.level, [*self.weight.terms, *own])


@dataclass(frozen=True)
class Side(Block):
    """Minimise h(x) + multiplierᵀKx + ½‖Kx − target‖²_P + ½‖x − xᵏ‖²_Θ, where h is `term` and K is `linear`.

    About xᵏ, all but h is a linear function plus ½‖x − xᵏ‖²_W, with W = KᵀPK + Θ. If W is diagonal and no smooth part
    is kept, the answer is one prox. Otherwise an inner solver finds it.
    """

    step: Step
    dual_step: float = 1.0  # of the dual update, if it follows this step

    @classmethod
    def of(cls, term: Term, linear: Linear, origin: Tensor, step: Step, dual_step: float = 1.0) -> "Side":
        return cls(term, linear, origin, choose_inner(term, linear, origin, step), origin.new_ones(()), step, dual_step)

    def start(self) -> SideState:
        x = self.origin.reshape(-1)
        value, gradient = self._evaluate(x)
        state = SideState(x, value, gradient, image=self.linear.apply(x), subgradient=gradient)
        if self.step.model == "gradient" and not self.step.sized:
            state.level = self.step.eta or MARGIN * self.smoothness
        return state

    def solve(
        self, state: SideState, multiplier: Tensor, target: Tensor, weights: Weights, iteration: int, limits: Limits
    ) -> None:
        """If time runs out, the state keeps its point."""
        with until(limits.deadline), suppress(OutOfTime):
            if not self.proximable:  # a prox is always taken, so that the point meets its constraints
                require_time()
            self._solve(state, multiplier, target, weights, iteration, limits)

    def _solve(
        self, state: SideState, multiplier: Tensor, target: Tensor, weights: Weights, iteration: int, limits: Limits
    ) -> None:
        assert state.gradient is not None
        x, gradient, rho = state.x, state.gradient, weights.rho
        excess = state.image - target
        linear_term = self.linear.adjoint(torch.addcmul(multiplier, weights.rows, excess, value=rho, out=excess))
        if self._kept is None and self.term.smooth is not None:
            linear_term = linear_term + gradient
        diagonal, level, matrices = self._proximal_weight(state, weights, iteration)
        if diagonal is None or matrices or self._kept is not None:
            subgradient = self._iterate(state, linear_term, diagonal, level, matrices, rho, limits)
        else:
            assert state.coupling is not None
            weight = rho * (diagonal if state.coupling.multiple is None else state.coupling.multiple) + level
            state.x, subgradient = prox_step(self.term.penalty or Zero(), x, linear_term, weight)
            if self.term.smooth is None:
                state.image, state.subgradient = self.linear.apply(state.x), subgradient
                return
        # Otherwise the inner solver has left them in the state, though its recurrences drift.
        if state.gradient is None or matrices or self._kept is None or iteration % _DRIFT_ITERATIONS == 0:
            state.value, state.gradient = self._evaluate(state.x)
        state.image, state.subgradient = self.linear.apply(state.x), state.gradient + subgradient
        if self.step.model == "gradient" and not (self.step.sized or self.step.eta):
            # A smoothness constant that was found at the start may be too small elsewhere.
            move = state.x - x
            size, length, curving = floats(x.norm(), move.norm(), move.dot(state.gradient - gradient))
            if length > torch.finfo(x.dtype).eps ** 0.5 * size:
                state.level = max(state.level, curving / length / length)

    @property
    def proximable(self) -> bool:
        """Whether the step is a prox."""
        return self.term.smooth is None and self.linear.diagonal is not None

    @property
    def pointwise(self) -> bool:
        """Whether each constraint meets a variable of its own, under a function that takes a weight for each."""
        separable = self.term.smooth is None or self.inner.separable
        return self.linear.diagonal is not None and self.takes_weights and separable

    @property
    def takes_weights(self) -> bool:
        return self.term.penalty is None or self.term.penalty.takes_step_vector

    @cached_property
    def smoothness(self) -> float:
        """The norm of the smooth part's Hessian at the start."""
        x = self.origin.reshape(-1)
        return 0.0 if self.term.smooth is None else largest_eigenvalue(self.term.smooth.hessian(x).apply, x, steps=60)

    def inverse_size(self, rho: float) -> float:
        """The multiple of the identity that stands for ρKᵀK in a linearised step."""
        if self.step.sized:
            return 1 / self.step.size if self.step.size else rho / (self.step.tau or 1.0)
        margin = MARGIN if self.linear.multiple is None or self.dual_step > 1 else 1.0
        return margin * rho * (self.linear.squared_norm or 1.0) / min(1, 2 - self.dual_step)

    def proximal(self, iteration: int, x: Tensor) -> float | Hessian:
        if not self._varies:
            return self._fixed_proximal
        return self._as_proximal(self.step.proximal(iteration, x.view(self.origin.shape)))

    def _proximal_weight(
        self, state: SideState, weights: Weights, iteration: int
    ) -> tuple[Tensor | None, float, list[tuple[float, Hessian]]]:
        """W = rho·diagonal + level·I + Σ weight·matrix."""
        self._refresh_model(state, iteration)
        before = state.coupling
        if before is None or before.weights.rows is not weights.rows:
            state.coupling, state.memory = self._couple(weights), None
        elif before.weights.rho != weights.rho:
            state.coupling = before._replace(weights=weights)
            state.memory = state.memory if before.diagonal is not None and not self.inner.direct else None
        if self._varies:
            state.memory = None
        assert state.coupling is not None
        level = state.level + (self.inverse_size(weights.rho) if self.step.linearize else 0.0)
        matrices = [(weights.rho * weight, matrix) for weight, matrix in state.coupling.matrices]
        if state.curvature is not None:
            matrices.append((self.step.eta or 1.0, state.curvature))
        proximal = self.proximal(iteration, state.x)
        if isinstance(proximal, Hessian):
            matrices.append((1.0, proximal))
        else:
            level += proximal
        return state.coupling.diagonal, level, matrices

    def _couple(self, weights: Weights) -> Coupling:
        if self.step.linearize:
            return Coupling(weights, self.origin.new_zeros(()), [], 0.0)
        diagonal, matrices = self.linear.normal(weights.rows)
        if diagonal is not None and diagonal.ndim and not self.takes_weights:
            return Coupling(weights, None, [(1.0, Gram(self.linear, weights.rows.expand(len(diagonal))))])
        return Coupling(weights, diagonal, matrices, None if diagonal is None or diagonal.ndim else float(diagonal))

    def _refresh_model(self, state: SideState, iteration: int) -> None:
        step, smooth = self.step, self.term.smooth
        if smooth is None or step.model in ("exact", "gradient"):
            return
        due = iteration == 1 or (not smooth.quadratic and (iteration - 1) % step.refresh == 0)
        if due:
            state.memory = None
        elif smooth.quadratic or step.model in SKETCHES:
            return
        hessian, shift = smooth.hessian(state.x), step.correction
        if step.model in SKETCHES:
            root = _sketch(hessian, step, seed=iteration)
            shift = correction(hessian.apply, root) if shift is None else shift
            hessian = as_linear("the sketch", root if len(root) else 0.0, state.x).gram
        state.curvature, state.level = hessian, (step.eta or 1.0) * (shift or 0.0)

    def _iterate(
        self,
        state: SideState,
        linear_term: Tensor,
        diagonal: Tensor | None,
        level: float,
        matrices: list[tuple[float, Hessian]],
        rho: float,
        limits: Limits,
    ) -> Tensor | float:
        """Run the inner solver, and return the penalty's subgradient at its answer."""
        x, function, state.solver = state.x, self._kept, self.inner.name
        if matrices:
            function = Proximal(self._kept, Combination(level if diagonal is None else 0.0, matrices), x)
        if self._kept is None:
            state.value, state.gradient = 0.0, torch.zeros_like(x)
        assert function is not None and state.gradient is not None
        if diagonal is None:  # W is all in the function, and its diagonal preconditions
            scale = torch.add(self._diagonal, self._columns, alpha=rho)
            problem = Subproblem(function, linear_term, x, Diagonal(scale if self.takes_weights else scale.mean()), 0.0)
        else:
            problem = Subproblem(function, linear_term, x, Diagonal(diagonal + level / rho), rho)
        state.effort = self.inner.solver.solve(problem, state, self._attainable(problem, state.gradient, limits))
        memory = state.recall(Penalised)
        return 0.0 if memory is None else memory.subgradient

    def _attainable(self, problem: Subproblem, gradient: Tensor, limits: Limits) -> Limits:
        """No tolerance is below the rounding error, and a solve with a factor goes all the way to it."""
        if self.inner.convolves:
            return limits
        parts = problem.linear, gradient, (problem.rho or 1.0) * problem.scale * problem.center
        rounding = torch.finfo(gradient.dtype).eps ** 0.8 * sum(map(problem.root, floats(*map(problem.square, parts))))
        if self.step.forcing == "exact":
            return Limits(rounding, LARGE_BUDGET, limits.deadline)
        if self.inner.factorises and problem.function.quadratic:
            return Limits(rounding, _REFINEMENTS, limits.deadline)
        return limits._replace(tolerance=max(limits.tolerance, rounding)) if limits.tolerance else limits

    def _evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        return (0.0, torch.zeros_like(x)) if self.term.smooth is None else self.term.smooth.value_and_gradient(x)

    def _as_proximal(self, given: object) -> float | Hessian:
        return float(given) if is_number(given) else as_symmetric("the proximal term", given, self.origin)  # type: ignore[arg-type]

    @cached_property
    def _fixed_proximal(self) -> float | Hessian:
        term = 0.0 if self.step.proximal is None else self._as_proximal(self.step.proximal)
        zero = isinstance(term, Hessian) and not term.apply(gaussian(term.at.shape, term.at, seed=0)).any()
        return 0.0 if zero else term

    @property
    def _kept(self) -> Smooth | None:
        return self.term.smooth if self.step.model == "exact" else None

    @property
    def _varies(self) -> bool:
        return callable(self.step.proximal) and not hasattr(self.step.proximal, "adjoint")


def _sketch(hessian: Hessian, step: Step, seed: int) -> Tensor:
    """A short matrix R with RᵀR ≈ H."""
    assert step.rank is not None
    if step.model == "nystrom_sketch":
        eigenvalues, vectors = nystrom(hessian.apply, hessian.at, min(step.rank, len(hessian.at)), seed=seed)
        return eigenvalues.sqrt()[:, None] * vectors
    if not isinstance(hessian, Gram):
        raise InputError("the Newton sketch needs a LeastSquares, or a SmoothFunction with a hessian_root.")
    probes = gaussian((step.rank, hessian.factor.shape.numel()), hessian.at, seed)
    return hessian.factor.adjoint(probes) / math.sqrt(step.rank)
