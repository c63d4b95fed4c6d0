"""The choice of a block's inner solver, from the structure of its subproblem."""

from contextlib import suppress
from typing import NamedTuple

from torch import Tensor

from torchadmm.clock import OutOfTime, in_time, require_time
from torchadmm.linalg.iterative import Map, gaussian
from torchadmm.linalg.kernels import dot
from torchadmm.linalg.structure import Banded, Convolution
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.separable import Separable
from torchadmm.problems.two_block.method import AUTOMATIC, SKETCHES, Step
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.inner.active_set import ActiveSet
from torchadmm.solvers.admm.inner.gradient import Descent
from torchadmm.solvers.admm.inner.inversion import Inversion
from torchadmm.solvers.admm.inner.newton import NewtonPCG
from torchadmm.solvers.admm.inner.preconditioners import LARGEST_FACTOR, Nystrom, Structured
from torchadmm.solvers.admm.inner.sparse_factor import SparseFactor
from torchadmm.solvers.admm.inner.subproblem import InnerSolver
from torchadmm.terms.functions import Term
from torchadmm.terms.operators import Combination, Linear

_LARGEST_FACTORED = 2000  # rows of a dense factor; beyond this, its cubic cost is more than PCG usually spends
_LARGEST_NEWTON = 200  # variables; a Hessian takes a product for each, which L-BFGS would spend on as many steps


class Inner(NamedTuple):
    name: str
    solver: InnerSolver
    factorises: bool = False  # so it is as quick under any weights on the constraints, however uneven
    separable: bool = False  # each variable has a subproblem of its own
    convolves: bool = False  # so it needs equal weights

    @property
    def direct(self) -> bool:
        return self.factorises or self.convolves


def choose_inner(term: Term, linear: Linear, start: Tensor, step: Step) -> Inner:
    quadratic, size = term.smooth is None or term.smooth.quadratic or step.model != "exact", start.numel()
    proximable = term.smooth is None and linear.diagonal is not None
    with suppress(OutOfTime):
        if step is AUTOMATIC and not proximable and (direct := _direct(term, linear, start, quadratic)):
            return direct
    if term.penalty is not None:
        return Inner("gradient", Descent(penalty=term.penalty))
    name = step.solver
    if name == "auto":
        low_rank = step.model in SKETCHES and (linear.diagonal is not None or step.linearize)
        name = "lbfgs" if not quadratic else "cholesky" if low_rank or size <= _LARGEST_FACTORED else "pcg"
    return Inner(name, NewtonPCG(Nystrom(step.rank)) if name == "pcg" else SOLVERS[name]())


def _direct(term: Term, linear: Linear, start: Tensor, quadratic: bool) -> Inner | None:
    require_time()
    x = start.reshape(-1)
    if term.penalty is not None:
        if quadratic and len(x) <= _LARGEST_FACTORED and isinstance(term.penalty, Separable | Grouped):
            return Inner("active_set", ActiveSet(term.penalty), factorises=True)
        return None
    multiply: Map = in_time(linear.gram.apply)
    diagonal, terms = linear.normal(x.new_ones(()))
    if term.smooth is not None:
        hessian = term.smooth.hessian(x)
        multiply, terms = _balanced_sum(hessian.apply, multiply, x), [*terms, (1.0, hessian)]
    if band := Banded.find(multiply, x):
        return Inner(band.name, NewtonPCG(Structured(band)), factorises=True, separable=band.width == 0)
    large = quadratic and len(x) > _LARGEST_FACTORED
    convolution = Convolution.find(multiply, x, tuple(start.shape)) if large else None
    transform = Inner(convolution.name, Inversion(Structured(convolution)), convolves=True) if convolution else None
    if transform and term.smooth is not None:  # with no curvature, ADMM is slow unless each constraint has its weight
        return transform
    hessians = Combination(0.0, terms)
    rows = _rows_of_factor(hessians, len(x)) if quadratic and diagonal is not None else len(x)
    if rows <= (_LARGEST_FACTORED if quadratic else _LARGEST_NEWTON):
        return Inner("cholesky", SOLVERS["cholesky"](), factorises=True)
    require_time()
    if (factor := SparseFactor(tuple(start.shape))).suits(hessians):
        return Inner("sparse_ldl", NewtonPCG(factor), factorises=True)
    return transform


def _balanced_sum(first: Map, second: Map, like: Tensor) -> Map:
    """A sum in which rounding hides neither term."""
    probe = gaussian((len(like),), like, seed=1)
    weight = abs(dot(probe, first(probe))) / (dot(probe, second(probe)) or 1.0) or 1.0
    return lambda v: first(v).add(second(v), alpha=weight)


def _rows_of_factor(hessians: Combination, size: int) -> int:
    """Beside a diagonal, matrices with few rows are inverted through those rows."""
    rows = hessians.root_rows
    return size if rows is None or rows * size > LARGEST_FACTOR // 8 else min(size, rows)
