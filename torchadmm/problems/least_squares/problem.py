"""A batch of least-squares fits for the driver: one for each set of rows, each target and each alpha."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchadmm.driver.loop import Run, Turn
from torchadmm.linalg.threads import parallel, shares
from torchadmm.problems.least_squares.moments import Moments
from torchadmm.problems.least_squares.quadratics import Net, Quadratics, scales
from torchadmm.problems.least_squares.steps import Inverses, split, walk_faces
from torchadmm.result import Iteration, Result, Status
from torchadmm.transport.communicator import Communicator

METHOD = "proximal_newton"  # on a quadratic its model is exact, so all the work is in minimising that
_PATIENCE = 8  # steps, each longer than the last. A fit that needs more is too ill-conditioned for splitting
_GRACE = 0.2  # seconds past a time limit, so that a small batch always completes its step
_CHUNK = 1 << 17  # coefficients that advance together, within the cache

Report = Tensor  # a row for each fit: its objective, its gap, whether no step can help it, and the steps that it took


@dataclass
class BatchState:
    """A row for each fit. The ranks take turns at the rows, and each holds the points of its own alone."""

    z: Tensor
    u: Tensor  # the splitting's point
    dual: Tensor
    open: Tensor  # the rows that go on
    report: Report  # the same on every rank


class Batch:
    """A fit that cannot be certified from the Gram matrices ends as stalled, for the general solver to finish."""

    def __init__(self, moments: Moments, net: Net, alphas: Tensor, tol: float, comm: Communicator) -> None:
        counts = [torch.arange(count, device=comm.device) for count in (*moments.cross.shape[:2], len(alphas))]
        sets, targets, points = torch.cartesian_prod(*counts).T.contiguous()
        self.fits, self.tol, self.comm = Quadratics(moments, net, sets, targets, alphas[points]), tol, comm
        self.inverses = Inverses(self.fits)
        # As under the other methods, a fit without a penalty reports no gap.
        self._penalised: list[bool] = (self.fits.alphas * (net.l1 + net.l2).max() > 0).tolist()

    def init(self, start: Tensor | None) -> BatchState:
        """`start` holds the user's [coefficients, intercept] for each target."""
        fits, moments = self.fits, self.fits.moments
        rows, width = torch.arange(len(fits.sets), device=self.comm.device), moments.gram.shape[1]
        z = moments.gram.new_zeros((len(rows), width))
        z = fits.clip(z if start is None else start[fits.targets, :-1] * moments.deviation[fits.sets, :width])
        dual = torch.zeros_like(z) if start is None else fits.l2 * z - fits.gradient(z)
        return BatchState(z, z.clone(), dual, rows, z.new_full((len(rows), 4), math.inf))

    def step(self, state: BatchState, turn: Turn) -> Iteration:
        own, width = state.open[state.open % self.comm.size == self.comm.rank], state.z.shape[1]
        threads = len(shares(len(own), len(own) * width * width))
        chunks = [rows for k in range(threads) for rows in own[k::threads].split(max(1, _CHUNK // width)) if len(rows)]
        report = torch.zeros_like(state.report)
        parallel(partial(self._advance, state, report, turn.iteration, turn.deadline + _GRACE), chunks)
        state.report[state.open] = turn.all_reduce((), report[state.open])[1][0]
        objective, gap, spent, _ = state.report.T
        state.open = ((gap > self.tol) & (spent == 0)).nonzero()[:, 0]
        total, largest = float(objective.sum()), float(gap.max()) if all(self._penalised) else None
        return Iteration(iteration=turn.iteration, method=METHOD, objective=total, gap=largest, variables=width)

    def terminate(self, state: BatchState, row: Iteration, last: bool) -> Status | None:
        return conclude(state.report, self.tol, last)

    def outcomes(self, run: Run[BatchState]) -> list[Result]:
        """Collective. By set, then target, then alpha. Each `x` is the user's model, the same bits on every rank."""
        fits, mean, width = self.fits, self.fits.moments.mean, run.state.z.shape[1]
        coefficients = run.state.z / scales(fits.moments)[fits.sets]
        intercepts = mean[fits.sets, width + fits.targets] - (coefficients * mean[fits.sets, :width]).sum(1)
        others = torch.arange(len(intercepts), device=mean.device) % self.comm.size != self.comm.rank
        (models,) = self.comm.sum(torch.column_stack([coefficients, intercepts]).masked_fill_(others[:, None], 0.0))
        return results(run, models, run.state.report, self.tol, self._penalised)

    def _advance(self, state: BatchState, report: Tensor, iteration: int, deadline: float, rows: Tensor) -> None:
        fits, inverses, z = self.fits[rows], self.inverses, state.z[rows]
        if inverses.ridge:
            z = z - inverses.solve(fits, fits.gradient(z), inverses.spectrum(fits, fits.alphas[:, None]))
            exact = torch.ones_like(rows, dtype=torch.bool)
        else:
            state.u[rows], state.dual[rows] = split(
                fits, inverses, state.u[rows], state.dual[rows], iteration, deadline
            )
            z, exact = walk_faces(fits, state.u[rows], iteration > 1 or not inverses.least.all(), deadline)
        objective, gap = fits.certify(z, inverses.least)
        if (worse := ~((objective < state.report[rows, 0]) | (gap <= self.tol))).any():
            z[worse], objective[worse], gap[worse] = state.z[rows[worse]], *state.report[rows[worse], :2].T
        spent = (exact & (iteration > 1)) | (iteration >= _PATIENCE)  # a second solve refines the first
        state.z[rows], report[rows] = z, torch.stack([objective, gap, spent, torch.full_like(gap, iteration)], 1)


def conclude(report: Report, tol: float, last: bool) -> Status | None:
    spent = report[:, 2][report[:, 1] > tol]
    if len(spent) == 0:
        return Status.CONVERGED
    return Status.STALLED if spent.all() and not last else None


def results(run: Run[Any], models: Tensor, report: Report, tol: float, penalised: list[bool]) -> list[Result]:
    found, facts = [], run.facts()
    for x, (objective, gap, _, steps), has_gap in zip(models[:, None], report.tolist(), penalised, strict=True):
        own = facts.copy()
        own["status"] = Status.CONVERGED if gap <= tol else facts["status"]
        own["n_iter"], own["history"] = int(steps), run.history[: int(steps)]
        found.append(Result(x=x, objective=objective, gap=gap if has_gap else None, metric="hessian", **own))
    return found


def largest_alpha(moments: Moments, net: Net) -> Tensor:
    """The least alpha that holds all coefficients of all targets as near to zero as allowed, on all rows."""
    lower, upper = (-math.inf, math.inf) if net.bounds is None else net.bounds[:, 0]
    rest = torch.zeros_like(net.l1[0]).clamp(lower, upper)
    pull = moments.cross[0] - rest @ moments.gram[0]
    pull = pull.abs() * torch.where(pull > 0, rest < upper, rest > lower)
    return (pull / (net.l1[0] + net.l2[0] * rest.abs())).max()
