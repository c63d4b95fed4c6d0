"""A truncated Newton step on the augmented Lagrangian L, in all blocks at once.

Sweeps find the penalties' face, and then crawl along it if the blocks are coupled. This step moves on that face. It
lowers L, as a sweep does. A block whose penalty is known only by its prox is held, or if `loose` it moves as though
that were linear, and is projected back.
"""

import math

import torch
from torch import Tensor

from torchadmm.devices import floats
from torchadmm.linalg.kernels import dot
from torchadmm.penalties.grouped import Grouped
from torchadmm.penalties.joined import project
from torchadmm.solvers.admm.newton_step import bend, face
from torchadmm.solvers.nonconvex.state import Problem, SweepState
from torchadmm.solvers.nonconvex.units import norms

_PRODUCTS = 300  # of one solve; then a sweep revises the face
_REDUCTION = 1e-3  # of the residual; the model is not worth solving further, except to confirm a solution
_TRIALS, _SHORTER = 8, 0.25  # of the step's length; a sweep does better than a step that is shorter still


class JointStep:
    def __init__(self, problem: Problem, state: SweepState, *, loose: bool = False) -> None:
        self.problem, self.state, x = problem, state, state.point.x
        self.residual = problem.residual(state.point, state.multiplier, state.subgradient)
        self.least_damping, self.diagonal = torch.finfo(x.dtype).eps ** 1.5, state.units.diagonal
        self.shift = (self.least_damping if loose or state.close else state.damping) * self.diagonal
        self.lower, self.upper, self.products = x.clone(), x.clone(), 0  # the walls of the face
        self.radial: list[tuple[slice, Grouped, Tensor]] = []
        self.loose = problem.prox_only if loose else []
        for block in self.loose:
            self.lower[block.span], self.upper[block.span] = -math.inf, math.inf
        for span, penalty in problem.regularisers:
            own, slope = x[span], self.residual[span]
            side, free = torch.where(own == 0, -slope, own) * penalty.kinked, face(penalty, own, slope)
            if isinstance(penalty, Grouped):  # it is smooth in a group that is not zero, and flat along x there
                lengths = penalty.norms(penalty.strength * own)
                side, free = torch.zeros_like(own), (lengths > 0) | ~penalty.kinked
                self.radial.append((span, penalty, (bend(penalty, own) * own / lengths.sqrt()).nan_to_num(0.0)))
            endless = torch.full_like(own, math.inf)
            self.lower[span] = penalty.clip(-endless.masked_fill(side > 0, 0.0)).where(free, own)
            self.upper[span] = penalty.clip(endless.masked_fill(side < 0, 0.0)).where(free, own)
            self.shift[span] += bend(penalty, own)

    def take(self, noise: float) -> float:
        """Move the state, and return the decrease of L. Where that may be `noise`, the residual must fall."""
        problem, state, old = self.problem, self.state, self.state.point
        whole, before = self._solve(), old.value + problem.penalty(old.x)
        for trial in range(_TRIALS if whole.any() else 0):
            move = whole * _SHORTER**trial
            x = torch.where(move <= self.lower - old.x, self.lower, old.x + move)
            x, unseen = torch.where(move >= self.upper - old.x, self.upper, x), 0.0
            for block in self.loose:  # hₜ may come without its values, so it counts as at least its tangent
                span, value = block.span, block.penalty.value
                x[span] = project(block.penalty, x[span], self.diagonal[span])
                move[span] = x[span] - old.x[span]
                unseen += max(dot(state.subgradient[span], move[span]) - float(value(x[span]) - value(old.x[span])), 0)
            point, image = problem.probe(x), problem.A.apply(move)
            multiplier = state.multiplier.addcmul(state.rho, image)
            subgradient = problem.shortest(point, multiplier, state.subgradient)
            error, former, work, *penalties = floats(
                *norms(1 / self.diagonal, problem.residual(point, multiplier, subgradient), self.residual),
                image.dot(state.multiplier + multiplier),
                *problem.penalties(point.x),
            )
            decrease, nearer = before - point.value - sum(penalties) - work / 2, not self.loose and error < former
            if (decrease - unseen > noise or (decrease >= -noise and nearer)) and math.isfinite(decrease + error):
                state.point, state.multiplier, state.subgradient = point, multiplier, subgradient
                state.damping = min(max(state.damping * (0.1 if trial == 0 else 4.0**trial), self.least_damping), 1.0)
                return max(decrease, 0.0)
        state.damping = min(10 * state.damping, 1.0)
        return 0.0

    def _solve(self) -> Tensor:
        """Conjugate gradients on L's quadratic model. At a wall they pin the coordinates there, and start afresh."""
        problem, state, x = self.problem, self.state, self.state.point.x
        low, high, move, residual = self.lower - x, self.upper - x, torch.zeros_like(x), -self.residual
        if not (free := low < high).any():
            return move
        hessian, eps = problem.hessian(x), torch.finfo(x.dtype).eps

        def product(v: Tensor) -> Tensor:
            self.products += 1
            image = hessian(v) + problem.A.adjoint(state.rho * problem.A.apply(v)) + self.shift * v
            for span, penalty, root in self.radial:
                image[span] -= root * penalty.sums(root * v[span])
            return image

        direction, previous = move, math.inf
        goal = (eps if state.close else _REDUCTION**2) * dot(free * residual / self.diagonal, residual)
        while self.products < _PRODUCTS:
            smoothed = free * residual / self.diagonal
            if not (energy := dot(smoothed, residual)) > goal:
                break
            direction, previous = smoothed.add(direction, alpha=energy / previous), energy
            image = product(direction)
            room = ((torch.where(direction > 0, high, low) - move) / direction).masked_fill(direction == 0, math.inf)
            curving, wall = floats(image.dot(direction), room.min())
            if not 0 < abs(curving) < math.inf:
                break
            length = energy / abs(curving)
            if length < wall:
                move, residual = move + length * direction, residual - length * image
                if curving < 0:
                    break
                continue
            target = (move + length * direction).clamp(low, high)
            step, image, blocked = wall * direction, wall * image, room <= wall
            if int((crossing := room <= length).sum()) > 2:  # projecting pins many for one product
                leap = product(target - move)
                if (residual - leap / 2).dot(target - move) > (residual - image / 2).dot(step):
                    step, image, blocked = target - move, leap, crossing
            move = torch.where(blocked, torch.where(direction > 0, high, low), move + step)
            residual, free, previous = residual - image, free & ~blocked, math.inf
        return move
