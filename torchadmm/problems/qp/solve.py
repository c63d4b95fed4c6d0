"""The entry point for quadratic programs."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.clock import Clock, OutOfTime
from torchadmm.descriptions import documented
from torchadmm.driver.loop import Run, warn_unless_converged
from torchadmm.driver.settings import Settings
from torchadmm.errors import require_number
from torchadmm.linalg.threads import one_pool
from torchadmm.problems.qp.convexity import symmetric_convex
from torchadmm.problems.qp.inputs import Inputs, read_inputs
from torchadmm.problems.qp.kkt import factors_for
from torchadmm.problems.qp.problem import METHOD, Quadratic
from torchadmm.problems.qp.program import largest, standard_form
from torchadmm.problems.qp.scaling import equilibrate
from torchadmm.result import Result, Status
from torchadmm.transport.rendezvous import connect


@documented
@dataclass(frozen=True, kw_only=True)
class QPResult(Result):
    """The outcome of `solve_qp`. Vectors are tensors if any input was one, and NumPy arrays otherwise."""

    x: Any = field(repr=False)
    y: Any = field(repr=False)
    certificate: Any = field(default=None, repr=False)


@documented
def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    l: Any = None,  # noqa: E741
    u: Any = None,
    *,
    tol: float = 1e-6,
    max_iter: int = 10_000,
    time_limit: float | None = None,
) -> QPResult:
    """Minimise ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u, in float64 on the CPU."""
    settings = Settings(max_iter=max_iter, time_limit=time_limit)
    require_number("tol", tol, above=0)
    device = next((given.device for given in (P, q, A, l, u) if isinstance(given, Tensor)), None)
    with one_pool(), np.errstate(all="ignore"):
        given = read_inputs(P, q, A, l, u)
        try:
            result = _solved(given, settings, tol)
        except OutOfTime:
            x, y = np.zeros_like(given.q), np.zeros_like(given.lower)
            result = QPResult(x=x, y=y, objective=0.0, status=Status.TIME_LIMIT, method=METHOD)
    if result.certificate is None:
        warn_unless_converged(result)
    if device is None:
        return result
    vectors = {name: vector for name in ("x", "y", "certificate") if (vector := getattr(result, name)) is not None}
    tensors: dict[str, Any] = {name: torch.from_numpy(vector).to(device) for name, vector in vectors.items()}
    return replace(result, **tensors)


def _solved(given: Inputs, settings: Settings, tol: float) -> QPResult:
    """It raises `OutOfTime` if there is none for the set-up."""
    n, clock = len(given.q), Clock(settings.deadline)
    entries = given.P.nnz + 2 * given.A.nnz + n + len(given.lower)
    P = symmetric_convex(given.P, clock)
    clock.require(entries=entries)
    program, origins = standard_form(given._replace(P=P))
    factors = factors_for(program.matrix, n, clock)
    clock.require(entries=2 * entries)
    scaled, (units, cost) = equilibrate(program, factors)
    problem = Quadratic(scaled, factors, cost, tol)
    clock.require(entries=entries)
    run = Run(problem.init(), connect(device="cpu")).iterate(problem, settings)
    (x, y), proof = run.state.answer, run.state.certificate
    x, y = units[:n] * x, origins.multipliers(cost * y / units)
    objective, ray = float(x @ (P @ x / 2 + given.q)), None
    if proof is not None and proof.status == Status.PRIMAL_INFEASIBLE:
        objective, ray = np.inf, origins.multipliers(proof.ray / units)
    elif proof is not None:
        objective, ray = -np.inf, units[:n] * proof.ray
    certificate = None if ray is None else ray / largest(ray)
    return QPResult(
        x=x, y=y, certificate=certificate, objective=objective, metric="diagonal", x_solver=factors.name, **run.facts()
    )
