"""The moves of a batch of elastic nets: splitting to find the supports, and exact solves on them."""

import math
import time

import torch
from torch import Tensor

from torchadmm.penalties.separable import shrink
from torchadmm.problems.least_squares.quadratics import ROUNDING, Quadratics

_RELAXATION = 1.8  # near 2, where the worst-case rate on a strongly convex quadratic is best
_RHO = 0.2  # at the start; the diagonal is 1, which overstates the curvature of correlated columns in most directions
_RHO_SHARE = 2.0  # of ‖dual‖ ÷ ‖u‖, the rho at which both weigh alike; measured best between 1 and 4
_RHO_RANGE = 1e-5, 2.0  # that ratio is useless where either is near zero
_SWEEP = 8  # iterations between changes of rho
_SWEEPS, _FEATURES_PER_SWEEP = 2, 100  # in the first step: the more features, the dearer an exact solve is beside one
_ROUGH_STEPS = 2  # in float32, which is twice as fast, and finds all but ill-conditioned supports
_FACES = 40  # solves in a step. A support that needs more is still far off, and splitting is the cheaper way there
_DAMPING = 1e-13  # lets a face with repeated columns be factorised
_FEW_FEATURES = 24  # so few are factorised faster than the free ones are gathered
_FACE_ENTRIES = 1 << 18  # of the matrices that are factorised at once, which stay in the cache


class Inverses:
    """(G + t·D)⁻¹ for each Gram matrix G and any t. D is the L2 strengths of a ridge, and otherwise the identity."""

    def __init__(self, batch: Quadratics) -> None:
        gram, net, size = batch.moments.gram, batch.net, batch.moments.size
        constant = gram.diagonal(0, 1, 2) == 0
        gram = gram + constant.double().diag_embed()
        self.ridge = net.bounds is None and not net.l1.any()
        self.least = gram.new_zeros(len(gram))  # a lower bound on the eigenvalues
        if not (self.ridge and net.l2.all() and batch.alphas.all()):
            self.offsets, self.vectors = torch.linalg.eigh(gram)
            self.least = (self.offsets[:, 0] - ROUNDING * size[:, : gram.shape[1]].square().sum(1)).clamp_(min=0)
            self.offsets, self.slopes = self.offsets.clamp(min=0), torch.ones_like(self.offsets)
        if self.ridge:  # with G + t₀·D = LLᵀ and L⁻¹·D·L⁻ᵀ = VΛVᵀ, the inverse is L⁻ᵀV·(1 + (t − t₀)·Λ)⁻¹·VᵀL⁻¹
            middle = batch.alphas.median()
            factor = torch.linalg.cholesky_ex(gram + (middle * net.l2 + _DAMPING).diag_embed()).L
            identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
            self.vectors = torch.linalg.solve_triangular(factor, identity, upper=False).mT
            self.slopes = torch.zeros_like(net.l2)
            if (batch.alphas != middle).any():
                pencil = (self.vectors.mT * net.l2[:, None]) @ self.vectors
                self.slopes, turn = torch.linalg.eigh(pencil.nan_to_num_(0.0, 0.0, 0.0))  # the factor may have failed
                self.vectors = self.vectors @ turn
            self.offsets = 1 - middle * self.slopes
        self.vectors = self.vectors.masked_fill(constant[..., None], 0.0)
        self._rough = self.vectors.float()

    def spectrum(self, batch: Quadratics, t: Tensor) -> Tensor:
        return torch.addcmul(self.offsets[batch.sets], t, self.slopes[batch.sets])

    def solve(self, batch: Quadratics, right: Tensor, spectrum: Tensor) -> Tensor:
        """In the precision of `spectrum`."""
        vectors = self.vectors if spectrum.dtype == torch.float64 else self._rough
        return batch.times(batch.times(right.to(spectrum.dtype), vectors).div_(spectrum), vectors.mT).double()


def split(
    batch: Quadratics, inverses: Inverses, u: Tensor, dual: Tensor, step: int, deadline: float
) -> tuple[Tensor, Tensor]:
    """ADMM on every row, from a point and a subgradient of the penalty there. Each row has its own rho."""
    for _ in range(step * (_SWEEPS + u.shape[1] // _FEATURES_PER_SWEEP)):
        if time.monotonic() >= deadline:
            break
        rho = _RHO_SHARE * dual.norm(dim=1, keepdim=True) / u.norm(dim=1, keepdim=True)
        rho = rho.nan_to_num_(_RHO, _RHO).clamp_(*_RHO_RANGE)
        spectrum, threshold, factor = inverses.spectrum(batch, rho), batch.l1 / rho, rho / (rho + batch.l2)
        spectrum = spectrum.float() if step <= _ROUGH_STEPS else spectrum
        source = torch.addcdiv(u, dual, rho)
        for _ in range(_SWEEP):
            x = inverses.solve(batch, torch.addcmul(batch.cross, rho, torch.lerp(source, u, 2.0)), spectrum)
            u = batch.clip(shrink(source.add_(x.sub_(u), alpha=_RELAXATION), threshold).mul_(factor))
        dual = (source - u).mul_(rho)
    return u, dual


def walk_faces(batch: Quadratics, z: Tensor, cautious: bool, deadline: float) -> tuple[Tensor, Tensor]:
    """The best point of an active-set walk from z, and which rows reached their optimum.

    Coordinates that hit a wall stay there until a solve hits none. Then all that violate optimality enter. Clipping
    each solve sheds many at once, but may cycle. A `cautious` walk stops at the first wall if clipping goes uphill.
    """
    gradient, rows = batch.gradient(z), torch.arange(len(z), device=z.device)
    steepest, value = batch.violation(z, gradient), batch.value(z, gradient)
    best, lowest = z.clone(), value.clone()
    exact, entering = torch.zeros_like(rows, dtype=torch.bool), torch.zeros_like(z, dtype=torch.bool)
    for _ in range(_FACES):
        side, kinked = torch.where(z == 0, -steepest, z), batch.l1 > 0
        lower = batch.clip(torch.full_like(z, -math.inf).masked_fill_(kinked & (side >= 0), 0.0))
        upper = batch.clip(torch.full_like(z, math.inf).masked_fill_(kinked & (side <= 0), 0.0))
        free = ((lower < z) & (z < upper)) | entering
        start, target = z, z - _solve_faces(batch, free, steepest, deadline)
        if time.monotonic() >= deadline:
            break
        z = target.clamp(lower, upper)
        if (hit := z != target).any() and cautious:
            room = torch.where(hit, (z - start) / (target - start), math.inf)
            length = room.amin(1, keepdim=True).clamp_(max=1)
            short = torch.where(room <= length, z, torch.lerp(start, target, length).clamp_(lower, upper))
            z = torch.where((batch.value(z, batch.gradient(z)) > value)[:, None], short, z)
        gradient, blocked = batch.gradient(z), hit.any(1)
        steepest, value = batch.violation(z, gradient), batch.value(z, gradient)
        entering = torch.where(blocked[:, None], entering & ~hit, (steepest != 0) & ~free)
        optimal = ~(blocked | entering.any(1))
        better = optimal | (value < lowest[rows])
        best[rows[better]], lowest[rows[better]], exact[rows] = z[better], value[better], optimal
        if optimal.all():
            break
        if optimal.any():
            batch = batch[~optimal]
            rows, z, steepest, value, entering = (part[~optimal] for part in (rows, z, steepest, value, entering))
    return best, exact


def _solve_faces(batch: Quadratics, free: Tensor, right: Tensor, deadline: float) -> Tensor:
    """Each row's Newton system in its free coordinates. Rows of like size go together, padded with the identity."""
    if free.shape[1] <= _FEW_FEATURES:
        return _solve_masked(batch.moments.gram[batch.sets], batch.l2, free, right)
    counts, order = free.sum(1).sort(descending=True)
    columns, width = free.argsort(dim=1, descending=True, stable=True), free.shape[1]
    solution, start = torch.zeros_like(right), 0
    while start < len(order) and (size := int(counts[start])) and time.monotonic() < deadline:
        rows = order[start : (start := start + max(1, _FACE_ENTRIES // size**2))]
        picks = rows[:, None], columns[rows, :size]
        places = (batch.sets[rows, None] * width + picks[1])[..., None] * width + picks[1][:, None]
        solution[picks] = _solve_masked(batch.moments.gram.take(places), batch.l2[picks], free[picks], right[picks])
    return solution


def _solve_masked(matrices: Tensor, l2: Tensor, free: Tensor, right: Tensor) -> Tensor:
    mask = free.double()
    matrices.mul_(mask[..., None]).mul_(mask[:, None]).diagonal(0, 1, 2).add_(l2 + (1 - mask) + _DAMPING)
    factors = torch.linalg.cholesky_ex(matrices.mT).L
    half = torch.linalg.solve_triangular(factors, (right * mask)[..., None], upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True)[..., 0]
