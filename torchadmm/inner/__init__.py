"""Solvers of one worker's x-subproblem. None of them communicates."""

from collections.abc import Callable

from torchadmm.inner.cholesky import Cholesky
from torchadmm.inner.gradient import Descent
from torchadmm.inner.lbfgs import LBFGS
from torchadmm.inner.newton import NewtonPCG
from torchadmm.inner.nystrom import Nystrom
from torchadmm.inner.subproblem import InnerSolver

SOLVERS: dict[str, Callable[[], InnerSolver]] = {
    "lbfgs": LBFGS,
    "pcg": lambda: NewtonPCG(Nystrom()),
    "cholesky": lambda: NewtonPCG(Cholesky()),
    "sketch": lambda: Descent(rank=50),
    "gradient": Descent,
}
