"""Running sums that decay: yₖ = aₖ·yₖ₋₁ + xₖ along the last dimension. A factor of zero starts a sum afresh."""

import torch
from scipy.linalg.lapack import dtbtrs
from torch import Tensor
from torch.nn.functional import pad

from torchadmm.linalg.kernels import on_host


def running(factors: Tensor, terms: Tensor, backwards: bool = False) -> Tensor:
    """In float64. `backwards` gives the adjoint, yₖ = aₖ₊₁·yₖ₊₁ + xₖ. The first factor is never used."""
    if on_host(terms) and terms.numel():  # it is a bidiagonal system
        band = following(factors).neg_()[:, None].repeat(1, 2).numpy().T
        right = terms.reshape(-1, len(factors)).numpy().T
        return torch.from_numpy(dtbtrs(band, right, "L", "T" if backwards else "N", "U")[0].T).reshape(terms.shape)
    return _by_pairs(following(factors).flip(0), terms.flip(-1)).flip(-1) if backwards else _by_pairs(factors, terms)


def preceding(values: Tensor) -> Tensor:
    """Each entry's predecessor, and zero for the first."""
    return pad(values, (1, 0))[..., :-1]


def following(values: Tensor) -> Tensor:
    return pad(values, (0, 1))[..., 1:]


def _by_pairs(factors: Tensor, terms: Tensor) -> Tensor:
    """Cyclic reduction: the odd entries obey a recurrence of half the length, and give the even ones."""
    sums = terms.clone()
    if (count := len(factors)) > 1:
        odd, even = factors[1::2], slice(0, count - 1, 2)
        sums[..., 1::2] = _by_pairs(odd * factors[even], terms[..., 1::2].addcmul(odd, terms[..., even]))
        sums[..., 2::2].addcmul_(factors[2::2], sums[..., 1:-1:2])
    return sums
