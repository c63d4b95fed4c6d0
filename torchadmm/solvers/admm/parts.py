"""The parts that a variant of ADMM is made of, and the values that pass between them."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol, TypeVar

from torch import Tensor

from torchadmm.solvers.admm.inner.subproblem import EXACT, Effort, Limits
from torchadmm.solvers.admm.state import Message, State

Stepped = TypeVar("Stepped", bound=State, contravariant=True)


class Instruction(NamedTuple):
    """The coordinator's, for one iteration."""

    iteration: int  # from 1
    limits: Limits
    solving: Sequence[bool]  # for each of this rank's workers; the last message of the others stands


class Proposal(NamedTuple):
    residual: Tensor  # x − z, or M·x − z for a general constraint
    effort: Effort = EXACT
    extras: Sequence[Tensor | float] = ()  # summed over all workers in the same all-reduce


class Splitting(Protocol[Stepped]):
    """A problem's two subproblems."""

    extras: ClassVar[int]  # how many numbers each proposal adds to the all-reduce

    def x_step(self, state: Stepped, worker: int, instruction: Instruction) -> Proposal:
        """x ≈ argmin f(x) + yᵀx + ½‖x − z‖²_P, for one of this rank's workers."""

    def z_step(self, state: Stepped, message: Message, iteration: int) -> Tensor:
        """z ≈ argmin g(z) + ½‖z − anchor‖²_ΣP − zᵀΣtᵢ. Every rank solves it, and its answer may differ by rounding."""
