"""The entry point for quadratic programs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.descriptions import documented
from torchadmm.driver.loop import Run, warn_unless_converged
from torchadmm.driver.settings import Settings
from torchadmm.errors import require_number
from torchadmm.linalg.threads import one_pool
from torchadmm.problems.qp.convexity import symmetric_convex
from torchadmm.problems.qp.inputs import Vector, read_inputs
from torchadmm.problems.qp.kkt import factors_for
from torchadmm.problems.qp.problem import Quadratic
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
    with one_pool(), np.errstate(all="ignore"):
        given = read_inputs(P, q, A, l, u)
        n = len(given.q)
        program, origins = standard_form(given._replace(P=symmetric_convex(given.P, settings.deadline)))
        factors = factors_for(program.matrix, n, settings.deadline)
        scaled, (units, cost) = equilibrate(program, factors)
        problem = Quadratic(scaled, factors, cost, tol)
        run = Run(problem.init(), connect(device="cpu")).iterate(problem, settings)
        (x, y), proof = run.state.answer, run.state.certificate
        x, y = units[:n] * x, origins.multipliers(cost * y / units)
        objective = float(x @ (given.P @ x / 2 + given.q))
    ray = None
    if proof is not None and proof.status == Status.PRIMAL_INFEASIBLE:
        objective, ray = np.inf, origins.multipliers(proof.ray / units)
    elif proof is not None:
        objective, ray = -np.inf, units[:n] * proof.ray
    device = next((given.device for given in (P, q, A, l, u) if isinstance(given, Tensor)), None)

    def returned(vector: Vector) -> Any:
        return vector if device is None else torch.from_numpy(vector).to(device)

    result = QPResult(
        x=returned(x),
        y=returned(y),
        certificate=None if ray is None else returned(ray / largest(ray)),
        objective=objective,
        metric="diagonal",
        x_solver=factors.name,
        **run.facts(),
    )
    if ray is None:
        warn_unless_converged(result)
    return result
