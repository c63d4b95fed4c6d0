"""Checks of the arguments that the two-block and sharing problems have in common."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.linalg.operators import as_tensor
from torchadmm.problems.two_block.method import Step
from torchadmm.problems.two_block.side import Side
from torchadmm.problems.two_block.terms import as_term
from torchadmm.terms.operators import as_linear, require_adjoint


def as_start(name: str, given: Any, device: torch.device) -> Tensor:
    start = as_tensor(given, device, dtype=None)
    if start.numel() == 0 or not start.isfinite().all():
        raise InputError(f"{name} must hold one or more numbers, all finite.")
    return start.to(torch.float32 if start.dtype == torch.float32 else torch.float64).contiguous()


def as_side(
    name: str, function: Any, matrix_name: str, matrix: Any, start: Tensor, step: Step, dual_step: float = 1.0
) -> Side:
    linear = as_linear(matrix_name, matrix, start)
    require_adjoint(matrix_name, linear)
    if linear.shape.numel() == 0:
        raise InputError(f"{matrix_name} has no rows.")
    if linear.multiple == 0:
        raise InputError(f"{matrix_name} must not be 0: to fix the other side of the constraint, use Box(b, b).")
    term = as_term(name, function, start)
    if term.penalty is not None and step.solver not in ("auto", "gradient"):
        raise InputError(f"{name} holds a penalty, which the solver {step.solver!r} cannot take: use 'auto'.")
    if term.smooth and term.smooth.quadratic and (step.model, step.eta or 1, step.correction or 0) == ("hessian", 1, 0):
        step = replace(step, model="exact", eta=None, correction=None)  # the same step, less one gradient
    return Side(term, linear, start, step, dual_step)


def default_tol(like: Tensor) -> float:
    return 1e-6 if like.dtype == torch.float64 else 1e-4


def first_penalty(rho: float | None, *curvatures: float) -> float:
    """The given rho, or else the first curvature that is not zero, within the range in which rho can adapt."""
    return float(rho or min(max(next(filter(None, curvatures), 1.0), 1e-11), 1e11))
