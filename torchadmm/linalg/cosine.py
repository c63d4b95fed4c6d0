"""The orthonormal cosine transform (DCT-II) over all axes. torch has none, so off the host it comes from the FFT."""

import math

import torch
from scipy import fft
from torch import Tensor

from torchadmm.linalg.kernels import on_host


def dct(values: Tensor) -> Tensor:
    """Along each axis it is Re(T·F·P), for a permutation P, Fourier's F and a diagonal T (Makhoul, 1980)."""
    if on_host(values):
        return torch.from_numpy(fft.dctn(values.numpy(), norm="ortho"))
    for _ in range(values.ndim):
        order, twiddle = _factors(values)
        values = (torch.fft.fft(values[..., order]) * twiddle).real.movedim(-1, 0)
    return values


def inverse_dct(spectrum: Tensor) -> Tensor:
    """The transpose, Pᵀ·Re(F·T). It may overwrite `spectrum`."""
    if on_host(spectrum):
        return torch.from_numpy(fft.idctn(spectrum.numpy(), norm="ortho", overwrite_x=True))
    for _ in range(spectrum.ndim):
        order, twiddle = _factors(spectrum)
        permuted = torch.fft.fft(spectrum * twiddle).real
        spectrum = torch.empty_like(permuted).index_copy_(-1, order, permuted).movedim(-1, 0)
    return spectrum


def _factors(like: Tensor) -> tuple[Tensor, Tensor]:
    """For the last axis: the even places and then the odd ones backwards, and T's diagonal."""
    size = like.shape[-1]
    places = torch.arange(size, device=like.device)
    lengths = like.new_full((size,), 2 / size).masked_fill_(places == 0, 1 / size).sqrt_()
    twiddle = torch.polar(lengths, places.to(like.dtype) * (-math.pi / (2 * size)))
    return torch.cat([places[::2], places[1::2].flip(0)]), twiddle
