"""One block's subproblem, for every method. Both steps of the two-block problem, and both of sharing, are this one."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import gaussian, largest_eigenvalue, nystrom
from torchadmm.linalg.kernels import dot
from torchadmm.metrics.base import Diagonal
from torchadmm.penalties.base import Zero
from torchadmm.problems.two_block.method import LARGE_BUDGET, SKETCHES, Step
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.gradient import MARGIN, Bound, Descent, correction, prox_step
from torchadmm.solvers.admm.inner.newton import NewtonPCG
from torchadmm.solvers.admm.inner.preconditioners import Nystrom
from torchadmm.solvers.admm.inner.subproblem import EXACT, Effort, InnerSolver, Limits, LocalState, Subproblem
from torchadmm.terms.functions import Smooth, Term
from torchadmm.terms.operators import Combination, Gram, Linear, as_linear, as_symmetric, is_number

_LARGEST_FACTORED = 2000  # variables; beyond this, the cubic cost of a factor is more than PCG usually spends
_DRIFT_ITERATIONS = 16  # between fresh gradients: few enough to bound the drift, and enough to hide their cost


@dataclass(kw_only=True)
class SideState(LocalState):
    """`value` and `gradient` are those of the smooth part."""

    image: Tensor  # K·x
    subgradient: Tensor  # of the whole function at x
    effort: Effort = EXACT
    rho: float = 0.0  # the one that `memory` was built for
    level: float = 0.0  # the model of the smooth part is level·I + eta·curvature
    curvature: Hessian | None = None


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
class Side:
    """Minimise h(x) + multiplierᵀKx + (ρ/2)‖Kx − target‖² + ½‖x − xᵏ‖²_Θ, where h is `term` and K is `linear`.

    About xᵏ, all but h is a linear function plus ½‖x − xᵏ‖²_W, with W = ρKᵀK + Θ. If W is a multiple of the identity
    and no smooth part is kept, the answer is one prox. Otherwise an inner solver finds it.
    """

    term: Term
    linear: Linear
    origin: Tensor = field(repr=False)  # the starting point, in its own shape
    step: Step
    dual_step: float = 1.0  # of the dual update, if it follows this step

    def start(self) -> SideState:
        x = self.origin.reshape(-1)
        value, gradient = self._evaluate(x)
        state = SideState(x, value, gradient, image=self.linear.apply(x), subgradient=gradient)
        if self.step.model == "gradient" and not self.step.sized:
            state.level = self.step.eta or MARGIN * self.smoothness
        return state

    def solve(
        self, state: SideState, multiplier: Tensor, target: Tensor, rho: float, iteration: int, limits: Limits
    ) -> None:
        assert state.gradient is not None
        x, gradient = state.x, state.gradient
        linear_term = self.linear.adjoint(torch.add(multiplier, state.image - target, alpha=rho))
        if self._kept is None:
            linear_term = linear_term + gradient
        level, matrices = self._proximal_weight(state, rho, iteration)
        if matrices or self._kept is not None:
            subgradient = self._iterate(state, linear_term, level, matrices, rho, limits)
        else:
            state.x, subgradient = prox_step(self.term.penalty or Zero(), x, linear_term, level)
        # Otherwise the inner solver has left them in the state, though its recurrences drift.
        if matrices or self._kept is None or iteration % _DRIFT_ITERATIONS == 0:
            state.value, state.gradient = self._evaluate(state.x)
        state.image, state.subgradient = self.linear.apply(state.x), state.gradient + subgradient
        if self.step.model == "gradient" and not (self.step.sized or self.step.eta):
            # A smoothness constant that was found at the start may be too small elsewhere.
            move = state.x - x
            if move.norm() > torch.finfo(x.dtype).eps ** 0.5 * x.norm():
                state.level = max(state.level, dot(state.gradient - gradient, move) / dot(move, move))

    def stationarity(self, state: SideState, y: Tensor) -> float:
        """‖∂h(x) + Kᵀy‖, with each entry divided by its column's norm so that it compares with ‖y‖."""
        return float(((state.subgradient + self.linear.adjoint(y)) * self._columns.rsqrt()).norm())

    def natural_rho(self, x: Tensor | None = None) -> float:
        """The rho at which the penalty curves as much as the smooth part does, at x or at the start. 0 without one."""
        constant = self.term.smooth is None or self.term.smooth.quadratic
        return float((self._diagonal if x is None or constant else self._diagonal_at(x)).mean() / self._columns.mean())

    @cached_property
    def smoothness(self) -> float:
        """The norm of the smooth part's Hessian at the start."""
        x = self.origin.reshape(-1)
        return 0.0 if self.term.smooth is None else largest_eigenvalue(self.term.smooth.hessian(x).apply, x, steps=60)

    @property
    def solver_name(self) -> str:
        if self.term.penalty is not None:
            return "gradient"
        if self.step.solver != "auto":
            return self.step.solver
        if self._kept is not None and not self._kept.quadratic:
            return "lbfgs"
        low_rank = self.step.model in SKETCHES and not self._coupled
        return "cholesky" if low_rank or self.origin.numel() <= _LARGEST_FACTORED else "pcg"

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
        self, state: SideState, rho: float, iteration: int
    ) -> tuple[float, list[tuple[float, Hessian]]]:
        """W, as a multiple of the identity and a list of weighted matrices."""
        self._refresh_model(state, iteration)
        level, matrices = state.level, []
        if state.curvature is not None:
            matrices.append((self.step.eta or 1.0, state.curvature))
        if self._coupled:
            matrices.append((rho, self.linear.gram))
        else:
            level += self.inverse_size(rho) if self.step.linearize else rho * self.linear.squared_norm
        proximal = self.proximal(iteration, state.x)
        if isinstance(proximal, Hessian):
            matrices.append((1.0, proximal))
        else:
            level += proximal
        if self._varies or (self._coupled and rho != state.rho):
            state.memory, state.rho = None, rho
        return level, matrices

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
        level: float,
        matrices: list[tuple[float, Hessian]],
        rho: float,
        limits: Limits,
    ) -> Tensor | float:
        """Run the inner solver, and return the penalty's subgradient at its answer."""
        x, penalty, function = state.x, self.term.penalty, self._kept
        if matrices:
            function = Proximal(self._kept, Combination(level if self._coupled else 0.0, matrices), x)
        if self._kept is None:
            state.value, state.gradient = 0.0, torch.zeros_like(x)
        assert function is not None and state.gradient is not None
        if self._coupled:  # W is all in the function, and its diagonal preconditions
            scale = rho * self._columns + self._diagonal
            uniform = penalty is not None and not penalty.takes_step_vector
            problem = Subproblem(function, linear_term, x, Diagonal(scale.mean() if uniform else scale), 0.0)
        else:
            problem = Subproblem(function, linear_term, x, Diagonal(x.new_ones(())), level)
        sizes = (problem.norm(part) for part in (linear_term, state.gradient, (problem.rho or 1.0) * problem.scale * x))
        rounding = torch.finfo(x.dtype).eps ** 0.8 * sum(sizes)
        if self.step.forcing == "exact":
            limits = Limits(rounding, LARGE_BUDGET, limits.deadline)
        elif limits.tolerance:
            limits = limits._replace(tolerance=max(limits.tolerance, rounding))
        state.effort = self._solver.solve(problem, state, limits)
        bound = state.recall(Bound)
        return 0.0 if bound is None else bound.subgradient

    def _evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        return (0.0, torch.zeros_like(x)) if self.term.smooth is None else self.term.smooth.value_and_gradient(x)

    def _as_proximal(self, given: object) -> float | Hessian:
        return float(given) if is_number(given) else as_symmetric("the proximal term", given, self.origin)  # type: ignore[arg-type]

    @cached_property
    def _fixed_proximal(self) -> float | Hessian:
        term = 0.0 if self.step.proximal is None else self._as_proximal(self.step.proximal)
        zero = isinstance(term, Hessian) and not term.apply(gaussian(term.at.shape, term.at, seed=0)).any()
        return 0.0 if zero else term

    @cached_property
    def _solver(self) -> InnerSolver:
        if self.term.penalty is not None:
            return Descent(penalty=self.term.penalty)
        return NewtonPCG(Nystrom(self.step.rank)) if self.solver_name == "pcg" else SOLVERS[self.solver_name]()

    @property
    def _kept(self) -> Smooth | None:
        return self.term.smooth if self.step.model == "exact" else None

    @property
    def _coupled(self) -> bool:
        return self.linear.multiple is None and not self.step.linearize

    @property
    def _varies(self) -> bool:
        return callable(self.step.proximal) and not hasattr(self.step.proximal, "adjoint")

    @cached_property
    def _columns(self) -> Tensor:
        """The diagonal of KᵀK, in which a column of zeros takes the mean."""
        diagonal = self.linear.gram.diagonal()
        return torch.where(diagonal > 0, diagonal, float(diagonal.mean()) or 1.0)

    @cached_property
    def _diagonal(self) -> Tensor:
        return self._diagonal_at(self.origin.reshape(-1))

    def _diagonal_at(self, x: Tensor) -> Tensor:
        if self.term.smooth is None:
            return torch.zeros_like(x)
        return self.term.smooth.hessian(x).diagonal().nan_to_num(nan=0.0, posinf=0.0)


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
