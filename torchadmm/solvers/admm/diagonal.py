"""The parts of the step under a scalar or diagonal metric: local solves, and a prox for the z-step."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchadmm.driver.settings import Settings
from torchadmm.errors import require_number
from torchadmm.linalg.kernels import total
from torchadmm.penalties import Penalty
from torchadmm.solvers.admm.inner.subproblem import InnerSolver, Subproblem
from torchadmm.solvers.admm.parts import Message, Order, Proposal, Report, Splitting
from torchadmm.solvers.admm.state import State, Worker
from torchadmm.terms.smooth import Smooth
from torchadmm.transport.communicator import Communicator

FIRST_RHO = 0.6
_RELAXATION = 1.6
_ANDERSON_MEMORY = 12
_BLEND = 0.1


@dataclass(frozen=True)
class DiagonalMetric:
    weight: Tensor  # positive: one number, or one for each coordinate

    def apply(self, v: Tensor) -> Tensor:
        return self.weight * v

    def solve(self, u: Tensor) -> Tensor:
        return u / self.weight


@dataclass(frozen=True)
class SmoothBlock:
    function: Smooth
    solver: InnerSolver
    metric: DiagonalMetric

    def x_step(self, worker: Worker, z: Tensor, order: Order) -> Proposal:
        problem = Subproblem(self.function, worker.y, z, self.metric.weight, order.rho)
        try:
            effort = self.solver.solve(problem, worker.local, order.limits)
        except Exception as error:
            return Proposal(torch.zeros_like(z), failure=error)
        return Proposal(problem.weight * (worker.local.x - z), effort)


@dataclass(frozen=True)
class ProxCenter:
    penalty: Penalty
    weight: Tensor  # ΣPᵢ at rho = 1

    def z_step(self, state: State, message: Message, report: Report, order: Order) -> Tensor:
        step = 1 / (order.rho * self.weight)
        return self.penalty.prox(torch.addcmul(message.anchor, step, message.total), step)


@dataclass
class Weights:
    """The metrics of this rank's workers, and the sum over all workers."""

    local: list[Tensor]
    total: Tensor

    @classmethod
    def uniform(cls, like: Tensor, workers: int, comm: Communicator, weight: float = 1.0) -> "Weights":
        return cls([like.new_tensor(weight)] * workers, like.new_tensor(weight * workers * comm.size))

    @classmethod
    def from_curvature(cls, diagonals: Sequence[Tensor], comm: Communicator, *, scalar: bool) -> "Weights":
        """Each worker's Hessian diagonal, blended with the mean so that a column that it lacks keeps a weight."""
        diagonals = [diagonal.nan_to_num(nan=0.0, posinf=0.0).clamp(min=0) for diagonal in diagonals]
        (pooled,) = comm.sum(total(diagonals))
        workers = len(diagonals) * comm.size
        typical = float(pooled.mean()) if pooled.any() else 1.0
        if scalar:
            return cls.uniform(pooled, len(diagonals), comm, typical / workers)
        shared = torch.where(pooled > 0, _BLEND * pooled, typical)
        return cls([(1 - _BLEND) * own + shared / workers for own in diagonals], (1 - _BLEND) * pooled + shared)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Overrides for experiments. A given rho is held fixed, and multiplies the identity under the scalar metric."""

    rho: float | None = None
    relaxation: float | None = None
    accelerate: bool = True

    def __post_init__(self) -> None:
        if self.rho is not None:
            require_number("rho", self.rho, above=0)
        if self.relaxation is not None:
            require_number("relaxation", self.relaxation, above=0, below=2)


def consensus_splitting(
    functions: Sequence[Smooth],
    solver: InnerSolver,
    penalty: Penalty,
    weights: Weights,
    tuning: Tuning,
    settings: Settings,
) -> Splitting:
    blocks = [
        SmoothBlock(f, solver, DiagonalMetric(weight)) for f, weight in zip(functions, weights.local, strict=True)
    ]
    # A sample of workers makes the map random, and extrapolating it would only amplify the noise.
    memory = _ANDERSON_MEMORY if tuning.accelerate and settings.participation == 1 else 0
    center = ProxCenter(penalty, weights.total)
    return Splitting(blocks, center, tuning.relaxation or _RELAXATION, memory=memory, adapt_rho=tuning.rho is None)
