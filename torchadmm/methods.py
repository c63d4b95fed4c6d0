"""The convex methods of the papers, as presets for `solve_two_block`.

Each is a `Method` made of two `Step`s, which may also be put together by hand. All hold rho fixed and leave
acceleration off, as their papers do. `dataclasses.replace` varies one, for instance to over-relax it.
"""

from typing import Any

from torchadmm.errors import require_choice
from torchadmm.forcing import Forcing
from torchadmm.problems.two_block.method import Method, Step

__all__ = [
    "Method",
    "Step",
    "exact",
    "generalized",
    "gradient_descent",
    "gradient_step",
    "linearized",
    "linearized_gradient",
    "nysadmm",
    "over_relaxed",
    "pdhg",
    "prox_linear",
    "proximal",
    "sketch_and_solve",
]


def exact(*, solver: str = "auto") -> Method:
    """Textbook ADMM: both subproblems are solved to rounding error, the x-step by the inner solver `solver`."""
    return Method(x=Step(solver=solver))


def nysadmm(
    *, rank: int | None = None, eta: float = 1.0, sigma: float = 0.0, forcing: str | Forcing = "residual:0.1"
) -> Method:
    """One Newton step with Θ = `eta`·(H + `sigma`·I), by Nyström PCG to the tolerances of `forcing`.

    The preconditioner's `rank` picks itself unless it is given, and 0 is plain CG.
    """
    step = Step(model="hessian", eta=eta, correction=sigma, rank=rank, refresh=20, solver="pcg", forcing=forcing)
    return Method(x=step)


def sketch_and_solve(
    *, rank: int = 100, sketch: str = "nystrom", eta: float = 1.0, correction: float | None = None, refresh: int = 1
) -> Method:
    """Θ = `eta`·(Ĥ + `correction`·I), where the correction is ‖H − Ĥ‖ by default.

    Ĥ is a "nystrom" or "newton" `sketch` of the given `rank`. Where H changes, it is drawn every `refresh` iterations.
    """
    require_choice("sketch", sketch, ["nystrom", "newton"])
    return Method(x=Step(model=f"{sketch}_sketch", rank=rank, eta=eta, correction=correction, refresh=refresh))


def gradient_descent(*, eta: float | None = None) -> Method:
    """f's smooth part is linearised, with Θ = `eta`·I. By default eta is its smoothness constant."""
    return Method(x=Step(model="gradient", eta=eta))


def linearized_gradient(*, size: float | None = None) -> Method:
    """One proximal gradient step of length `size` on the augmented Lagrangian: equation 12 of GeNI-ADMM."""
    return Method(x=Step(model="gradient", linearize=True, size=size))


def linearized(*, x_size: float | None = None, z_size: float | None = None) -> Method:
    """Θ = I/`x_size` − ρMᵀM and Ψ = I/`z_size` − ρNᵀN, so that each step is a prox of f or of g."""
    return Method(x=Step(linearize=True, size=x_size), z=Step(linearize=True, size=z_size))


def proximal(*, theta: Any = None, psi: Any = None) -> Method:
    """Exact steps with the proximal terms `theta` on x and `psi` on z, both positive semidefinite."""
    return Method(x=Step(proximal=theta), z=Step(proximal=psi))


def pdhg(*, size: float | None = None) -> Method:
    """Chambolle and Pock's method for f(x) + g(Mx). `size` is its primal step, and rho is its dual step."""
    return Method(x=Step(linearize=True, size=size))


def over_relaxed(
    *, relaxation: float = 1.8, forcing: str | Forcing = "power:2", z_forcing: str | Forcing = "exact"
) -> Method:
    """Zhou and Pan's method, with a `relaxation` below 2, and steps as accurate as `forcing` and `z_forcing` ask.

    Their ε bounds an error in objective value, which is half a tolerance's square.
    """
    return Method(x=Step(forcing=forcing), z=Step(forcing=z_forcing), relaxation=relaxation)


def generalized(*, P: Any = None, Q: Any = None, dual_step: float = 1.0) -> Method:
    """Deng and Yin's method: z under `Q` ⪰ 0, x under a `P` that may be indefinite, then y by `dual_step`·rho."""
    return Method(x=Step(proximal=P), z=Step(proximal=Q), z_first=True, dual_step=dual_step)


def prox_linear(*, tau: float | None = None, z_tau: float | None = None, dual_step: float = 1.0) -> Method:
    """`generalized` with its `dual_step`, P = (ρ/`tau`)·I − ρMᵀM and, given `z_tau`, Q = (ρ/z_tau)·I − ρNᵀN."""
    x, z = Step(linearize=True, tau=tau), Step(linearize=z_tau is not None, tau=z_tau)
    return Method(x=x, z=z, z_first=True, dual_step=dual_step)


def gradient_step(*, size: float | None = None, dual_step: float = 1.0) -> Method:
    """`generalized` with its `dual_step`, and P = I/`size` − H − ρMᵀM, which makes the x-step one gradient step."""
    return Method(x=Step(model="gradient", linearize=True, size=size), z_first=True, dual_step=dual_step)
