"""The consensus splitting for functions in the user's own units, which may also run out of time."""

from dataclasses import dataclass

from torch import Tensor

from torchadmm.clock import OutOfTime
from torchadmm.driver.loop import Turn
from torchadmm.metrics.assembled import Assembled
from torchadmm.metrics.low_rank import Sketched
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.rescaling import power_of_two, rescaled
from torchadmm.penalties.separable import Separable
from torchadmm.solvers.accuracy import norm
from torchadmm.solvers.admm.consensus import Consensus, ConsensusState, model_step
from torchadmm.solvers.admm.parts import Instruction, Proposal
from torchadmm.solvers.admm.state import Message


@dataclass(frozen=True, kw_only=True)
class Equilibrated(Consensus):
    turn: Turn

    def x_step(self, state: ConsensusState, worker: int, instruction: Instruction) -> Proposal:
        """A worker whose time is up hands in the point that it has reached, and votes to stop."""
        local = state.local[worker]
        before = local.x
        try:
            return super().x_step(state, worker, instruction)
        except OutOfTime:
            self.turn.deadline = 0.0
            return Proposal((local.x - state.z) * (local.x is not before), extras=[0.0])

    def z_step(self, state: ConsensusState, message: Message, iteration: int) -> Tensor:
        """A regulariser's solver measures in the Euclidean norm, so it is given a unit diagonal, and a z of size 1."""
        metric, penalty, z = state.metric.total, self.penalty, state.z
        if not (isinstance(metric, Assembled | Sketched) and isinstance(penalty, Separable | Grouped)):
            return super().z_step(state, message, iteration)
        gradient = state.rho * metric.apply(z - message.anchor) - message.total
        diagonal = state.rho * metric.diagonal + penalty.curvature
        height = (norm(z, diagonal) + norm(penalty.violation(z, gradient), 1 / diagonal)) ** 2 or 1.0
        unit = power_of_two((height / diagonal).sqrt()).to(z.dtype)  # z = unit·u, and F = height·F̃
        root = unit * (state.rho / height) ** 0.5
        if isinstance(metric, Assembled):
            metric = Assembled(metric.matrix * root * root[:, None])
        else:
            metric = Sketched(metric.diagonal * root * root, metric.root * root)
        new, error = model_step(rescaled(penalty, unit, height), metric, z / unit, gradient * unit / height)
        state.z_error = error * height / unit
        return new * unit
