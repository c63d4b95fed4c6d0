"""A torch optimiser on minibatches, as the solver of the x-subproblem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.solvers.admm.inner.subproblem import Effort, Limits, LocalState, Memory, Subproblem

Factory = Callable[[list[Tensor]], torch.optim.Optimizer]


class Sampled(Protocol):
    def sample(self, x: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """An estimate of the value and the gradient, from the minibatch of the given step."""


@dataclass
class Position(Memory):
    steps: int  # minibatches drawn so far


def unflatten(x: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """Views of consecutive pieces of a flat vector."""
    return [piece.view(shape) for piece, shape in zip(x.split([s.numel() for s in shapes]), shapes, strict=True)]


@dataclass(frozen=True)
class TorchOptimizer:
    """Runs a fresh optimiser from the consensus until the budget is spent. The function must be `Sampled`.

    The optimiser sees the subproblem divided by the metric's one weight. Where that is the worker's share of the rows,
    it sees a mean loss, and the usual learning rates apply. The accuracy is that of the mean gradient along the path.
    """

    factory: Factory
    shapes: Sequence[torch.Size]

    def solve(self, problem: Subproblem, state: LocalState, limits: Limits) -> Effort:
        x = problem.center.clone()
        gradient, path = torch.zeros_like(x), torch.zeros_like(x)
        optimizer = self.build(x, gradient)
        share = float(problem.scale)
        taken, steps, summed = (state.recall(Position) or Position(0)).steps, 0, 0

        def closure() -> Any:
            nonlocal summed
            value, own = cast(Sampled, problem.function).sample(x, taken + steps)
            move = x - problem.center
            added = problem.linear.add(move, alpha=problem.rho * share)
            torch.add(own, added, out=gradient).div_(share)
            if summed == steps:  # a line search evaluates again within the step
                path.add_(gradient)
                summed += 1
            return value.add((problem.linear + added).dot(move), alpha=0.5) / share  # few optimisers read it

        while steps == 0 or not limits.exhausted(steps):
            optimizer.step(closure)
            steps += 1
        state.x, state.memory = x, Position(taken + steps)
        return Effort(0.0, problem.norm(path * (share / steps)), steps)

    def build(self, x: Tensor, gradient: Tensor) -> torch.optim.Optimizer:
        """An optimiser that reads `gradient` and moves `x`."""
        parameters = [piece.requires_grad_() for piece in unflatten(x, self.shapes)]
        for parameter, piece in zip(parameters, unflatten(gradient, self.shapes), strict=True):
            parameter.grad = piece
        optimizer = self.factory(list(parameters)) if callable(self.factory) else None
        groups = getattr(optimizer, "param_groups", [])
        if optimizer is None or {id(p) for group in groups for p in group["params"]} != set(map(id, parameters)):
            raise InputError(
                "optimizer must be a function that builds a torch optimiser over exactly the tensors that it is given, "
                "such as lambda parameters: torch.optim.SGD(parameters, lr=0.1)."
            )
        return optimizer
