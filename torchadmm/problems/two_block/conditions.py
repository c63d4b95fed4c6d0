"""The conditions under which a method converges, from Theorem 2.2 and Remark 1 of Deng and Yin.

They call the proximal term of the earlier step Q, and that of the later step P. A gradient step's term is what
remains after the smooth part's Hessian is taken away. Terms that change are checked at the starting point.
"""

import math

import torch
from torch import Tensor

from torchadmm.clock import require_time
from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian
from torchadmm.linalg.iterative import Map, largest_eigenvalue
from torchadmm.problems.two_block.side import Side
from torchadmm.terms.operators import Linear, require_adjoint

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_LARGEST_DECOMPOSED = 500  # variables; up to here, exact eigenvalues cost about as many products as power iteration


def require_convergence(side: Side, rho: float, *, block: str, matrix: str, later: bool) -> None:
    """Refuse a step that breaks its condition, and name the condition. `matrix` is the block's, M or N."""
    step, gamma, x = side.step, side.dual_step, side.origin.reshape(-1)
    slack = 100 * torch.finfo(x.dtype).eps * (1 if gamma == 1 else -1)  # a dual step of 1 allows equality
    proximal = side.proximal(1, x)

    def require(holds: bool, condition: str, found: str) -> None:
        if not holds:
            require_time()  # or else the norms were not measured to the end
            raise InputError(f"the {block}-step breaks the convergence condition {condition}: {found}.")

    gradient = step.model == "gradient" and side.term.smooth is not None
    if not (step.linearize or gradient or proximal):
        require(gamma < _GOLDEN_RATIO, "γ < (1 + √5)/2 for P = 0 (Deng and Yin, 2.15)", f"dual_step is {gamma:g}")
        return
    require(gamma < 2, "γ < 2 (Deng and Yin, 2.13)", f"dual_step is {gamma:g}")
    if isinstance(proximal, Hessian):
        require_adjoint("the proximal term", Linear(proximal.apply, proximal.apply, x, x.shape), symmetric=True)
    level = side.start().level - (side.smoothness if gradient else 0.0)
    if step.sized and not proximal:
        room = side.inverse_size(rho) + level
        load = rho * side.linear.squared_norm / room + gamma if room > 0 else math.inf
        condition = (
            f"ρ‖{matrix}‖²/(1/size − ‖H‖) + γ < 2 (Deng and Yin, 2.23)"
            if gradient
            else f"τ‖{matrix}‖² + γ < 2, where τ = ρ·size (Deng and Yin, 2.22)"
        )
        require(load < 2 + slack, condition, f"with γ = {gamma:g} the left side is {load:.6g}")
        return
    if step.linearize:
        level += side.inverse_size(rho)
    coupling = rho * (gamma - 1 + (2 - gamma) * step.linearize)

    def margin(v: Tensor) -> Tensor:  # (2 − γ)·P − (γ − 1)·ρKᵀK
        own = proximal.apply(v) if isinstance(proximal, Hessian) else proximal * v
        return (2 - gamma) * (own + level * v) - coupling * side.linear.gram.apply(v)

    least, size = _least_eigenvalue(margin, x)
    size += abs(coupling) * side.linear.squared_norm + gradient * side.smoothness
    condition = f"(2 − γ)·P ≻ (γ − 1)·ρ{matrix}ᵀ{matrix} (Deng and Yin, 2.13)" if later else "Q ⪰ 0"
    if gradient and step.eta is not None and step.eta < side.smoothness:
        condition = f"eta ≥ {side.smoothness:.6g}, the smoothness constant"
    found = f"with γ = {gamma:g}, the proximal term leaves an eigenvalue of {least:.3g}"
    require(least >= -slack * size, condition, found)


def _least_eigenvalue(multiply: Map, like: Tensor) -> tuple[float, float]:
    """The least eigenvalue of a symmetric map, from above if the map is large, and its norm."""
    if len(like) <= _LARGEST_DECOMPOSED:
        eigenvalues = torch.linalg.eigvalsh(Hessian(multiply, like).matrix())
        return float(eigenvalues[0]), float(eigenvalues.abs().max())
    norm = largest_eigenvalue(multiply, like)
    return norm - largest_eigenvalue(lambda v: norm * v - multiply(v), like, steps=300), norm
