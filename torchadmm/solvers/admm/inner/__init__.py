"""Solvers of one worker's x-subproblem. None of them communicates."""

from collections.abc import Callable

from torchadmm.solvers.admm.inner.gradient import Descent
from torchadmm.solvers.admm.inner.lbfgs import LBFGS
from torchadmm.solvers.admm.inner.newton import NewtonPCG
from torchadmm.solvers.admm.inner.preconditioners import Cholesky, Nystrom
from torchadmm.solvers.admm.inner.subproblem import InnerSolver

SOLVERS: dict[str, Callable[[], InnerSolver]] = {
    "lbfgs": LBFGS,
    "pcg": lambda: NewtonPCG(Nystrom()),
    "cholesky": lambda: NewtonPCG(Cholesky()),
    "sketch": lambda: Descent(rank=50),
    "gradient": Descent,
}
