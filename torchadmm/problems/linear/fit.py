"""Fit a linear model to prepared data."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import run_resumably
from torchadmm.linalg.threads import one_pool
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.penalties.separable import Separable
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.fingerprint import identify
from torchadmm.problems.linear.options import Options
from torchadmm.problems.linear.problem import LinearProblem
from torchadmm.result import Result
from torchadmm.solvers.admm.state import State
from torchadmm.solvers.newton.memory import NewtonState
from torchadmm.transport.communicator import Communicator

_STRONGEST = 1e150


@contextmanager
def fitting() -> Iterator[None]:
    """The context in which to prepare data and to fit: one pool of threads, and no autograd bookkeeping."""
    with one_pool(), torch.inference_mode():
        yield


def elastic_net(
    data: Data,
    alpha: float,
    l1_ratio: float,
    *,
    factors: Tensor | None = None,
    bounds: Tensor | None = None,
    standardize: bool = False,
) -> Separable:
    """alpha·Σ factorⱼ·(l1_ratio·|wⱼ| + (1 − l1_ratio)·wⱼ²/2), in the solver's coordinates.

    `bounds` is 2 × features. With `standardize`, the penalty is on wⱼ times the deviation of column j.
    """
    column = torch.ones_like(data.deviation) if standardize else torch.where(data.deviation > 0, data.deviation, 1.0)
    strength = torch.full_like(column, alpha) if factors is None else alpha * factors
    # The coordinate is w·deviation ÷ unit, and the objective is divided by unit^degree.
    linear, square = (1 / data.unit, 1.0) if data.loss.degree == 2 else (1.0, data.unit)
    l1 = (strength * l1_ratio / column * linear).clamp_(max=_STRONGEST)
    l2 = (strength * (1 - l1_ratio) / column / column * square).clamp_(max=_STRONGEST)
    l1 = l1.masked_fill_(l2 == _STRONGEST, _STRONGEST)  # the coefficient underflows, so hold it at zero
    if bounds is not None:
        bounds = torch.stack(
            [data.spread(side * data.scale, end) for side, end in zip(bounds, (-math.inf, math.inf), strict=True)]
        )
    return Separable(data.spread(l1), data.spread(l2), bounds)


def fit(
    data: Data,
    penalty: Regulariser,
    options: Options,
    comm: Communicator,
    start: Tensor | None = None,
    named: Callable[[], dict[str, Any]] = dict,
) -> Result:
    """Collective. The result's `x`, like `start`, holds [coefficients, intercept] for each output.

    `named` gives the user's options as JSON values, so that a checkpoint of other ones can be refused by name.
    """
    problem = LinearProblem(data, penalty, options, comm)
    ending = run_resumably(
        problem,
        options.settings,
        comm,
        start=lambda saved: problem.start(start if saved is None else saved),
        consensus=lambda state: data.to_user(_newest(state)),
        identity=lambda: identify(data, penalty, options, comm, named()),
    )
    return problem.outcome(*ending)


def _newest(state: State) -> Tensor:
    """The latest iterate, over all coordinates. Under the Hessian metric, `state.z` has yet to pass the line search."""
    accepted = state.center.accepted if isinstance(state.center, NewtonState) else None
    z = state.z if accepted is None else accepted.z
    return torch.zeros_like(state.problem.best).index_copy_(0, state.problem.coordinates, z)
