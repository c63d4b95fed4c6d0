"""Regularisation paths: one dataset, under a falling sequence of strengths."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchadmm.admm.loop import run
from torchadmm.comm import Communicator
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.separable import Separable
from torchadmm.problems.linear import compression
from torchadmm.problems.linear.certificate import survey
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.fit import fit
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.problem import LinearProblem
from torchadmm.result import Result

Family = Callable[[float], Regulariser]  # the penalty at each alpha

_LOG_RANGE = 690.0
_MARGIN = 1e-6  # so that rounding cannot wake a coefficient at the largest alpha


def largest_alpha(data: Data, family: Family, options: Options, comm: Communicator) -> float:
    """Collective. The alpha from which on every penalised coefficient rests as near to zero as its bounds allow."""
    penalty = family(1.0)
    held = ~penalty.unpenalised
    far = torch.full_like(held, math.inf, dtype=torch.float64)
    rest, lower, upper = (penalty.prox(point, 0.0) for point in (torch.zeros_like(far), -far, far))
    bounds = torch.where(held, rest, torch.stack([lower, upper]))
    null = Separable((held & (rest == 0)).double(), torch.zeros_like(far), bounds)
    problem = LinearProblem(data, null, replace(options, tol=min(options.tol, 1e-10)), comm)
    state = problem.start()
    run(problem, state, replace(options.settings, callback=None), comm)
    found = survey(data, problem.losses, null, state.problem.best[state.problem.coordinates], False, comm)
    z, gradient = found.z, found.gradient * problem.usable
    low, high = -_LOG_RANGE, _LOG_RANGE
    while high - low > _MARGIN / 10:
        middle = (low + high) / 2
        moves = family(math.exp(middle)).violation(z, gradient)[held].any()
        low, high = (middle, high) if moves else (low, middle)
    return float(comm.first(z.new_tensor(math.exp(high + _MARGIN) if low > -_LOG_RANGE else 0.0)))


def follow(
    data: Data,
    family: Family,
    alphas: Sequence[float],
    options: Options,
    comm: Communicator,
    start: Tensor | None = None,
) -> Iterator[Result]:
    """Collective. The fit at each alpha in turn."""
    short = compression.compressed(data, len(alphas)) if options.chosen_metric == "hessian" else data
    for alpha in alphas:
        result = fit(short, family(alpha), options, comm, start)
        start = result.x
        yield result
